"""Whether a function that stands in a constraint is affine, and its matrix."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._numerics.linalg import Array
from .normalize import affine_of
from .tape import Untraceable
from .trace import trace

_AGREEMENT = 1e-11  # of the terms: thousands of round-offs, and far below any bend that matters


def linearize(function: Callable[[Array], Any], n: int) -> tuple[Array, Array] | None:
    """The matrix and the offset; None if the function is not affine, or cannot be called on n numbers.

    A function that can be read is judged by its graph. Any other is fitted, and tried over 16 decades.
    """
    try:
        call = lambda z: np.asarray(function(z.copy()), float).ravel()
        try:
            found = affine_of(trace(function, n, None), n)
        except Untraceable:
            offset = call(np.zeros(n))
            found = np.array([call(unit) - offset for unit in np.eye(n)]).T, offset
        if found is None:
            return None
        matrix, offset = found
        for z in np.random.default_rng(0).normal(size=(33, n)) * np.logspace(-8, 8, 33)[:, None]:
            size = np.abs(matrix) @ np.abs(z) + np.abs(offset) * (1 + np.abs(z).sum())
            if not (np.abs(call(z) - matrix @ z - offset) <= _AGREEMENT * size).all():
                return None
        return found
    except Exception:
        return None
