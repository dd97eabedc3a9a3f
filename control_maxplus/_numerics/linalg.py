"""Dense linear algebra whose decisions do not depend on the units of the states.

Large matrices go through NumPy alone. SciPy bundles a second BLAS, and two thread pools that
take turns are ten times slower than one. Small ones go straight to SciPy's LAPACK, which starts
no threads at that size and costs a third of NumPy's call overhead.
"""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

Array = NDArray[Any]

EPS = float(np.finfo(float).eps)
_SMALL = 24
# Singular values of a row-normalised factor below this fraction of the largest are round-off.
RANK_TOLERANCE = 1e-12


@lru_cache(maxsize=16)
def identity(n: int) -> Array:
    """A shared, read-only identity matrix."""
    eye = np.eye(n)
    eye.flags.writeable = False
    return eye


def chunks(count: int, size: int) -> list[slice]:
    """`count` items in blocks of `size`, the last one shorter."""
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def symmetric(X: Array) -> Array:
    total = X + X.T
    total *= 0.5
    return total


def quadratic_form(P: Array, x: Array) -> Array:
    """x'Px for each column of x."""
    return np.einsum("i...,i...->...", x, P.dot(x))


def squared_norm(v: Array) -> Array:
    """|v|² along the first axis."""
    return np.einsum("i...,i...->...", v, v)


def solve(A: Array, B: Array) -> Array:
    if not 0 < len(A) <= _SMALL:
        return np.linalg.solve(A, B)
    _, _, X, info = lapack.dgesv(A, B)
    if info:
        raise np.linalg.LinAlgError("singular matrix")
    return X


def inverse(A: Array) -> Array:
    """Applied by matrix products, this is twice as fast as a solve with 2n right-hand sides."""
    return solve(A, identity(len(A)))


def cholesky(Z: Array) -> Array | None:
    """The lower Cholesky factor, or None if Z is not positive definite."""
    if 0 < len(Z) <= _SMALL:
        C, info = lapack.dpotrf(Z, lower=1)
        return None if info else C
    try:
        return np.linalg.cholesky(Z)
    except np.linalg.LinAlgError:
        return None


def inverse_root(Z: Array) -> Array | None:
    """Y with Y Y' = inv(Z), or None if Z is not positive definite."""
    C = cholesky(Z)
    return None if C is None else _invert_lower(C).T


def _invert_lower(C: Array) -> Array:
    """NumPy has no triangular inverse; by halves it is a few matrix products."""
    n = len(C)
    if n <= 2 * _SMALL:
        return lapack.dtrtri(C, lower=1)[0] if n else C
    half, X = n // 2, np.zeros((n, n))
    X[:half, :half], X[half:, half:] = _invert_lower(C[:half, :half]), _invert_lower(C[half:, half:])
    X[half:, :half] = -X[half:, half:] @ C[half:, :half] @ X[:half, :half]
    return X


def eigenvalues(A: Array) -> Array:
    if not 0 < len(A) <= _SMALL:
        return np.linalg.eigvals(A).astype(complex)
    real, imaginary, _, _, info = lapack.dgeev(A, compute_vl=0, compute_vr=0)
    if info:
        raise np.linalg.LinAlgError("eigenvalues did not converge")
    return real + 1j * imaginary


def spectral_radius(A: Array) -> float:
    return float(np.abs(eigenvalues(A)).max(initial=0.0))


def is_semidefinite(P: Array) -> bool:
    """Whether P >= 0, up to round-off in its entries."""
    if cholesky(P) is not None:
        return True
    used = P.any(axis=0)
    block = P[np.ix_(used, used)]
    return cholesky(block + np.diag(8 * len(P) * EPS * block.diagonal())) is not None


def positive(scale: Array) -> Array:
    """The scale, with ones in place of zeros."""
    return np.where(scale > 0, scale, 1.0)


def row_norms(L: Array) -> Array:
    return np.sqrt(squared_norm(L.T))


def semidefinite_root(P: Array) -> Array | None:
    """`rough_root`, or None if P is not semidefinite."""
    return rough_root(P) if is_semidefinite(P) else None


def rough_root(P: Array) -> Array:
    """D with D'D = P, for P >= 0. Eigenvalues at the level of round-off are dropped."""
    root = np.sqrt(np.abs(P.diagonal()))
    values, axes = np.linalg.eigh(P / np.outer(positive(root), positive(root)))
    kept = values > 2 * len(P) * EPS
    return (axes[:, kept] * np.sqrt(values[kept])).T * root


def narrow(L: Array) -> Array:
    """A factor of L L' with no more columns than rows."""
    n, width = L.shape
    if width <= n:
        return L
    if n <= _SMALL:
        return (lapack.dgeqrf(L.T)[0][:n] * _upper(n)).T
    return np.transpose(np.linalg.qr(L.T, mode="r"))


@lru_cache(maxsize=_SMALL)
def _upper(n: int) -> Array:
    return np.triu(np.ones((n, n)))


class Factor:
    """L split by its rank: ``L = scale * U @ diag(sigma) @ V.T``, with rows brought to one size.

    `scale` defaults to the norms of the rows. Where L is a product whose rows may cancel to
    round-off, pass the size that they would have had.
    """

    def __init__(self, L: Array, scale: Array | None = None) -> None:
        self.scale = positive(row_norms(L) if scale is None else scale)[:, None]
        U, sigma, Vt = np.linalg.svd(L / self.scale)
        self.rank = rank = int((sigma > RANK_TOLERANCE * sigma.max(initial=1.0)).sum())
        self.U, self.sigma, self.V, self.null = U[:, :rank], sigma[:rank, None], Vt[:rank].T, Vt[rank:].T
        self.left_null = U[:, rank:]

    def solve(self, y: Array) -> Array:
        """The shortest v that brings L v nearest to y."""
        return self.V @ (self.U.T @ (y / self.scale) / self.sigma)

    def solve_transposed(self, v: Array) -> Array:
        """A vector p with L' p = v."""
        return self.U @ (self.V.T @ v / self.sigma) / self.scale


def output_factor(C: Array, L: Array) -> Factor:
    """The `Factor` of C L."""
    return Factor(C @ L, np.abs(C) @ row_norms(L))
