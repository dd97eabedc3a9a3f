"""The Riccati map of a cost in square-root form, with P = -D'D (Morf and Kailath's array algorithm).

Nothing is subtracted, so a Hessian whose parts differ by many digits, as after a huge terminal
weight, keeps its small parts and its sign.
"""

import numpy as np

from .._numerics.linalg import Array, inverse, narrow, squared_norm
from .._problem.problem import Problem
from .propagator import Propagator


def step(data: Problem, D: Array) -> tuple[Array, Array, Array]:
    """A root of inv(R - B'PB), the gain without that root, and D one step earlier."""
    assert data.cost_root is not None
    plant = data.discount**0.5 * np.hstack([data.B, data.A])
    pivot, coupling, D = _eliminate(np.vstack([D.dot(plant), data.cost_root]), data.m)
    return inverse(pivot), -coupling, D


def apply(stretch: Propagator, D: Array) -> Array:
    """The Hessian before an unshifted stretch."""
    L, F = stretch.L, stretch.decay * stretch.F
    n, width = L.shape
    D = _eliminate(np.block([[D @ L, D @ F], [np.eye(width, width + n)]]), width)[2]
    return stretch.H - D.T @ D


def _eliminate(X: Array, k: int) -> tuple[Array, Array, Array]:
    """Write |X [w; x]|^2 as |pivot w + coupling x|^2 + |D x|^2, where w has k entries.

    Householder's method keeps the digits of small rows and columns if the large ones come first.
    """
    X = X[np.argsort(-squared_norm(X[:, :k].T))]
    Q, pivot = np.linalg.qr(X[:, :k], mode="complete")
    rest = Q.T @ X[:, k:]
    rows, columns = np.argsort(-squared_norm(rest[k:].T)), np.argsort(-squared_norm(rest[k:]))
    return pivot[:k], rest[:k], narrow(rest[k:][np.ix_(rows, columns)].T).T[:, np.argsort(columns)]
