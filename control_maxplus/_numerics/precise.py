"""Arrays of `decimal.Decimal`: arithmetic to any number of digits, with no overflow, on any platform.

The Riccati code runs unchanged on these arrays. It may mix them with integers, but never with floats.
"""

import decimal
from contextlib import AbstractContextManager
from decimal import Decimal
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

EPS = float(np.finfo(float).eps)
_to_decimal = np.frompyfunc(Decimal, 1, 1)


def digits(count: int) -> AbstractContextManager[Any]:
    """Within this context, compute to `count` digits. As in NumPy, inf and NaN raise nothing."""
    return decimal.localcontext(
        decimal.Context(count, Emin=decimal.MIN_EMIN, Emax=decimal.MAX_EMAX, traps=[])
    )


def is_precise(X: Array) -> bool:
    return X.dtype.kind == "O"


def lift(X: Any) -> Any:
    """The same numbers exactly, as decimals."""
    X = np.asarray(X)
    return X if is_precise(X) else _to_decimal(X.astype(float))


def like(X: Any, model: Array) -> Any:
    """Doubles in the arithmetic of `model`."""
    return lift(X) if model.dtype.kind == "O" else X


def rounded(X: Array) -> Array:
    return X.astype(float) if X.dtype.kind == "O" else X


def unit_roundoff(model: Array) -> float:
    """The spacing of numbers near 1 in the arithmetic of `model`."""
    return 10.0 ** (1 - decimal.getcontext().prec) if model.dtype.kind == "O" else EPS


def cholesky(Z: Array) -> Array | None:
    C = np.full(Z.shape, Decimal(0))
    for j in range(len(Z)):
        column = Z[j:, j] - C[j:, :j].dot(C[j, :j])
        if not column[0] > 0:
            return None
        C[j:, j] = column / Decimal(column[0]).sqrt()
    return C


def invert_lower(C: Array) -> Array:
    X = np.full(C.shape, Decimal(0))
    for i in range(len(C)):
        X[i, :i] = -C[i, :i].dot(X[:i, :i]) / C[i, i]
        X[i, i] = 1 / C[i, i]
    return X


def pivoted_root(Z: Array, size: Array, tolerance: float) -> tuple[Array, Array]:
    """Y and the remainder Z - Y Y', by Cholesky's method with diagonal pivoting, in either arithmetic.

    It stops where every pivot is below `tolerance` times its entry of `size`.
    """
    rest, columns = Z.copy(), []
    size = np.where(size > 0, size, like(1.0, Z))
    for _ in range(len(Z)):
        shares = rest.diagonal() / size
        pivot = int(np.argmax(shares))
        if not shares[pivot] > tolerance:
            break
        column = rest[:, pivot] / np.sqrt(rest[pivot, pivot])
        rest -= np.outer(column, column)
        rest[pivot] = rest[:, pivot] = like(0.0, Z)
        columns.append(column)
    return np.array(columns, Z.dtype).reshape(len(columns), len(Z)).T, rest


def lift_form(P: Array) -> Array:
    """`lift` for a symmetric matrix. One that is semidefinite but for round-off, as C'C is, becomes truly so."""
    if P.ndim != 2:
        return lift(P) if P.ndim < 2 else np.array([lift_form(one) for one in P])
    sign, exact = (-1 if P.trace() < 0 else 1), lift(P)
    size, noise = np.abs(P.diagonal()), 8 * len(P) * EPS
    root, rest = pivoted_root(sign * exact, lift(size), noise)
    left = np.abs(rounded(rest))
    if left.any() and (left <= noise * np.sqrt(np.outer(size, size))).all():
        return sign * root @ root.T
    return exact
