"""A swing whose length is pumped twice a cycle is unstable. Its regulator has a gain that repeats."""

import control as ct
import matplotlib.pyplot as plt
import numpy as np
from _figures import finish

import control_maxplus as cm

period = 20
stiffness = 1 + 0.5 * np.cos(2 * np.pi * np.arange(period) / period)
swing = [ct.ss([[0, 1], [-k, 0]], [[0], [1]], np.eye(2), 0).sample(np.pi / period) for k in stiffness]

reg = cm.maxplus_dlqr(cm.Varying(swing, periodic=True), np.eye(2), 10)
gains = reg.gains(100).K[:, 0]

# The second route: the Riccati recursion, run back over many periods.
S = np.zeros((2, 2))
for plant in swing[::-1] * 100:
    K = np.linalg.solve(10 + plant.B.T @ S @ plant.B, plant.B.T @ S @ plant.A)
    S = np.eye(2) + plant.A.T @ S @ (plant.A - plant.B @ K)
assert np.allclose(reg.K, K) and np.allclose(reg.S, S)

run, free = reg.trajectory([0.2, 0], steps=100), [np.array([0.2, 0])]
for plant in swing * 5:
    free.append(plant.A @ free[-1])
print(
    f"After five periods the state has size {np.hypot(*run.states[:, -1]):.4f}; left alone, {np.hypot(*free[-1]):.2f}."
)

figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(7.5, 4.5), layout="constrained")
top.plot(run.time, run.states[0], label="regulated")
top.plot(run.time, np.array(free)[:, 0], "--", label="left alone")
top.set_ylabel("angle (rad)")
top.legend()
bottom.plot(run.time[:-1], gains, label=["on the angle (1/s²)", "on the rate (1/s)"])
bottom.set(xlabel="time (s)", ylabel="gain")
bottom.legend(ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
finish(periodic=figure)
