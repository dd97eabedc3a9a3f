"""The proof that a program's cost has no lower bound: a direction along which it falls, and which nothing stops."""

import numpy as np

from .._numerics.linalg import Array
from .sparse_form import SparseForm, Vectors

# A bound this large stands for no limit, as it does in most solvers. It does not make a cost bounded.
_NO_LIMIT = 1e19
# The direction must meet its equations to this share of their terms. Clarabel gives it to eight digits.
_TOLERANCE = 1e-6


def is_ray(form: SparseForm, vectors: Vectors, direction: Array, units: Array) -> bool:
    """Return whether P d = 0, E d = 0 and q' d < 0, and no row or cone bounds the direction d.

    `units` are the sizes of the variables, which set the tolerance of each entry.
    """
    noise = _TOLERANCE * np.abs(direction / units).max() * units
    for matrix in (form.P, form.E):
        if (np.abs(matrix @ direction) > abs(matrix) @ noise).any():
            return False

    moved = form.G @ direction
    bounds = np.where(moved > 0, vectors.upper, vectors.lower)
    if ((np.abs(moved) > abs(form.G) @ noise) & (np.abs(bounds) < _NO_LIMIT)).any():
        return False

    edges = np.cumsum(form.cone_lengths, dtype=int)
    slacks = np.split(form.M @ direction, edges)[:-1]
    allowances = np.split(abs(form.M) @ noise, edges)[:-1]
    for s, allowed in zip(slacks, allowances, strict=True):
        if np.linalg.norm(s[1:]) > s[0] + allowed.sum():
            return False
    return bool(vectors.q @ direction < -np.abs(vectors.q) @ noise)
