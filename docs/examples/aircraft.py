"""An aircraft changes its pitch with an elevator of 10 degrees' travel, under two predictive controllers.

The model is the pitch dynamics of the University of Michigan's Control Tutorials for MATLAB and Simulink.
"""

import time

import control as ct
import control.optimal as opt
import matplotlib.pyplot as plt
import numpy as np
from _figures import finish, limit_lines

import control_maxplus as cm

names = ["attack", "rate", "pitch"]
A, B = [[-0.313, 56.7, 0], [-0.0139, -0.426, 0], [0, 56.7, 0]], [[0.232], [0.0203], [0]]
aircraft = ct.ss(A, B, np.eye(3), 0, states=names, outputs=names, inputs="elevator").sample(0.2)
Q, goal, travel, window = np.diag([0, 0, 50]), [0, 0, np.radians(20)], np.radians(10), 8
limits = [opt.input_range_constraint(aircraft, [-travel], [travel])]
S = ct.dlqr(aircraft, Q, 1)[1]

reg = cm.maxplus_dlqr(aircraft, Q, 1, horizon=window, terminal_cost=S, reference=goal, constraints=limits)
controllers = {
    "maxplus_dlqr": reg.iosystem(receding=True),
    "control.optimal": opt.create_mpc_iosystem(
        aircraft,
        0.2 * np.arange(window + 1),
        opt.quadratic_cost(aircraft, Q, 1, x0=goal),
        limits,
        opt.quadratic_cost(aircraft, S, None, x0=goal),
        inputs=names,
        outputs="elevator",
    ),
}

figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(7.5, 4.5), layout="constrained")
runs, times = [], 0.2 * np.arange(26)
for (name, controller), style in zip(controllers.items(), ["-", "--"], strict=True):
    loop = ct.interconnect(
        [aircraft, controller], inplist=[], outlist=["pitch", "elevator"], check_unused=False
    )
    start = time.perf_counter()
    runs.append(np.degrees(ct.input_output_response(loop, times, 0, 0).outputs))
    print(f"{name}: the loop takes {time.perf_counter() - start:.2f} s")
    top.plot(times, runs[-1][0], style, label=name)
    bottom.step(times, runs[-1][1], style, where="post")
print(f"Their pitches differ by at most {np.abs(runs[0][0] - runs[1][0]).max():.3f} degrees.")
assert np.allclose(runs[0][0], runs[1][0], atol=0.05)

top.axhline(20, linestyle=":", color="0.4", label="reference")
top.set_ylabel("pitch (degrees)")
top.legend()
limit_lines(bottom, -10, 10)
bottom.set(xlabel="time (s)", ylabel="elevator (degrees)")
finish(aircraft=figure)
