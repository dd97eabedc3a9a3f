"""A pendulum is linearised along a swing-up, and held on that path although it is heavier than its model."""

import control as ct
import matplotlib.pyplot as plt
import numpy as np
from _figures import finish

import control_maxplus as cm

dt, steps = 0.02, 200


def pendulum(gravity):
    update = lambda t, x, u, params: x + dt * np.array([x[1], u[0] - gravity * np.sin(x[0])])
    names = ["angle", "rate"]
    return ct.nlsys(update, None, states=names, outputs=names, inputs="torque", dt=dt)


# A smooth path from hanging to upright in 2 s, and the torque that keeps the model on it.
model, time = pendulum(9.81), dt * np.arange(steps + 3)
share = np.minimum(time / 2, 1)
angle = np.pi * share**3 * (10 - 15 * share + 6 * share**2)
rate = np.diff(angle) / dt
path, torque = np.array([angle[:-2], rate[:-1]]), np.diff(rate) / dt + 9.81 * np.sin(angle[:-2])

# Near the path, x+ = A x + B u + drift.
linear = [ct.linearize(model, path[:, k], [torque[k]], copy_names=True) for k in range(steps)]
drift = np.array([path[:, k + 1] - s.A @ path[:, k] - s.B[:, 0] * torque[k] for k, s in enumerate(linear)]).T
Q = np.diag([400, 10])
reg = cm.maxplus_dlqr(
    cm.Varying(linear), Q, 1, horizon=steps, terminal_cost=50 * Q,
    reference=path, input_reference=torque[None], drift=drift,
)  # fmt: skip

# The second route: the Riccati recursion.
S, gains = 50 * Q, reg.gains().K
for k in reversed(range(steps)):
    A, B = linear[k].A, linear[k].B
    K = np.linalg.solve(1 + B.T @ S @ B, B.T @ S @ A)
    S = Q + A.T @ S @ (A - B @ K)
    assert np.allclose(gains[k], K)

real, time = pendulum(10.5), time[: steps + 1]
loop = ct.interconnect([real, reg.iosystem()], inplist=[], outlist=["angle"])
closed = ct.input_output_response(loop, time, 0, [0.3, 0], squeeze=True).outputs
opened = ct.input_output_response(real, time, torque, [0.3, 0]).outputs[0]
print(
    f"It ends {abs(closed[-1] - np.pi):.0e} rad from upright; without feedback, {abs(opened[-1] - np.pi):.1f} rad."
)
assert abs(closed[-1] - np.pi) < 1e-3

figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(7.5, 4.5), layout="constrained")
top.plot(time, path[0], ":", color="0.4", label="path")
top.plot(time, closed, label="with feedback")
top.plot(time, opened, "--", label="the planned torque alone")
top.set_ylabel("angle (rad)")
top.legend()
bottom.plot(time[:-1], gains[:, 0], label=["on the angle (1/s²)", "on the rate (1/s)"])
bottom.set(xlabel="time (s)", ylabel="gain")
bottom.legend()
finish(swing_up=figure)
