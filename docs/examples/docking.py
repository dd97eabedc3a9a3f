"""A spacecraft picks the cheapest of three docking ports, under a thrust limit and within an approach corridor."""

import control as ct
import matplotlib.pyplot as plt
import numpy as np
from _figures import finish, limit_lines
from scipy.optimize import LinearConstraint, minimize

import control_maxplus as cm

# Hill's equations in low Earth orbit. The states are the radial and along-track offsets (m), and their rates.
rate, steps, thrust = 0.00113, 30, 4  # the inputs are in mm/s²
A = [[0, 0, 1, 0], [0, 0, 0, 1], [3 * rate**2, 0, 0, 2 * rate], [0, 0, -2 * rate, 0]]
craft = ct.ss(A, np.eye(4, 2, -2) / 1000, np.eye(4), 0).sample(15)
ports = [[-8, 0, 0, 0], [0, 0, 0, 0], [8, 0, 0, 0]]
walls = (
    np.array([[1, 0.2, 0, 0], [-1, 0.2, 0, 0], [0, 1, 0, 0]]),
    np.array([9, 9, 0]),
)  # a funnel, and the hull

reg = cm.maxplus_dlqr(
    craft, 0, 1, horizon=steps, target=[cm.targets.Point(port) for port in ports], input_limits=(-thrust, thrust),
    constraints=LinearConstraint(np.pad(walls[0], [(0, 0), (0, 2)]), ub=walls[1]),
)  # fmt: skip


def least_effort(x0, port):
    """The second route: one port at a time, by SciPy over the whole input sequence."""
    free, forced = [np.array(x0, float)], [np.zeros((4, 2 * steps))]
    for k in range(steps):
        free.append(craft.A @ free[-1])
        forced.append(craft.A @ forced[-1] + craft.B @ np.eye(2, 2 * steps, 2 * k))
    inside = LinearConstraint(
        np.vstack(walls[0] @ forced[1:-1]), ub=(walls[1] - free[1:-1] @ walls[0].T).ravel()
    )
    docked = LinearConstraint(forced[-1], port - free[-1], port - free[-1])
    options = {"bounds": [(-thrust, thrust)] * 2 * steps, "constraints": [inside, docked], "tol": 1e-9}
    found = minimize(lambda u: (u @ u, 2 * u), np.zeros(2 * steps), jac=True, method="SLSQP", **options)
    return found.fun if np.allclose(forced[-1] @ found.x + free[-1], port, atol=1e-6) else np.inf


figure, (left, right) = plt.subplots(1, 2, figsize=(10.4, 4), layout="constrained")
for x0 in ([25, -150, 0.1, 0], [-20, -150, -0.15, 0]):
    plan = reg.trajectory(x0)
    print(f"From {x0} it docks at {plan.states[0, -1]:.0f} m, for {reg.value(x0):.2f}.")
    assert np.isclose(reg.value(x0), min(least_effort(x0, port) for port in ports), rtol=1e-5)
    (line,) = left.plot(plan.states[1], plan.states[0], ".-")
    for inputs, style in zip(plan.inputs[:, :steps], ["--", "-"], strict=True):
        right.stairs(inputs, plan.time, baseline=None, color=line.get_color(), linestyle=style, linewidth=1.5)
left.fill([-160, 0, 0, -160], [41, 9, -9, -41], color="0.9", zorder=0, label="corridor")
left.plot([0] * 3, [port[0] for port in ports], "ks", label="ports")
left.set(xlabel="along track (m)", ylabel="radial (m)")
left.legend()
limit_lines(right, -thrust, thrust)
right.set(xlabel="time (s)", ylabel="thrust (mm/s²)", title="solid: along track; dashed: radial")
finish(docking=figure)
