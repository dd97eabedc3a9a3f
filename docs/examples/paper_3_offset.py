"""The paper's third example: a kinked payoff in space 2, and the offset that it leaves in the limit."""

import matplotlib.pyplot as plt
import numpy as np
from _figures import finish

import control_maxplus as cm

problem = ([[-0.12, 0], [0.1, 0.15]], [[-0.2], [0.1]]), [[3, -1.4], [-1.4, 2.4]], 2
payoff = lambda x: 3 * abs(x[1] + 1) * abs(np.sin(x[0] - 1))

step = cm.fundamental_solution(*problem, horizon=1, space=2, M=10)
limit = cm.fundamental_solution(*problem, space=2, M=10)
print("Theta after one step:", step.Theta.round(4), step.convergence(), sep="\n")
print("Theta in the limit:", limit.Theta.round(4), "Q in the limit:", limit.Q.round(4), sep="\n")
print("Eigenvalues of its Q22:", np.linalg.eigvalsh(limit.Q[2:, 2:]).round(5))
for method in ("direct", "dual"):
    print(f"kappa by the {method} route: {limit.regulator(payoff, method=method).offset:.12f}")

reg, axis = limit.regulator(payoff), np.linspace(-3, 3, 241)
x = np.meshgrid(axis, axis, indexing="ij")
W, grid = reg.value(x), cm.grid_value_iteration(*problem, payoff, 64, [axis, axis], [np.linspace(-1, 1, 21)])
value, (left, right) = plt.subplots(1, 2, figsize=(10.4, 4), layout="constrained")
cm.value_plot(reg, ax=left)
value.colorbar(right.pcolormesh(*x, np.abs(grid - W) / (1 + W)), label="relative error")
right.set(xlabel="x[0]", ylabel="x[1]", title="Error of the grid after 64 steps")

finish(
    paper_3_payoff=cm.payoff_plot(reg).figure,
    paper_3_convergence=cm.convergence_plot(step).figure,
    paper_3_value=value,
)
