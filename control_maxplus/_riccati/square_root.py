"""The Riccati map of a cost in square-root form, with P = -D'D.

Nothing is subtracted, so a Hessian whose parts differ by more than sixteen digits, as after a huge
terminal weight or on the way up an unstable mode, keeps its small parts and its sign.
"""

from collections.abc import Iterator

import numpy as np

from .._numerics.linalg import (
    Array,
    inverse,
    inverse_root,
    narrow,
    rough_root,
    semidefinite_root,
    solve,
    spectral_radius,
    squared_norm,
)
from .._problem.problem import Problem
from .propagator import Propagator

_MAX_STRETCHES = 300


def factor(problem: Problem, P: Array) -> Array | None:
    """D, where the problem is a cost with R > 0 and the payoff y'Py / 2 is a cost too."""
    if inverse_root(problem.R) is None or problem.cost_root is None:
        return None
    return semidefinite_root(-P)


def steps(problem: Problem, D: Array) -> Iterator[tuple[Array, Array, Array]]:
    """The gain, a root of inv(R - B'PB), and the earlier P, for one step after another."""
    m, plant, running = problem.m, np.hstack([problem.B, problem.A]), problem.cost_root
    assert running is not None
    while True:
        pivot, coupling, D = _eliminate(np.vstack([D.dot(plant), running]), m)
        root = inverse(pivot)
        yield -root.dot(coupling), root, -D.T.dot(D)


def apply(stretch: Propagator, D: Array, running: Array | None = None) -> tuple[Array, Array]:
    """The factor one unshifted stretch earlier, and the closed loop over that stretch.

    `running` is the root of -H, for a caller that applies the same stretch many times.
    """
    L, F = stretch.L, stretch.F
    n, width = L.shape
    running = rough_root(-stretch.H) if running is None else running
    terms = [[D @ L, D @ F], [np.eye(width, width + n)], [np.zeros((len(running), width)), running]]
    pivot, coupling, D = _eliminate(np.block(terms), width)
    return D, F - L @ solve(pivot, coupling)


def _eliminate(X: Array, k: int) -> tuple[Array, Array, Array]:
    """Write |X [w; x]|^2 as |pivot w + coupling x|^2 + |D x|^2, where w has k entries.

    Householder's method keeps the digits of small rows and columns if the large ones come first.
    """
    X = X[np.argsort(-squared_norm(X[:, :k].T))]
    Q, pivot = np.linalg.qr(X[:, :k], mode="complete")
    rest = Q.T @ X[:, k:]
    rows, columns = np.argsort(-squared_norm(rest[k:].T)), np.argsort(-squared_norm(rest[k:]))
    return pivot[:k], rest[:k], narrow(rest[k:][np.ix_(rows, columns)].T).T[:, np.argsort(columns)]


def transient(stretch: Propagator, length: int, D: Array, horizon: int) -> tuple[Array, int]:
    """Apply a stretch of `length` steps until the loop is stable and the Hessian has found its size."""
    running = rough_root(-stretch.H)
    for count in range(min(horizon // length, _MAX_STRETCHES)):
        size = squared_norm(D)
        (D, loop), horizon = apply(stretch, D, running), horizon - length
        new = squared_norm(D)
        if not new.max() < 1e300:
            break
        if count * length >= len(loop) and (new >= size / 4).all() and spectral_radius(loop) < 1 + 1e-6:
            break
    return D, horizon
