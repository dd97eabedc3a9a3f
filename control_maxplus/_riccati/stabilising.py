"""The stabilising solution of the algebraic Riccati equation, by doubling, checked before it is used.

In the signs of a payoff, where P is -S of dlqr, the equation and its gain are

    P = Phi + A'PA + C' inv(Z) C,      Z = R - B'PB > 0,      C = N' + B'PA,      gain = inv(Z) C.

Doubling starts from a zero payoff, and then from concave ones (shifts) until a limit has stable poles and a
small residual. A sensitive solution is corrected: its residual is computed in twice the precision, and doubling
from that residual gives the error. The thresholds below are heuristics. Stricter ones cost corrections or
refuse usable solutions, and looser ones let digits go unnoticed.
"""

import math
from dataclasses import dataclass

import numpy as np

from .._numerics import compensated
from .._numerics.errors import ConvergenceError, FiniteEscape, warn
from .._numerics.linalg import TINY, Array, eigenvalues, symmetric
from .._problem.problem import Problem
from . import recursion
from .limit import limit_hessian
from .modes import ON_THE_CIRCLE, uncontrollable_modes, unobservable_modes, worst
from .propagator import Propagator, one_step

ACCEPTABLE_RESIDUAL = 1e-9  # relative, after any correction
SURE_RESIDUAL = 1e-14  # a few dozen round-offs, for up to ten states: it needs no correction ...
SLOW_POLE = 0.999  # ... unless a pole beyond this magnifies it,
_LARGE_SOLUTION = 1e4  # or S is this many times Q, so that the residual is of terms that cancel
_SUSPECT_STATES = 100  # beyond this many, a correction costs too much to make on suspicion
_STABLE = 1 - 1e-14  # a pole any nearer to the unit circle is within round-off of it
_NEGLIGIBLE = 1e-10  # an entry of S below this share of the weights has no digits to speak of
_WARNED_ERROR = 1e-6  # six digits are promised
_MAX_CORRECTIONS = 8
# At a pole on the unit circle each correction only halves the error. One that shrinks less than this has stalled.
_STALLED = 0.7
# The terminal costs that doubling starts from, as multiples of the states' weights, in the order they are tried.
_SHIFTS = (0.0, 1.0, 1e3, 1e-3, 1e6, 1e9, 1e-6, 1e12, 1e16, 1e20, 1e25, 1e30)


@dataclass(slots=True, eq=False)
class Stabilising:
    P: Array
    gain: Array  # input = gain @ x
    poles: Array
    radius: float  # of the poles
    residual: float
    shifted: bool  # doubling from a zero payoff did not arrive here
    error: float = 0.0  # the relative size of the last correction, where there was one
    _reported: bool = False

    def warn_if_inaccurate(self) -> None:
        """Warn once. Left to those who answer with it, since a mere shift need not be accurate."""
        if self.error > _WARNED_ERROR and not self._reported:
            warn(_accuracy_message(self))
            self._reported = True


def residual(problem: Problem, P: Array, earlier: Array, floor: Array | float = TINY) -> float:
    """The largest entry of the Riccati residual, each against the terms that meet in it."""
    A, size = np.abs(problem.A), np.abs(P)
    root = np.sqrt(np.abs(problem.Phi.diagonal()) + size.diagonal() + (A * size.dot(A)).sum(axis=0) + floor)
    return float((np.abs(earlier - P) / root / root[:, None]).max())


def _double(problem: Problem, step: Propagator, shifted: bool) -> Stabilising | None:
    """The stabilising limit of doubling one step, if it has one.

    Returns None if doubling does not settle, if the gain is not unique, or if a pole is not stable.
    """
    floor = TINY if step.shift is None else _NEGLIGIBLE * problem.weights
    try:
        P = limit_hessian(step, floor)
        if P is None or not math.isfinite(P.trace()):
            return None
        last = recursion.step(problem, P)
        poles = eigenvalues(problem.A + problem.B.dot(last.gain))
    except np.linalg.LinAlgError:
        return None
    radius = float(np.abs(poles).max())
    if last.singular or not radius < _STABLE:
        return None
    return Stabilising(P, last.gain, poles, radius, residual(problem, P, last.earlier, floor), shifted)


def _needs_correction(problem: Problem, solution: Stabilising) -> bool:
    """Whether the residual is large, or the problem so sensitive that a small one proves little."""
    if solution.shifted or solution.residual > SURE_RESIDUAL * max(1.0, problem.n / 10):
        return True
    if problem.n > _SUSPECT_STATES:
        return False
    own = problem.Phi.diagonal()
    return solution.radius > SLOW_POLE or bool(
        np.count_nonzero(np.abs(solution.P.diagonal() * own) > _LARGE_SOLUTION * own * own)
    )


