"""Whether a function that stands in a constraint is affine, and its matrix."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._numerics.linalg import Array
from .normalize import affine_of
from .tape import Untraceable
from .trace import trace

# The residual allowed, as a share of the terms: 45,000 eps. It is a heuristic. A smaller one could refuse a long
# affine formula for its round-off, and a larger one would pass more curvature.
_AGREEMENT = 1e-11
# The units of the argument are unknown, so two points are tried in each of 16 decades.
_SIZES = np.logspace(-8, 8, 33)


def linearize(function: Callable[[Array], Any], n: int) -> tuple[Array, Array] | None:
    """Return the matrix (rows, n) and the offset (rows,) with function(z) = matrix @ z + offset.

    Returns None if the function is not affine, or cannot be called on n numbers. A function that can be traced
    is judged by its graph. Any other is fitted at the origin and the unit vectors, and so only sampled.
    Either way, the result is compared with the function at random points of sizes from 1e-8 to 1e8.
    """

    def call(z: Array) -> Array:
        return np.asarray(function(z.copy()), float).ravel()

    try:
        try:
            candidate = affine_of(trace(function, n, None), n)
        except Untraceable:
            offset = call(np.zeros(n))
            columns = [call(unit) - offset for unit in np.eye(n)]
            candidate = np.array(columns).T, offset
        if candidate is not None and _matches(call, *candidate):
            return candidate
    except Exception:
        pass
    return None


def _matches(function: Callable[[Array], Array], matrix: Array, offset: Array) -> bool:
    """Return whether the function equals matrix @ z + offset, but for round-off, at one z of each size."""
    directions = np.random.default_rng(0).normal(size=(len(_SIZES), matrix.shape[1]))
    for z in directions * _SIZES[:, None]:
        # A fitted column carries the round-off of the offset, which z then multiplies.
        offset_terms = np.abs(offset) * (1 + np.abs(z).sum())
        terms = np.abs(matrix) @ np.abs(z) + offset_terms
        residual = np.abs(function(z) - matrix @ z - offset)
        if not (residual <= _AGREEMENT * terms).all():
            return False
    return True
