"""The other ways to solve the same problems, each set up as its manual advises for speed."""

import casadi
import control.optimal
import numpy as np


def recursion(A, B, Phi, gamma, P, steps):
    R = gamma**2 * np.eye(B.shape[1])
    for _ in range(steps):
        BP = B.T @ P
        C = BP @ A
        P = Phi + A.T @ P @ A + C.T @ np.linalg.solve(R - BP @ B, C)
    return P


def control_optimal(sys, Phi, gamma, payoff, horizon):
    """x -> value, with the problem object built once."""
    problem = control.optimal.OptimalControlProblem(
        sys,
        np.arange(horizon + 1),
        lambda x, w: (gamma**2 * w @ w - x @ Phi @ x) / 2,
        terminal_cost=lambda x, w: -payoff(x),
    )
    return lambda x: -float(problem.compute_trajectory(x, print_summary=False).cost)


def ipopt(sys, Phi, gamma, horizon):
    """x -> value for the kinked payoff. The solver is built once, with exact derivatives.

    It is stopped at 50 iterations: a run that needs more is stuck on a kink.
    """
    start, inputs = casadi.SX.sym("x", sys.nstates), casadi.SX.sym("w", sys.ninputs, horizon)
    x, total = start, 0
    for k in range(horizon):
        total += (x.T @ Phi @ x - gamma**2 * casadi.sumsqr(inputs[:, k])) / 2
        x = sys.A @ x + sys.B @ inputs[:, k]
    total += 3 * casadi.fabs(x[1] + 1) * casadi.fabs(casadi.sin(x[0] - 1))
    options = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "max_iter": 50}}
    solver = casadi.nlpsol("solver", "ipopt", {"x": casadi.vec(inputs), "p": start, "f": -total}, options)
    return lambda x: -float(solver(x0=0, p=x)["f"])
