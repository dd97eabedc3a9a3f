"""Finite horizons with a quadratic terminal payoff: the Riccati map and its K-th power."""

import contextlib
import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._numerics.errors import ConvergenceError, FiniteEscape, UnboundedError
from .._numerics.linalg import EPS, Array, inverse_root, positive, rough_root, symmetric
from .._problem.problem import Problem
from . import square_root
from .modes import observable_part
from .propagator import Propagator, doublings, one_step

# Doubling starts afresh from the Hessian reached before round-off is magnified more than this.
RESTART_GROWTH = 1e4
_MAX_RESTARTS = 20_000


@dataclass(slots=True, eq=False)
class Step:
    """The best input before a payoff y'Py / 2 + p'y is ``gain @ x + root @ root.T @ B.T @ p``."""

    gain: Array
    root: Array
    earlier: Array  # P, one step before
    singular: bool  # some input neither costs nor earns anything, and is left at zero


def step(problem: Problem, P: Array) -> Step:
    """One step of the Riccati recursion."""
    A, B = problem.A, problem.B
    BP = B.T.dot(P)
    Z, C = problem.R - BP.dot(B), problem.N.T + BP.dot(A)
    root = inverse_root(Z)
    # A pivot that has cancelled to round-off is no proof that Z is positive definite.
    singular = root is None or (len(Z) > 1 and (root.diagonal() ** 2 * Z.diagonal()).max() > 1e13)
    if root is None or singular:
        root = _pseudo_root(problem, P, Z, C)
    C = root.T.dot(C)
    return Step(root.dot(C), root, symmetric(problem.Phi + A.T.dot(P).dot(A) + C.T.dot(C)), singular)


def _pseudo_root(problem: Problem, P: Array, Z: Array, C: Array) -> Array:
    """A factor of the pseudo-inverse of Z, provided that the free inputs earn nothing."""
    if not np.isfinite(P).all():
        raise overflow(problem)
    BP = np.abs(problem.B.T) @ np.abs(P)
    scale = np.sqrt(positive(np.abs(problem.R.diagonal()) + (BP @ np.abs(problem.B)).diagonal()))[:, None]
    curvature, axes = np.linalg.eigh(Z / scale / scale.T)
    axes, paid = axes / scale, curvature > 1e-13
    free = axes[:, ~paid].T
    size = (np.abs(problem.N.T) + BP @ np.abs(problem.A)) / scale
    if curvature[0] < -1e-13 or (np.abs(free @ C) > 1e-7 * size.max(axis=0)).any():
        raise FiniteEscape
    return axes[:, paid] / np.sqrt(curvature[paid])


def recursion(problem: Problem, P: Array) -> Iterator[Step]:
    """One step after another, in square-root form where there is one."""
    D = square_root.factor(problem, P)
    if D is not None:
        yield from (Step(*parts, singular=False) for parts in square_root.steps(problem, D))
    while True:
        last = step(problem, P)
        yield last
        P = last.earlier


def settled(P: Array, previous: Array) -> bool:
    """Whether a step has changed the Hessian by no more than round-off."""
    root = np.sqrt(np.abs(P.diagonal()))
    return bool((np.abs(P - previous) <= 4 * EPS * root[:, None] * root).all())


def overflow(problem: Problem) -> UnboundedError:
    return UnboundedError(
        f"the {problem.convention.value} is beyond floating point at this horizon: an unstable mode "
        "grows unchecked. Shorten the horizon, or give the inputs a hold on that mode"
    )


def riccati_power(problem: Problem, P: Array, horizon: int) -> Array:
    """The Hessian `horizon` steps before the payoff y'Py / 2.

    Each run of doublings is shifted by the Hessian reached so far, so F is a closed loop and stays
    small where an unshifted one would overflow. Raises `FiniteEscape` only if the value is infinite.
    """
    reduced = observable_part(problem, P)
    if reduced is not None:
        part, terminal, T = reduced
        return symmetric(T.T @ _power(part, symmetric(terminal), horizon) @ T) if len(T) else 0 * P
    return _power(problem, P, horizon)


def _power(problem: Problem, P: Array, horizon: int) -> Array:
    D = square_root.factor(problem, P)
    is_cost = D is not None
    with np.errstate(all="ignore"):
        if D is not None and horizon:
            P, horizon = _transient(problem, D, horizon)
        for _ in range(_MAX_RESTARTS):
            if not np.abs(P).max() < 1e300:
                raise overflow(problem)
            if horizon == 0:
                return P
            # A plain step takes a singular R in its stride.
            last = next(recursion(problem, P))
            if settled(last.earlier, P) and (horizon < 1000 or last.singular or (last.earlier == P).all()):
                return last.earlier
            P, horizon = last.earlier, horizon - 1
            if horizon and not last.singular:
                P, horizon = _run(problem, P, horizon)
                if is_cost:  # whose sign the run's round-off must not turn
                    D = rough_root(-P)
                    P = -D.T @ D
    raise ConvergenceError(
        f"the Riccati recursion has not settled in {_MAX_RESTARTS} restarts. If R is singular, give "
        "every input a small weight; otherwise shorten the horizon"
    )


def _transient(problem: Problem, D: Array, horizon: int) -> tuple[Array, int]:
    """For a cost, take the steps in which the Hessian changes by orders of magnitude in square-root form."""
    tame = [one_step(problem)]
    with contextlib.suppress(FiniteEscape):  # round-off, after a growth far beyond the limit
        for stretch in itertools.islice(doublings(tame[0]), 1, horizon.bit_length()):
            if not stretch.growth <= RESTART_GROWTH:
                break
            tame.append(stretch)
    D, horizon = square_root.transient(tame[-1], 2 ** (len(tame) - 1), D, horizon)
    if horizon < 2 ** (len(tame) - 1):
        for power, stretch in enumerate(tame):
            if horizon >> power & 1:
                D = square_root.apply(stretch, D)[0]
        horizon = 0
    return -D.T @ D, horizon


def _run(problem: Problem, P: Array, horizon: int) -> tuple[Array, int]:
    """Double from the shift P for as long as is safe. Returns the new Hessian and the steps left."""
    done: Propagator | None = None
    length = 0
    try:
        for stretch in doublings(one_step(problem, P)):
            shrunk = (np.abs(P.diagonal()) > RESTART_GROWTH * np.abs(stretch.P.diagonal())).any()
            if shrunk or not stretch.growth <= RESTART_GROWTH:
                break
            done, length = stretch, max(1, 2 * length)
            if stretch.converged:
                return stretch.P, 0
            if 2 * length > horizon:
                break
    except FiniteEscape:
        pass  # plain steps will reach it, and can tell an escape from a free input
    return (P if done is None else done.P), horizon - length
