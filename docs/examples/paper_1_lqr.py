"""The paper's first example: a quadratic payoff, by the Riccati recursion, a grid, and the max-plus method."""

import timeit

import matplotlib.pyplot as plt
import numpy as np
from _figures import finish

import control_maxplus as cm

A, B = np.array([[-0.1, 0], [-0.2, -0.1]]), np.array([[0.1], [0.03]])
Phi, Lambda, gamma = np.array([[1, 0.2], [0.2, 2]]), np.array([[1, 0.2], [0.2, 0.5]]), np.sqrt(10)
axis, inputs = np.linspace(-3, 3, 241), np.linspace(-1, 1, 21)
x = np.array(np.meshgrid(axis, axis, indexing="ij"))


def on_grid(horizon):
    return cm.grid_value_iteration((A, B), Phi, gamma, Lambda, horizon, [axis, axis], [inputs])


def max_plus(horizon):
    return cm.maxplus_regulator((A, B), Phi, gamma, Lambda, space=1, horizon=horizon)


P = Lambda
for _ in range(64):
    P = Phi + A.T @ P @ A + A.T @ P @ B @ np.linalg.solve(gamma**2 - B.T @ P @ B, B.T @ P @ A)
W = np.einsum("iab,ij,jab->ab", x, P, x) / 2
print("P_64 by the recursion:", P.round(4), "by doubling:", max_plus(64).S.round(4), sep="\n")

errors, panels = plt.subplots(1, 2, figsize=(10.4, 4), layout="constrained")
for ax, (name, values) in zip(
    panels, {"Grid": on_grid(64), "Max-plus": max_plus(64).value(x)}.items(), strict=True
):
    error = np.abs(values - W) / (1 + W)
    print(f"{name}: largest relative error {error.max():.1e}")
    errors.colorbar(ax.pcolormesh(*x, error), label="relative error")
    ax.set(xlabel="x[0]", ylabel="x[1]", title=f"{name}, horizon 64")

times, (both, ours) = plt.subplots(1, 2, figsize=(10.4, 4), layout="constrained")
few, every = [1, 16, 32, 64, 128], range(1, 129)
for name, job in {"grid": on_grid, "max-plus": lambda k: max_plus(k).value(x)}.items():
    both.plot(few, [timeit.timeit(lambda k=k, job=job: job(k), number=1) for k in few], "o-", label=name)
both.set(xlabel="horizon", ylabel="seconds", yscale="log", title="The value at 241 × 241 states")
both.legend()
rounds = [[timeit.timeit(lambda k=k: max_plus(k), number=1) for k in every] for _ in range(15)]
ours.plot(every, 1e6 * np.min(rounds, axis=0), "C1")
ours.set(
    xlabel="horizon", ylabel="microseconds", title="Propagation alone follows the horizon's binary digits"
)

finish(paper_1_errors=errors, paper_1_times=times)
