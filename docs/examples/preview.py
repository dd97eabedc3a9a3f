"""A cart follows a curve. Knowing what lies ahead, it moves before the reference does."""

import control as ct
import matplotlib.pyplot as plt
import numpy as np
from _figures import finish

import control_maxplus as cm

cart = ct.ss([[1, 0.1], [0, 1]], [[0.005], [0.1]], np.eye(2), 0, dt=0.1)
time, Q = 0.1 * np.arange(101), np.diag([100, 0])
curve = (time > 2) + 0.5 * np.sin(2 * (time - 5)) * (time > 5)
reference = np.array([curve, 0 * curve])

reg = cm.maxplus_dlqr(cart, Q, 1, horizon=100, terminal_cost=Q, reference=reference)
plan = reg.trajectory([0, 0])

# The second route: the positions are linear in the inputs, so this is a least-squares problem.
response = np.array([ct.forced_response(cart, time, pulse).outputs[0] for pulse in np.eye(100, 101)]).T
best = np.linalg.lstsq(np.vstack([10 * response, np.eye(100)]), np.r_[10 * curve, np.zeros(100)])[0]
assert np.allclose(plan.inputs[0, :100], best, atol=1e-8)

K = ct.dlqr(cart, Q, 1)[0]
blind = ct.forced_response(ct.ss(cart.A - cart.B @ K, cart.B @ K, -K, K, dt=0.1), time, reference)
for name, positions in {"with preview": plan.states[0], "dlqr": blind.states[0]}.items():
    print(f"{name}: the error is {np.std(positions - curve):.3f} m")

figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(7.5, 4.5), layout="constrained")
top.plot(time, curve, ":", color="0.4", label="reference")
top.plot(time, plan.states[0], label="with preview")
top.plot(time, blind.states[0], "--", label="dlqr on the present error")
top.set_ylabel("position (m)")
top.legend()
bottom.stairs(plan.inputs[0, :100], time, baseline=None, linewidth=1.5)
bottom.stairs(blind.outputs[0, :100], time, baseline=None, linewidth=1.5, linestyle="--")
bottom.set(xlabel="time (s)", ylabel="force (N)")
finish(preview=figure)