def _defect(problem: Problem, solution: Stabilising) -> Propagator:
    """One step shifted by a solution. Its H is the residual, so doubling it yields the error."""
    step = one_step(problem, solution.P)
    # Powers of two bring the states to one size, and change no digit.
    unit = np.exp2(np.round(np.log2(np.abs(solution.P.diagonal()) + problem.weights) / 2))[:, None]
    P, K, times = solution.P / unit / unit.T, solution.gain / unit.T, compensated.multiply
    F = compensated.add(unit * problem.A / unit.T, times(unit * problem.B, K))
    kept, cross = times(compensated.transposed(F), times(P, F)), times(2 * problem.N / unit, K)
    defect = compensated.add(problem.Phi / unit / unit.T, cross, times(-K.T, times(problem.R, K)), kept, -P)
    step.H = symmetric(np.add(*compensated.add(defect, compensated.transposed(defect))) / 2) * unit * unit.T
    return step


def _solve(problem: Problem, shift: Array | None) -> Stabilising | None:
    """Double from a shift, correct the defect while that helps, and check the residual.

    Returns None if there is no stabilising limit from this shift, or if its residual stays too large.
    """
    solution = _double(problem, one_step(problem, shift), shift is not None)
    if solution is None or not _needs_correction(problem, solution):
        return solution
    change = math.inf
    for _ in range(_MAX_CORRECTIONS):
        try:
            better = _double(problem, _defect(problem, solution), solution.shifted)
        except FiniteEscape:
            break
        if better is None or better.residual > max(solution.residual, ACCEPTABLE_RESIDUAL):
            break
        root = np.sqrt(np.abs(better.P.diagonal()) + _NEGLIGIBLE * problem.weights)
        previous = change
        change = float((np.abs(better.P - solution.P) / root / root[:, None]).max())
        better.error = change
        solution = better
        if change < _NEGLIGIBLE or change > _STALLED * previous:
            break
    return solution if solution.residual <= ACCEPTABLE_RESIDUAL else None


def stabilising(problem: Problem) -> Stabilising:
    """Raises `FiniteEscape` if the problem is unbounded from every shift, else `ConvergenceError`."""
    with np.errstate(all="ignore"):
        solution = _first_solution(problem)
    # Round-off, or a shift, can leave an unseen mode just inside the unit circle where it belongs on it.
    if solution.radius > (SLOW_POLE if solution.shifted else 1 - _WARNED_ERROR):
        _check_unit_circle(problem)
    return solution


def _accuracy_message(solution: Stabilising) -> str:
    if solution.radius > 1 - _WARNED_ERROR:
        return (
            f"a closed-loop pole lies on the unit circle, to within {1 - solution.radius:.0e}, so the gain may not "
            "stabilise the plant. Some motion costs nothing: add a small multiple of I to the weights"
        )
    return (
        f"the Riccati equation is ill-conditioned: S is uncertain by about {solution.error:.0e} of its size. "
        "A mode is barely reached by the inputs, or barely seen by the weights"
    )


def _first_solution(problem: Problem) -> Stabilising:
    escaped = False
    for size in _SHIFTS:
        try:
            solution = _solve(problem, np.diag(-size * problem.weights) if size else None)
        except FiniteEscape:
            solution = None
            escaped = True
        if solution is not None:
            return solution
        if size == 1:  # the common obstacles are worth naming before any more shifts are tried
            _check_stabilisable(problem)
            _check_unit_circle(problem)
    if escaped and not problem.concave:
        raise FiniteEscape
    raise ConvergenceError(
        "doubling found no stabilising solution that passes its checks. Either a closed-loop pole lies on "
        "the unit circle, or some input neither costs anything nor changes the value, or the plant is "
        "too nearly unstabilisable for floating point. Try adding a small multiple of I to the weights"
    )


def _check_stabilisable(problem: Problem) -> None:
    mode = worst(uncontrollable_modes(problem))
    if mode:
        raise ConvergenceError(
            f"there is no stabilising solution: the mode at {mode} cannot be stabilised, because no "
            "input reaches it. Check B, or use a finite horizon"
        )


def _check_unit_circle(problem: Problem) -> None:
    modes = unobservable_modes(problem)
    modes = modes[np.abs(np.abs(modes) - 1) < ON_THE_CIRCLE]
    if modes.size:
        name = problem.convention.state_weight
        raise ConvergenceError(
            f"there is no stabilising solution: {name} does not see the mode at {worst(modes)}, on the unit "
            f"circle, so the best inputs leave it there. Give that mode some weight in {name}"
        )
