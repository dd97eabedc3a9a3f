"""Dense linear algebra whose decisions do not depend on the units of the states.

The factorisations that the Riccati code needs also take stacks of matrices, and `precise` arrays.

Large matrices go through NumPy alone. SciPy bundles a second BLAS, and two thread pools that
take turns are ten times slower than one. Small ones go straight to SciPy's LAPACK, which starts
no threads at that size and costs a third of NumPy's call overhead.
"""

from functools import lru_cache

import numpy as np
from scipy.linalg import lapack

from . import precise
from .precise import EPS as EPS
from .precise import Array as Array

TINY = 1e-300  # added to a divisor that may be zero
_CACHED = 15_000  # numbers. A larger temporary gets fresh pages, which cost more than the arithmetic
_SMALL = 24  # rows. Below this, the wrappers of NumPy cost more than LAPACK itself
_WELL_CONDITIONED = 0.5  # the least share of each row that is independent of those before it
# Singular values of a row-normalised factor below this fraction of the largest are round-off.
RANK_TOLERANCE = 1e-12
# A Cholesky pivot below this many round-offs of its terms is no proof that a matrix is definite.
PIVOT_NOISE = 500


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
    total = X + X.mT
    total /= 2
    return total


def quadratic_form(P: Array, x: Array) -> Array:
    """x'Px for each column of x."""
    if x.ndim != 2 or x.size <= _CACHED or len(x) ** 2 > _CACHED or x.dtype.kind == "O":
        return inner(x, P.dot(x))
    values = np.empty(x.shape[1])
    for block in chunks(len(values), _CACHED // len(x)):
        np.einsum("ij,ij->j", x[:, block], P @ x[:, block], out=values[block])
    return values


def inner(a: Array, b: Array) -> Array:
    """a'b along the first axis. On short arrays, einsum's set-up would be most of the time."""
    return np.add.reduce(a * b) if a.size < 512 or a.dtype.kind == "O" else np.einsum("i...,i...->...", a, b)


def squared_norm(v: Array) -> Array:
    """|v|² along the first axis."""
    return inner(v, v)


def diagonals(X: Array) -> Array:
    return X.diagonal(0, -2, -1)


def entry_sizes(P: Array) -> Array:
    """r with |P[i, j]| <= r[i] r[j], in doubles. For a semidefinite P it is the root of the diagonal."""
    size = np.abs(precise.rounded(P))
    root = np.sqrt(size.diagonal())
    return (size / (np.maximum(root, np.sqrt(size)) + TINY)).max(axis=1)


def padded(P: Array, size: int) -> Array:
    """A square matrix, or a stack of them, with zero rows and columns added up to this size."""
    if P.shape[-1] == size:
        return P
    whole = precise.like(np.zeros((*P.shape[:-2], size, size)), P)
    whole[..., : P.shape[-1], : P.shape[-1]] = P
    return whole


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
    if Z.dtype.kind == "O":
        return precise.cholesky(Z)
    if Z.ndim == 2 and 0 < len(Z) <= _SMALL:
        C, info = lapack.dpotrf(Z, lower=1)
        return None if info else C
    try:
        return np.linalg.cholesky(Z)
    except np.linalg.LinAlgError:
        return None


def inverse_root(Z: Array) -> Array | None:
    """Y with Y Y' = inv(Z), or None if Z is not positive definite."""
    if Z.size == 1:
        return 1 / np.sqrt(Z) if Z.item() > 0 else None
    if Z.ndim == 3 and Z.dtype.kind == "O":
        roots = [inverse_root(one) for one in Z]
        return None if any(root is None for root in roots) else np.array(roots)
    C = cholesky(Z)
    return None if C is None else _invert_lower(C).mT


def _invert_lower(C: Array) -> Array:
    """NumPy has no triangular inverse; by halves it is a few matrix products."""
    n = C.shape[-1]
    if C.dtype.kind == "O":
        return precise.invert_lower(C)
    if n <= 1:
        return 1 / C
    if C.ndim == 2 and n <= 2 * _SMALL:
        return lapack.dtrtri(C, lower=1)[0]
    X, top, bottom = np.zeros(C.shape), slice(n // 2), slice(n // 2, n)
    X[..., top, top] = _invert_lower(C[..., top, top])
    X[..., bottom, bottom] = _invert_lower(C[..., bottom, bottom])
    X[..., bottom, top] = -X[..., bottom, bottom] @ C[..., bottom, top] @ X[..., top, top]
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
    return np.sqrt(precise.rounded(squared_norm(L.T)))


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
    n, width = L.shape[-2:]
    if width <= n:
        return L
    if L.dtype.kind == "O":
        return _precise_narrow(L) if L.ndim == 2 else np.array([_precise_narrow(one) for one in L])
    if L.ndim == 2 and n <= _SMALL:
        return (lapack.dgeqrf(L.T)[0][:n] * _upper(n)).T
    if L.ndim == 2:  # where L L' is well conditioned its Cholesky factor is as good, and several times faster
        G = L @ L.T
        root = cholesky(G)
        if root is not None and (root.diagonal() ** 2 > _WELL_CONDITIONED * G.diagonal()).all():
            return root
    return np.swapaxes(np.linalg.qr(L.mT, mode="r"), -1, -2)


def _precise_narrow(L: Array) -> Array:
    """With digits to spare, L L' itself is factored."""
    G, root = L @ L.T, precise.lift(np.zeros((len(L), len(L))))
    columns = precise.pivoted_root(G, G.diagonal(), 100 * precise.unit_roundoff(L))[0]
    root[:, : columns.shape[1]] = columns
    return root


def pseudo_root(Z: Array, size: Array) -> tuple[Array, Array]:
    """Y with Y Y' a pseudo-inverse of the part of Z that is positive beyond round-off; and the rest of Z.

    `size` holds, for each diagonal entry, that of the terms which were summed to give it.
    """
    columns, rest = precise.pivoted_root(Z, size, PIVOT_NOISE * precise.unit_roundoff(Z))
    scaled = columns / np.where(size > 0, size, precise.like(1.0, Z))[:, None]
    if precise.is_precise(Z):
        root = inverse_root(columns.T @ scaled)
        assert root is not None
        return scaled @ root @ root.T, rest
    unit = np.sqrt(positive(size))[:, None]
    return np.linalg.pinv(columns / unit).T / unit, rest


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
        self.dropped = float(sigma[rank:].max(initial=0.0))  # the largest singular value taken for zero

    def solve(self, y: Array) -> Array:
        """The shortest v that brings L v nearest to y."""
        return self.V @ (self.U.T @ (y / self.scale) / self.sigma)

    def solve_transposed(self, v: Array) -> Array:
        """A vector p with L' p = v."""
        return self.U @ (self.V.T @ v / self.sigma) / self.scale


def output_factor(C: Array, L: Array) -> Factor:
    """The `Factor` of C L."""
    return Factor(C @ L, np.abs(C) @ row_norms(L))
