"""The problems that the benchmarks share."""

import control as ct
import numpy as np
from scipy.linalg import solve_discrete_lyapunov

THIRD = (
    ct.ss([[-0.12, 0], [0.1, 0.15]], [[-0.2], [0.1]], np.eye(2), 0, dt=True),
    np.array([[3, -1.4], [-1.4, 2.4]]),
    2.0,
)
AXIS = np.linspace(-3, 3, 241)
GRID = np.reshape(np.meshgrid(AXIS, AXIS, indexing="ij"), (2, -1))


def kinked(x):
    """The payoff of the paper's third example."""
    return 3 * np.abs(x[1] + 1) * np.abs(np.sin(x[0] - 1))


def design_problem(n, rng):
    """A, B, Q, R for dlqr: a slightly unstable plant with a quarter as many inputs as states."""
    A, m = rng.normal(size=(n, n)), max(1, n // 4)
    return 1.05 * A / np.abs(np.linalg.eigvals(A)).max(), rng.normal(size=(n, m)), np.eye(n), np.eye(m)


def worst_case_problem(n, m, rng, reach=1.0):
    """sys, Phi, gamma: a unit of effort moves the state by up to `reach`, and gamma is twice critical."""
    A, B = rng.normal(size=(n, n)), rng.normal(size=(n, m))
    sys = ct.ss(0.9 * A / np.abs(np.linalg.eigvals(A)).max(), B, np.eye(n), 0, dt=True)
    gamma = float(np.linalg.eigvalsh(solve_discrete_lyapunov(sys.A, B @ B.T))[-1] ** 0.5 / reach)
    return sys, (0.5 * gamma / ct.linfnorm(sys)[0]) ** 2 * np.eye(n), gamma
