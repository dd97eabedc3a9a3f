"""The paper's third example: a kinked payoff, on the infinite horizon and then over four steps."""

import control as ct
import numpy as np

import control_maxplus as cm

sys = ct.ss([[-0.12, 0], [0.1, 0.15]], [[-0.2], [0.1]], np.eye(2), 0, dt=True)
Phi = [[3, -1.4], [-1.4, 2.4]]
payoff = lambda x: 3 * abs(x[1] + 1) * abs(np.sin(x[0] - 1))

reg = cm.maxplus_regulator(sys, Phi, 2, payoff, space=2, M=10)
K, S, E = reg
print(reg)
print(f"offset = {reg.offset:.12f}")
print(reg.cross_check())

short = cm.maxplus_regulator(sys, Phi, 2, payoff, horizon=4)
run = short.trajectory([1, -1])
print(f"\nOver 4 steps from [1, -1] the value is {short.value([1, -1]):.9f}")
print("step     x[0]     x[1]    input")
for step, row in enumerate(np.vstack([run.states, run.inputs]).T):
    print(f"{step:4}", *(f"{entry:8.4f}" for entry in row))
