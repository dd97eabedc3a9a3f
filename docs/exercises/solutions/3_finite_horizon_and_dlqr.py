# %% [markdown]
# # 3. A finite horizon against dlqr
#
# Near the limit, a step of the recursion multiplies the error by A − BK on each side, so the error falls
# like ρ²ᵏ, with ρ the largest closed-loop pole's modulus. dlqr's S is a fixed point of the recursion:
# with it as the terminal cost, the horizon does not matter.

# %%
import control as ct
import numpy as np

import control_maxplus as cm

plant = ct.ss([[0, 1], [0, 0]], [[0], [1]], np.eye(2), 0).sample(0.1)
K, S, E = ct.dlqr(plant, np.eye(2), 1)
design = lambda horizon, **more: cm.maxplus_dlqr(plant, np.eye(2), 1, horizon=horizon, **more)

enough = next(k for k in range(1, 200) if np.linalg.norm(design(k).K - K) < 0.01 * np.linalg.norm(K))
predicted, terminal = abs(E[0]) ** 2, S
rate = (np.linalg.norm(design(140).S - S) / np.linalg.norm(design(14).S - S)) ** (1 / 126)
print(f"{enough} steps are enough. The error falls by {rate:.3f} a step; the poles predict {predicted:.3f}.")

assert abs(rate - predicted) < 0.01
assert all(np.allclose(design(k, terminal_cost=terminal).K, K) for k in (1, 2, 50))
