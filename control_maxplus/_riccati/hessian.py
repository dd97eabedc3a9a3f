"""The Hessian of the value any number of steps before a quadratic payoff, with its error.

There are two routes. `_from_flow` applies the payoff y'Ty / 2 to the propagator that all payoffs share, which gives
P = H + F' T inv(I - G T) F at a shift of zero. `_from_payoff` starts the Riccati recursion at T. The second route
tried is needed only if the first fails or has a large error estimate, and the smaller estimate wins.
"""

import contextlib
import itertools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._numerics.errors import FiniteEscape, Unresolved
from .._numerics.linalg import TINY, Array, entry_sizes, semidefinite_root
from .._numerics.precise import is_precise, like, rounded, unit_roundoff
from .._problem.problem import Problem
from . import recursion, square_root
from .flow import Flow, overflow
from .propagator import Propagator, apply_terminal, one_step, product, propagate, repeat, transition_growth
from .second_run import prior_error

# An error at which no other route is tried: two digits better than any answer needs.
_GOOD = 1e-10
# A step has reached a fixed point if it changes less than round-off to this power. A third of the digits of such a
# change are left, at most, and whatever grows from it has no more.
_FIXED = 2 / 3


Route = Callable[[Flow, Array, int], Propagator]


def hessian(flow: Flow, T: Array, steps: int) -> tuple[Array, float]:
    """P with this many of the flow's steps to go before the payoff y'Ty / 2, and its relative error."""
    if steps == 0:
        return T, 0.0
    routes = [_from_flow, _from_payoff] if flow.unshifted is not None else [_from_payoff, _from_flow]
    best, failure = None, None
    for route in routes:
        try:
            with np.errstate(all="ignore"):
                found = _measured(route, flow, T, steps)
        except (FiniteEscape, Unresolved) as error:
            if isinstance(error, FiniteEscape) and error.certain and best is None:
                raise
            failure = failure or error
            continue
        if best is None or found[1] < best[1]:
            best = found
        if best[1] <= _GOOD:
            break
    if best is None:
        assert failure is not None
        raise failure
    return best


def _measured(route: Route, flow: Flow, T: Array, steps: int) -> tuple[Array, float]:
    stretch = route(flow, T, steps)
    P = stretch.P
    if not np.isfinite(rounded(P)).all():
        raise overflow(flow.problem)
    if stretch.shift is not None:  # a shift far larger than the solution cancels
        size = np.abs(rounded(P.diagonal())) + flow.problem.running_size**2
        shift = np.abs(rounded(stretch.shift.diagonal()))
        stretch.growth = max(stretch.growth, float(np.where(shift > 0, shift / size, 1).max()))
    error = prior_error(stretch, steps, flow.problem.n)
    if error is None:
        (units, second), error = flow.second, math.inf
        with contextlib.suppress(FiniteEscape, Unresolved):
            error = units.hessian_error(
                P, route(second, units.form(T), steps).P, recursion.least_sizes(flow.problem)
            )
    return P, error


def _from_flow(flow: Flow, T: Array, steps: int) -> Propagator:
    """Apply the propagator that every payoff shares."""
    stretch = flow.unshifted or flow.whole
    if steps < flow.horizon:
        tail = propagate(flow.problem, int(flow.horizon) - steps, steps, stretch.shift)
        if tail is None:
            raise overflow(flow.problem)
        stretch = tail
    if stretch.shift is not None:
        return apply_terminal(stretch, T - stretch.shift)
    if not T.any():
        return replace(stretch)
    stiffness = 0 if is_precise(T) else (np.abs(T.diagonal()) @ stretch.L**2).max(initial=0.0)
    D = semidefinite_root(-T) if stiffness > recursion.STIFF else None
    if D is None:
        return apply_terminal(stretch, T)
    return replace(stretch, H=square_root.apply(stretch, D), growth=max(stretch.growth, stiffness))


def _from_payoff(flow: Flow, T: Array, steps: int) -> Propagator:
    """Take plain steps until every input has felt the payoff, and double with that Hessian as the shift.

    F is then a closed loop, which stays small where an unshifted one would overflow; and R may be singular.
    """
    problem, P = flow.problem, T
    count = steps if problem.varies and steps <= 100 * problem.period else min(steps, problem.order + 1)
    F, peak, growth = like(np.eye(len(T)), T), 1.0, 1.0
    fixed_point = None
    for last in itertools.islice(recursion.recursion(problem, T, int(flow.horizon)), count):
        F, fixed, P = F.dot(last.closed), not problem.varies and (last.earlier == P).all(), last.earlier
        peak = max(peak, last.growth, transition_growth(F))
        growth = max(growth, peak, recursion.STIFF * last.singular)
        if fixed_point is None and not problem.varies and count < steps:
            noise = unit_roundoff(P) ** _FIXED
            fixed_point = P if _distance(problem, P, last.later) <= noise else None
        if fixed:
            count = steps
            break
    stretch = Propagator(F, F[:, :0], P, None, 1, peak, growth)
    if count < steps:
        stretch = _shifted(problem, P, int(flow.horizon) - steps, steps - count)
        stretch.peak, stretch.growth = max(stretch.peak, peak), max(stretch.growth, growth)
    # A fixed point of the recursion may be unstable, as where free inputs cancel an unstable zero. Round-off then
    # slides off it to a stable one, and a second run may do just the same. So leaving a fixed point is an error.
    if fixed_point is not None and _distance(problem, fixed_point, stretch.P) > unit_roundoff(P) ** 0.5:
        stretch.peak = math.inf
    return stretch


def _distance(problem: Problem, P: Array, other: Array) -> float:
    """Return the largest difference between two Hessians, relative to the sizes of their entries."""
    sizes = entry_sizes(P)
    sizes[: problem.n] += np.sqrt(problem.weights)
    return float((np.abs(rounded(other - P)) / (np.outer(sizes, sizes) + TINY)).max())


def _shifted(problem: Problem, P: Array, start: int, steps: int) -> Propagator:
    last = None if problem.varies else recursion.step(problem, P)
    if last is not None and last.singular:  # the inputs that are free now will stay so
        return repeat(one_step(problem, P, last.root), steps, product, lambda s: not s.F.any())
    stretch = propagate(problem, start, steps, P)
    if stretch is None:
        raise overflow(problem)
    return stretch
