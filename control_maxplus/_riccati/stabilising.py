"""The stabilising solution of the algebraic Riccati equation, by doubling, checked before it is used."""

import math
from dataclasses import dataclass

import numpy as np

from .._numerics.errors import ConvergenceError, FiniteEscape, warn
from .._numerics.linalg import Array, eigenvalues, symmetric
from .._problem.problem import Problem
from . import recursion as riccati
from .modes import uncontrollable_modes, unobservable_modes, worst
from .propagator import Propagator, limit_hessian, one_step

_ACCEPTABLE = 1e-9  # relative residual
_LONG_DOUBLE_STATES = 100  # extended precision has no BLAS, and is too slow beyond this
_SHIFTS = (0.0, 1.0, 1e3, 1e-3, 1e6, 1e9, 1e-6, 1e12, 1e16, 1e20, 1e25, 1e30)


@dataclass(slots=True, eq=False)
class Stationary:
    P: Array
    gain: Array  # input = gain @ x
    poles: Array
    radius: float  # of the poles
    residual: float
    shifted: bool  # doubling from a zero payoff did not arrive here
    error: float = 0.0  # the relative size of the last correction, where there was one


def residual(problem: Problem, P: Array, earlier: Array, floor: Array | float = 1e-300) -> float:
    """The largest entry of the Riccati residual, each against the terms that meet in it."""
    A, size = np.abs(problem.A), np.abs(P)
    root = np.sqrt(np.abs(problem.Phi.diagonal()) + size.diagonal() + (A * size.dot(A)).sum(axis=0) + floor)
    return float((np.abs(earlier - P) / root / root[:, None]).max())


def _double(problem: Problem, step: Propagator, shifted: bool) -> Stationary | None:
    """The stabilising limit of doubling one step, if it has one."""
    floor = 1e-300 if step.shift is None else 1e-10 * problem.weights
    try:
        P = limit_hessian(step, floor)
        if P is None or not math.isfinite(P.trace()):
            return None
        last = riccati.step(problem, P)
        poles = eigenvalues(problem.A + problem.B.dot(last.gain))
    except np.linalg.LinAlgError:
        return None
    radius = float(np.abs(poles).max())
    if last.singular or not radius < 1 - 1e-14:
        return None
    return Stationary(P, last.gain, poles, radius, residual(problem, P, last.earlier, floor), shifted)


def _doubtful(problem: Problem, found: Stationary) -> bool:
    """Whether the residual is large, or the problem so sensitive that a small one proves little."""
    if found.shifted or found.residual > 1e-14 * max(1.0, problem.n / 10):
        return True
    if problem.n > _LONG_DOUBLE_STATES:
        return False
    own = problem.Phi.diagonal()
    return found.radius > 0.999 or bool(np.count_nonzero(np.abs(found.P.diagonal() * own) > 1e4 * own * own))


def _defect(problem: Problem, found: Stationary) -> Propagator:
    """One step shifted by a solution. Its H is the residual, so doubling it yields the error."""
    step = one_step(problem, found.P)
    if problem.n <= _LONG_DOUBLE_STATES:
        K, P = found.gain.astype(np.longdouble), found.P
        F, cross = problem.A + problem.B @ K, problem.N @ K
        step.H = symmetric(problem.Phi + 2 * cross - K.T @ problem.R @ K + F.T @ P @ F - P).astype(float)
    return step


def _solve(problem: Problem, shift: Array | None) -> Stationary | None:
    """Double from a shift, correct the defect while that helps, and check the residual."""
    found = _double(problem, one_step(problem, shift), shift is not None)
    if found is None or not _doubtful(problem, found):
        return found
    change = math.inf
    for _ in range(8):
        try:
            better = _double(problem, _defect(problem, found), found.shifted)
        except FiniteEscape:
            break
        if better is None or better.residual > max(found.residual, _ACCEPTABLE):
            break
        root = np.sqrt(np.abs(better.P.diagonal()) + 1e-10 * problem.weights)
        previous, change = change, float((np.abs(better.P - found.P) / root / root[:, None]).max())
        better.error, found = change, better
        if change < 1e-10 or change > 0.7 * previous:
            break
    return found if found.residual <= _ACCEPTABLE else None


def stabilising(problem: Problem) -> Stationary:
    """Raises `FiniteEscape` if the problem is unbounded from every shift, else `ConvergenceError`."""
    with np.errstate(all="ignore"):
        found = _first_solution(problem)
    # Round-off, or a shift, can leave an unseen mode just inside the unit circle where it belongs on it.
    if found.radius > (0.999 if found.shifted else 1 - 1e-6):
        _check_unit_circle(problem)
    if found.error > 1e-6:
        warn(
            f"the Riccati equation is ill-conditioned: S is uncertain by about {found.error:.0e} of its size. "
            "A mode is barely reached by the inputs, or barely seen by the weights"
        )
    return found


def _first_solution(problem: Problem) -> Stationary:
    escaped = False
    for size in _SHIFTS:
        try:
            found = _solve(problem, np.diag(-size * problem.weights) if size else None)
        except FiniteEscape:
            found, escaped = None, True
        if found is not None:
            return found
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
    modes = modes[np.abs(np.abs(modes) - 1) < 1e-12]
    if modes.size:
        name = problem.convention.state_weight
        raise ConvergenceError(
            f"there is no stabilising solution: {name} does not see the mode at {worst(modes)}, on the unit "
            f"circle, so the best inputs leave it there. Give that mode some weight in {name}"
        )
