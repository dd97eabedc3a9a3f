# %% [markdown]
# # 4. Choosing among targets
#
# The least energy to a point z is (z − A²⁰x)ᵀW⁻¹(z − A²⁰x), with W the reachability Gramian. The two
# energies have the same quadratic part in x, so they are equal on a line. A list of targets is a minimum
# of costs, and max-plus linearity makes the least cost the minimum of the separate ones.

# %%
import numpy as np

import control_maxplus as cm

A, B = np.array([[1, 0.1], [0, 1]]), np.array([[0.005], [0.1]])
near, far = np.array([1.0, 0]), np.array([-2.0, 0])
reach = np.hstack([np.linalg.matrix_power(A, k) @ B for k in range(20)])
price, drift = np.linalg.inv(reach @ reach.T), np.linalg.matrix_power(A, 20) @ [0, 1]
switch = (near - far) @ price @ (near + far) / (2 * (near - far) @ price @ drift)
print(f"The far bay is cheaper below {switch:.3f} m/s.")

reg = cm.maxplus_dlqr(A, B, 0, 1, horizon=20, target=[cm.targets.Point(near), cm.targets.Point(far)])
for v, bay in [(switch + 0.01, near), (switch - 0.01, far)]:
    assert np.allclose(reg.trajectory([0, v]).states[:, -1], bay)
    assert np.isclose(reg.value([0, v]), (bay - v * drift) @ price @ (bay - v * drift))
