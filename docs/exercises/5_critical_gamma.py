# %% [markdown]
# # 5. The critical γ and the H∞ norm (medium)
#
# A disturbance drives a lightly damped oscillator, and earns ½ (y² − γ²w²) each step, with y the position.
#
# (a) Show that on horizon K the value is finite just when γ exceeds the largest singular value of the
#     matrix that maps the inputs to the outputs y₀ … y_{K−1}.
# (b) What does that number tend to as K grows?
# (c) What does the package do below it?

# %% [markdown]
# ## Solution
#
# With y = Tw from rest, the payoff is ½ wᵀ(TᵀT − γ²I)w, which is bounded above only if γ ≥ ‖T‖. T is the
# Toeplitz matrix of the impulse response. Its norm rises to the peak gain over frequency: the H∞ norm.
# Below the critical γ the value is +∞, and the package raises `UnboundedError`.

# %%
import control as ct
import numpy as np
from scipy.linalg import toeplitz

import control_maxplus as cm

plant = ct.ss([[0, 1], [-1, -0.4]], [[0], [1]], [[1, 0]], 0).sample(0.5)
Phi = plant.C.T @ plant.C

for K in (5, 20, 200):
    response = [0] + [(plant.C @ np.linalg.matrix_power(plant.A, k) @ plant.B).item() for k in range(K - 1)]
    critical = cm.critical_gamma(plant, Phi, K)
    print(f"horizon {K:3}: {critical:.6f}")
    assert np.isclose(critical, np.linalg.norm(np.tril(toeplitz(response)), 2))

peak = np.abs(plant(np.exp(1j * np.linspace(0, np.pi, 20_001)))).max()
print(f"in the limit: {cm.critical_gamma(plant, Phi):.6f}")
assert np.isclose(cm.critical_gamma(plant, Phi), peak)

try:
    cm.maxplus_regulator(plant, Phi, 0.99 * peak)
except cm.UnboundedError as error:
    print(error)
else:
    raise AssertionError("the value should be infinite")
