# %% [markdown]
# # 8. The grid's curse of dimensionality
#
# The copies do not interact, so with every state at 1 the value is n times that of one copy. The grid
# cannot know this. It takes (21 · 5)ⁿ look-ups a step, and its error does not shrink as the work grows.
# The payoff is the 1-norm: a maximum of 2ⁿ affine pieces, each with a closed form.

# %%
import control as ct
import numpy as np
from scipy.optimize import minimize

import control_maxplus as cm


def one_copy(inputs):
    x, total = 1.0, 0.0
    for w in inputs:
        x, total = 0.5 * x + w, total + (x**2 - 9 * w**2) / 2
    return total + abs(x)


single = -minimize(lambda inputs: -one_copy(inputs), np.zeros(5), tol=1e-12).fun
problem = lambda n: ((0.5 * np.eye(n), np.eye(n)), 1, 3, cm.payoffs.Norm(1))
grid = lambda n: cm.grid_value_iteration(
    *problem(n), 5, [np.linspace(-1, 1, 21)] * n, [np.linspace(-0.2, 0.2, 5)] * n
)

look_ups = lambda n: (21 * 5) ** n
for n in (1, 2, 3):
    print(f"n = {n}: {look_ups(n):9,} look-ups a step, error {abs(grid(n).flat[-1] / (n * single) - 1):.1%}")
try:
    grid(8)
except ct.ControlArgument as error:
    print(error)

reg = cm.maxplus_regulator(*problem(8), horizon=5)
value = reg.value(np.ones(8))
assert reg.exact and np.isclose(value, 8 * single)
