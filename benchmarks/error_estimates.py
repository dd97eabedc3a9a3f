"""The error estimates of the propagator, beside its true error from 76 digits, on engineering plants."""

import itertools
from collections import defaultdict

import numpy as np
from timing import header, row

from control_maxplus._numerics import precise
from control_maxplus._problem.problem import Problem
from control_maxplus._riccati.flow import Flow
from control_maxplus._riccati.propagator import propagate
from control_maxplus._riccati.second_run import prior_error
from tests.support.plants import ENGINEERING


def hessian_errors(plant, weight, horizon):
    """Return the kind of estimate, the estimate and the true relative error of P, for Q = I and R = weight I."""
    n, m = plant.B.shape
    problem = Problem(plant.A, plant.B, -np.eye(n), np.zeros((n, m)), weight * np.eye(m))
    stretch = Flow(problem, horizon).whole
    with precise.digits(76):
        shift = None if stretch.shift is None else precise.lift(stretch.shift)
        exact = precise.rounded(propagate(problem.in_decimals(), 0, horizon, shift).P)
    scale = np.sqrt(np.abs(exact.diagonal()))
    error = (np.abs(stretch.P - exact) / np.outer(scale, scale)).max()
    kind = "second run" if prior_error(stretch, horizon, n) is None else "from the growth"
    return kind, stretch.error, error


def report():
    cases = defaultdict(list)
    for name, weight, horizon in itertools.product(ENGINEERING, (1e-4, 1, 1e4), (10, 100, 3000)):
        kind, estimate, error = hessian_errors(ENGINEERING[name], weight, horizon)
        if np.isfinite(estimate):
            cases[kind].append((error / estimate, error, name))
    header("estimate", "cases", "too small", "median error / estimate", "largest", "its error", "its plant")
    for kind, results in cases.items():
        ratios = np.array([result[0] for result in results])
        ratio, error, name = max(results)
        row(
            kind,
            len(ratios),
            (ratios > 1).sum(),
            f"{np.median(ratios):.2g}",
            f"{ratio:.2g}",
            f"{error:.0e}",
            name,
        )
