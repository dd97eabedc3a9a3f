# %% [markdown]
# # 10. Tracking with preview
#
# The positions are a matrix times the inputs, so the cost is a sum of squares. The optimal cart sets off
# early, and is half way there when the reference jumps. Feedback alone starts only then, and pays for
# the whole error.

# %%
import control as ct
import numpy as np

import control_maxplus as cm

A, B = np.array([[1, 0.1], [0, 1]]), np.array([[0.005], [0.1]])
reference = np.outer([1, 0], np.arange(40) >= 20)
Q = np.diag([100, 0])

lag = np.subtract.outer(np.arange(40), np.arange(40))
positions = np.where(lag > 0, 0.01 * (lag - 0.5), 0)  # at step k, from a newton at step j
inputs = np.linalg.lstsq(np.vstack([10 * positions, np.eye(40)]), np.r_[10 * reference[0], np.zeros(40)])[0]
reg = cm.maxplus_dlqr(A, B, Q, 1, horizon=40, reference=reference)
assert np.allclose(reg.trajectory([0, 0]).inputs[0, :40], inputs)

K, x, without_preview = ct.dlqr(A, B, Q, 1)[0], np.zeros(2), 0
for goal in reference.T:
    u = -K @ (x - goal)
    without_preview += (x - goal) @ Q @ (x - goal) + u @ u
    x = A @ x + B @ u
print(f"With preview it pays {reg.value([0, 0]):.1f}, and without {without_preview:.1f}.")
