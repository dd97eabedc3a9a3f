"""The critical gamma, and the reason why a problem is unbounded."""

import math
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from .._numerics.errors import ConvergenceError, UnboundedError
from .._numerics.linalg import Array, eigenvalues, is_semidefinite
from .._problem import arguments
from .._problem.problem import COST, Problem, payoff_problem
from .modes import observable_part, worst
from .propagator import limit_hessian, one_step
from .recursion import riccati_power


def critical_gamma(sys: Any, Phi: Any, horizon: float = math.inf) -> float:
    """The gamma at or below which the value of a zero payoff is infinite.

    On the infinite horizon, for a stable plant and ``Phi = C.T @ C``, this is the H-infinity norm
    of the system (A, B, C).

    Parameters
    ----------
    sys : StateSpace or (A, B)
        Discrete-time plant.
    Phi : array_like
        Symmetric state weight. A scalar is that multiple of the identity.
    horizon : int or math.inf, optional
        Number of steps.

    Returns
    -------
    float
        Found by bisection on the escape test. It is 0 if every gamma serves, and inf if none does.

    Examples
    --------
    >>> import control_maxplus as cm
    >>> round(cm.critical_gamma((0.5, 1), 1), 8), round(cm.critical_gamma((0.5, 1), 1, horizon=2), 8)
    (2.0, 1.0)
    """
    horizon = arguments.whole_number(horizon, "horizon", infinite=True)
    problem = payoff_problem(sys, Phi, 1.0)
    return _critical(problem, horizon, 0 * problem.Phi, 1e-12)


def _critical(problem: Problem, horizon: float, terminal: Array, tolerance: float) -> float:
    if is_semidefinite(-problem.Phi) and not terminal.any():
        return 0.0
    problem, terminal, _ = observable_part(problem, terminal) or (problem, terminal, None)
    if horizon == math.inf and is_semidefinite(problem.Phi) and worst(eigenvalues(problem.A)):
        return math.inf

    def finite(gamma: float) -> bool:
        trial = replace(problem, R=gamma**2 * np.eye(problem.m))
        try:
            if horizon < math.inf:
                riccati_power(trial, terminal, int(horizon))
                return True
            with np.errstate(all="ignore"):
                return limit_hessian(one_step(trial)) is not None
        except (UnboundedError, ConvergenceError, np.linalg.LinAlgError):
            return False

    low, high = 1e-140, 1e140
    if finite(low):
        return 0.0
    if not finite(high):
        return math.inf
    while high > low * (1 + tolerance):
        middle = math.sqrt(low) * math.sqrt(high)
        low, high = (low, middle) if finite(middle) else (middle, high)
    return low


@lru_cache(maxsize=1)
def _quoted(problem: Problem, horizon: float) -> float:
    """The critical gamma of a zero payoff. `too_small` and the error that follows it share one bisection."""
    return _critical(problem, horizon, 0 * problem.Phi, 1e-8)


def too_small(problem: Problem) -> bool:
    """Whether a zero payoff's value is infinite on the infinite horizon."""
    return problem.R[0, 0] <= _quoted(problem, math.inf) ** 2


def unbounded(problem: Problem, horizon: float, terminal: Array | None = None) -> UnboundedError:
    """The error for an infinite optimum, with the cause. `terminal` is a quadratic payoff's Hessian."""
    if problem.convention == COST:
        return UnboundedError(f"the cost is unbounded below: {_cheap_direction(problem, horizon)}")
    gamma, critical = math.sqrt(problem.R[0, 0]), _quoted(problem, horizon)
    if critical == math.inf:
        mode = worst(eigenvalues(problem.A))
        cause = f"the plant is unstable (its mode at {mode}), so" if mode else "on this horizon"
        return UnboundedError(
            f"the value is infinite: {cause} no gamma is large enough. Stabilise the plant, or use a "
            "shorter, finite horizon"
        )
    if gamma <= critical * (1 + 1e-7):
        return UnboundedError(
            f"the value is infinite: gamma = {gamma:.6g} is too small. On this horizon the critical gamma is "
            f"{critical:.6g}; choose a larger gamma, or a shorter horizon"
        )
    needed = ""
    if terminal is not None and horizon < math.inf:
        needed = f" With this payoff the critical gamma is {_critical(problem, horizon, terminal, 1e-8):.6g}."
    return UnboundedError(
        f"the value is infinite: the payoff grows faster than the inputs cost at gamma = {gamma:.6g}.{needed} "
        "Raise gamma, or use a payoff that grows more slowly"
    )


def _cheap_direction(problem: Problem, horizon: float) -> str:
    if not is_semidefinite(problem.R):
        return "R has a negative eigenvalue, so some input pays for itself. Make R positive definite"
    if not problem.concave:
        try:
            riccati_power(problem, 0 * problem.Phi, int(min(horizon, 2**40)))
        except (UnboundedError, ConvergenceError):
            if is_semidefinite(-problem.Phi):
                return "the cross weight N is too large for Q and R. Make [[Q, N], [N.T, R]] semidefinite"
            return "Q is indefinite, and its negative part outweighs R. Raise Q or R"
    return "terminal_cost falls faster than the inputs cost. Raise R, or bound terminal_cost below"
