"""Sums of products of affine functions, as quadratic payoffs or as squared norms.

An affine function of n states is held as a row [slope, constant], of shape (n + 1,). The sums have the form

    q(x) = sum of w_i a_i(x) b_i(x),

with numbers w_i and affine functions a_i and b_i. Multiplying out about the origin would lose the small values
that q takes near a distant centre. So squares are kept as they are, and other sums are expanded about a centre.
"""

from typing import NamedTuple

import numpy as np

from .._numerics.linalg import EPS, Array, positive, row_norms, semidefinite_root, symmetric
from ._base import Payoff
from ._structured import Affine, OfOutput, Quadratic

# A factor counts as zero at the centre if it is below this share of its terms. It is a heuristic. With a smaller
# one, round-off would leave a slope that hides a norm. A larger one would move the function's zeros.
_ZERO_TOLERANCE = 64 * EPS
# One least-squares step finds the centre, and one more refines it.
_CENTRE_CORRECTIONS = 2


class Product(NamedTuple):
    """The term weight * a(x) * b(x). `is_square` says that it was written as weight * a(x)**2."""

    weight: float
    a: Array
    b: Array
    is_square: bool


class _Expansion(NamedTuple):
    """The function (x - centre)' P (x - centre) / 2 + slope' (x - centre) + constant."""

    P: Array
    centre: Array
    slope: Array
    constant: float

    @property
    def has_affine_part(self) -> bool:
        return bool(self.slope.any() or self.constant)


def quadratic_payoffs(products: list[Product]) -> list[Payoff]:
    """Return payoffs that add up to q.

    A sum of squares gives |C x + c|**2 for its positive weights, and -|C x + c|**2 for its negative ones.
    Any other sum gives one quadratic, and an affine payoff if one is needed.
    """
    pieces: list[Payoff] = []
    if all(product.is_square for product in products):
        for sign in (1, -1):
            squares = [product for product in products if sign * product.weight > 0]
            if squares:
                rows = _weighted_rows(squares)
                squared_distance = Quadratic(2 * sign, center=-rows[:, -1])
                pieces.append(OfOutput(rows[:, :-1], squared_distance))
        return pieces
    expansion = _expand(products)
    pieces.append(Quadratic(expansion.P, expansion.centre))
    if expansion.has_affine_part:
        offset = expansion.constant - expansion.slope @ expansion.centre
        pieces.append(Affine(expansion.slope, offset))
    return pieces


def norm_rows(products: list[Product]) -> Array | None:
    """Return rows [C, c] with q(x) = |C x + c|**2, or None if none are found."""
    if all(product.is_square and product.weight > 0 for product in products):
        return _weighted_rows(products)
    expansion = _expand(products)
    if expansion.has_affine_part:
        return None
    C = semidefinite_root(expansion.P / 2)
    if C is None or len(C) == 0:
        return None
    return np.column_stack([C, -C @ expansion.centre])


def _weighted_rows(squares: list[Product]) -> Array:
    """Return the rows sqrt(|w_i|) a_i."""
    return np.array([abs(square.weight) ** 0.5 * square.a for square in squares])


def _expand(products: list[Product]) -> _Expansion:
    """Expand q about the point c where its factors come nearest to vanishing.

    With d = x - c, the factors are a(x) = A d + a(c) and b(x) = B d + b(c). For W = diag(w) and any c,

        q(x) = d' A' W B d + (a(c)' W B + b(c)' W A) d + a(c)' W b(c).
    """
    weights = np.array([product.weight for product in products])
    rows = np.array([product.a for product in products] + [product.b for product in products])
    slopes = rows[:, :-1]
    centre, values = _common_zero(slopes, rows[:, -1])
    A, B = np.split(slopes, 2)
    a, b = np.split(values, 2)
    P = 2 * symmetric(A.T @ (weights[:, None] * B))
    slope = (weights * a) @ B + (weights * b) @ A
    constant = weights @ (a * b)
    return _Expansion(P, centre, slope, constant)


def _common_zero(C: Array, offsets: Array) -> tuple[Array, Array]:
    """Return a point x at which C x + offsets is zero, or least in the sense of least squares, and that residual.

    A row with a single state gives that entry of x by one division, which is often exact. Least squares then
    corrects x, with the rows scaled to unit length. If every residual is round-off, they are returned as zeros.
    """
    x = np.zeros(C.shape[1])
    has_one_state = np.count_nonzero(C, axis=1) == 1
    simple_rows = C[has_one_state]
    _, states = simple_rows.nonzero()
    x[states] = -offsets[has_one_state] / simple_rows.sum(axis=1)
    for _ in range(_CENTRE_CORRECTIONS):
        residual = C @ x + offsets
        term_sizes = np.abs(C) @ np.abs(x) + np.abs(offsets)
        residual[np.abs(residual) <= _ZERO_TOLERANCE * term_sizes] = 0
        if not residual.any():
            return x, residual
        lengths = positive(row_norms(C))
        correction = np.linalg.lstsq(C / lengths[:, None], residual / lengths, rcond=None)[0]
        x = x - correction
    return x, C @ x + offsets
