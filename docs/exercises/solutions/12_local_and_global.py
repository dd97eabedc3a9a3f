# %% [markdown]
# # 12. A local optimiser against a proof
#
# The final position is y = 0.1 + c'u, and the cheapest inputs that reach it cost (y − 0.1)² / c'c. So the
# whole problem is a curve in y, with a well near each whole metre. BFGS ends in one of the wells, and from
# inside a well nothing tells it that another is deeper.

# %%
import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import minimize

import control_maxplus as cm

A, B = np.array([[1, 0.1], [0, 1]]), np.array([[0.005], [0.1]])
cost = lambda x: 5 * (x[0] - 3) ** 2 - 30 * np.cos(2 * np.pi * x[0])
c = 0.01 * (np.arange(20, 0, -1) - 0.5)

found = minimize(lambda u: u @ u + cost([0.1 + c @ u]), np.zeros(20), method="BFGS")
local = found.fun
lower, best = cm.maxplus_dlqr(A, B, 0, 1, horizon=20, terminal_cost=cost).bounds([0.1, 0])
print(f"BFGS reports {local:.4f}. The least cost is proven to lie in [{lower:.5f}, {best:.5f}].")

y = np.linspace(-1, 4, 50_001)
curve = (y - 0.1) ** 2 / (c @ c) + cost([y])
plt.plot(y, curve)
assert np.isclose(best, curve.min()) and local > best + 1
