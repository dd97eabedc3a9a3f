"""The critical gamma, and the reason why a problem is unbounded."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._numerics import precise
from .._numerics.errors import FiniteEscape, UnboundedError, warn
from .._numerics.linalg import Array, eigenvalues, is_semidefinite
from .._problem import arguments
from .._problem.plant import Matrix, System
from .._problem.problem import COST, Problem
from .._problem.statement import payoff_statement
from .modes import unobservable_growth, worst
from .propagator import propagate
from .second_run import SAFE_GROWTH, Units
from .work import affordable_digits

_RANGE = 1e-140, 1e140  # of gamma, whose square must be a float
_CONFIRMED = 1e-8  # the width of the bracket that more digits must confirm
# Doublings that stand for ever. More would let round-off move a pole off the unit circle, and decay.
_FOR_EVER = 2**50
_DIGITS = 1e-12  # the relative width at which the bisection of a critical gamma stops
_MARGINAL = 1e-6  # how far round-off can move a repeated pole off the unit circle


def critical_gamma(sys: System, Phi: Matrix, horizon: float = math.inf) -> float:
    """The gamma below which the value of a zero payoff is infinite.

    On the infinite horizon, for a stable plant and ``Phi = C.T @ C``, this is the H-infinity norm
    of the system (A, B, C).

    Parameters
    ----------
    sys : StateSpace, (A, B) or Varying
        Discrete-time plant.
    Phi : array_like or Varying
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
    return _critical(payoff_statement(sys, Phi, 1.0).problem(horizon), horizon, None, _DIGITS)


class _EscapeTest:
    """Whether the value is finite at a gamma. It notes how far its verdicts can be trusted."""

    def __init__(self, problem: Problem, horizon: float, terminal: Array | None) -> None:
        self.problem, self.horizon, self.terminal = problem, horizon, terminal

    def __call__(self, gamma: float) -> bool:
        return self.growth(gamma) < math.inf

    def growth(self, gamma: float) -> float:
        problem = self.problem
        trial = replace(problem, R=precise.like(gamma**2 * np.eye(problem.m), problem.A))
        shift = None if self.terminal is None else precise.like(self.terminal, problem.A)
        try:
            stretch = propagate(
                trial, 0, _FOR_EVER if self.horizon == math.inf else self.horizon, shift, 1e290
            )
        except FiniteEscape:
            return math.inf
        if stretch is None or (self.horizon == math.inf and stretch.F.any()):
            return math.inf
        return stretch.growth


def _critical(problem: Problem, horizon: float, terminal: Array | None, tolerance: float) -> float:
    if terminal is None and all(map(is_semidefinite, -problem.Phi.reshape(-1, problem.order, problem.order))):
        return 0.0
    if terminal is None and not problem.varies:
        problem = unobservable_growth(problem.without_drift(), 1 - _MARGINAL)[1]
    test = _EscapeTest(problem, horizon, terminal)
    gamma = _bisect(test, tolerance)
    # Near the critical gamma the pivots are small on any plant, so its own growth is measured well above.
    if gamma < math.inf and test.growth(10 * max(gamma, _RANGE[0])) <= SAFE_GROWTH:
        return gamma
    rungs = affordable_digits(problem, min(horizon, _FOR_EVER), runs=8)
    for digits in rungs:
        with precise.digits(digits):
            test = _EscapeTest(problem.in_decimals(), horizon, terminal)
            if _brackets(test, gamma):
                return gamma
            gamma = _bisect(test, _CONFIRMED / 10)
    if gamma < math.inf and not _survives_second_run(problem, horizon, terminal, gamma):
        warn("the critical gamma is uncertain in its sixth digit or before: the plant magnifies round-off")
    return gamma


def _survives_second_run(problem: Problem, horizon: float, terminal: Array | None, gamma: float) -> bool:
    units = Units(problem)
    test = _EscapeTest(units.problem(problem), horizon, None if terminal is None else units.form(terminal))
    return _brackets(test, gamma)


def _brackets(finite: Callable[[float], bool], gamma: float) -> bool:
    if gamma in (0, math.inf):
        return finite(_RANGE[0]) if gamma == 0 else not finite(_RANGE[1])
    return finite(gamma * (1 + _CONFIRMED)) and not finite(gamma * (1 - _CONFIRMED))


def _bisect(finite: Callable[[float], bool], tolerance: float) -> float:
    """Outward from 1, so that a verdict at an absurd gamma is never asked for without need; then inward."""
    low, high, factor = 1.0, 1.0, 4.0
    if finite(1.0):
        while finite(low := max(high / factor, _RANGE[0])):
            if low == _RANGE[0]:
                return 0.0
            high, factor = low, factor**2
    else:
        while not finite(high := min(low * factor, _RANGE[1])):
            if high == _RANGE[1]:
                return math.inf
            low, factor = high, factor**2
    while high > low * (1 + tolerance):
        middle = math.sqrt(low) * math.sqrt(high)
        low, high = (low, middle) if finite(middle) else (middle, high)
    return low


def too_small(problem: Problem) -> bool:
    """Whether a zero payoff's value is infinite on the infinite horizon."""
    return problem.R[0, 0] <= _critical(problem, math.inf, None, _CONFIRMED) ** 2


def unbounded(problem: Problem, horizon: float, terminal: Array | None = None) -> UnboundedError:
    """The error for an infinite optimum, with the cause. `terminal` is a quadratic payoff's Hessian."""
    if problem.convention == COST:
        return UnboundedError(f"the cost is unbounded below: {_cheap_direction(problem, horizon)}")
    gamma, critical = math.sqrt(problem.R[0, 0]), _critical(problem, horizon, None, _CONFIRMED)
    if critical == math.inf:
        mode = None if problem.varies else worst(eigenvalues(problem.without_drift().A))
        cause = f"the plant is unstable (its mode at {mode}), so" if mode else "on this horizon"
        return UnboundedError(
            f"the value is infinite: {cause} no gamma is large enough. Stabilise the plant, or use a "
            "shorter, finite horizon"
        )
    if gamma <= critical * (1 + 10 * _CONFIRMED):
        return UnboundedError(
            f"the value is infinite: gamma = {gamma:.6g} is too small. On this horizon the critical gamma is "
            f"{critical:.6g}; choose a larger gamma, or a shorter horizon"
        )
    needed = ""
    if terminal is not None and horizon < math.inf:
        needed = f" With this payoff the critical gamma is {_critical(problem, horizon, terminal, _CONFIRMED):.6g}."
    return UnboundedError(
        f"the value is infinite: the payoff grows faster than the inputs cost at gamma = {gamma:.6g}.{needed} "
        "Raise gamma, or use a payoff that grows more slowly"
    )


def _cheap_direction(problem: Problem, horizon: float) -> str:
    each = lambda X: X.reshape(-1, *X.shape[-2:])
    if not all(map(is_semidefinite, each(problem.R))):
        return (
            "R has a negative eigenvalue, so some input pays for itself. (control.dlqr may still return a "
            "gain, but that is a saddle point and no minimum.) Make R positive definite"
        )
    if not problem.concave:
        try:
            propagate(problem, 0, min(horizon, _FOR_EVER), None)
        except FiniteEscape:
            if all(map(is_semidefinite, each(-problem.Phi))):
                return "the cross weight N is too large for Q and R. Make [[Q, N], [N.T, R]] semidefinite"
            return "Q is indefinite, and its negative part outweighs R. Raise Q or R"
    return "terminal_cost falls faster than the inputs cost. Raise R, or bound terminal_cost below"
