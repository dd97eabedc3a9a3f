"""Many infinite-horizon designs at once: structure-preserving doubling on stacks of matrices."""

from functools import partial

import numpy as np

from .._numerics.linalg import TINY, Array, diagonals, identity, symmetric
from .limit import DONE
from .stabilising import SLOW_POLE, SURE_RESIDUAL

# Beyond this many a design has a slow pole, and is handed to the single solver in any case.
_MAX_DOUBLINGS = 16


def designs(A: Array, B: Array, Q: Array, R: Array, N: Array) -> tuple[Array, Array, Array, Array]:
    """K, S and E in dlqr's signs, and which of them passed every check."""
    with np.errstate(all="ignore"):
        X = _solve(R, np.concatenate([B.mT, N.mT], axis=-1))
        n = A.shape[-1]
        F, H = (A - B @ X[..., n:], Q - N @ X[..., n:]) if N.any() else (A, Q)
        S = _limit(F, B @ X[..., :n], H)
        SA, SB = S @ A, S @ B
        Z, C = R + B.mT @ SB, B.mT @ SA + N.mT
        K = _solve(Z, C)
        root = np.sqrt(
            np.abs(diagonals(Q)) + np.abs(diagonals(S)) + (np.abs(A) * (np.abs(S) @ np.abs(A))).sum(axis=1)
        )
        residual = np.abs(Q + A.mT @ SA - C.mT @ K - S) / (root[:, None] * root[:, :, None] + TINY)
        residual = residual.reshape(len(A), -1).max(axis=1)
        sound = (residual < 1) & _definite(Z)
        E = np.linalg.eigvals(np.where(sound[:, None, None], A - B @ K, 0)).astype(complex)
        radius = np.abs(E).max(axis=1)
    # The error is about the residual over 1 - radius^2.
    return (
        K,
        S,
        E,
        sound & (radius < SLOW_POLE) & (residual * (1 - SLOW_POLE) < SURE_RESIDUAL * n * (1 - radius)),
    )


def _limit(*matrices: Array) -> Array:
    """The designs lie along the last axis here, so that each operation runs down them all without a call for each."""
    F, G, H = (np.ascontiguousarray(X.transpose(1, 2, 0)) for X in matrices)
    n, S, pending = len(F), np.full(F.shape, np.nan), np.arange(F.shape[-1])
    times = partial(np.einsum, "ijb,jkb->ikb")
    for doubling in range(_MAX_DOUBLINGS):
        # Gauss and Jordan's elimination, with no pivoting: a design that it harms fails its check.
        rows = np.concatenate([times(G, H) + identity(n)[:, :, None], F, G], axis=1)
        for i in range(n):
            pivot = rows[i, i + 1 :] / rows[i, i]
            rows[:, i + 1 :] -= rows[:, i, None] * pivot
            rows[i, i + 1 :] = pivot
        H = H + times(F.swapaxes(0, 1), times(H, rows[:, n : 2 * n]))
        if doubling >= 2:  # hardly any design is done sooner, and the test has its price
            root = np.sqrt(np.abs(H.diagonal().T))
            going = ((root[:, None] * np.abs(F)).sum(axis=0) > DONE**0.5 * root).any(axis=0)
            S[..., pending[~going]] = H[..., ~going]
            if not going.all():
                pending, F, G, H, rows = (
                    array.compress(going, axis=-1) for array in (pending, F, G, H, rows)
                )
            if not pending.size:
                break
        both = times(F, rows[:, n:])
        F, G = both[:, :n], G + times(both[:, n:], F.swapaxes(0, 1))
    return symmetric(np.ascontiguousarray(S.transpose(2, 0, 1)))


def _solve(Z: Array, C: Array) -> Array:
    """inv(Z) C; NaN for the members that are singular."""
    if Z.shape[-1] == 1:
        return C / Z
    try:
        return np.linalg.solve(Z, C)
    except np.linalg.LinAlgError:
        singular = np.linalg.slogdet(Z)[0] == 0
        X = _solve(np.where(singular[:, None, None], identity(Z.shape[-1]), Z), C)
        X[singular] = np.nan
        return X


def _definite(Z: Array) -> Array:
    """Which are positive definite by a margin that round-off cannot explain."""
    size = diagonals(Z)
    if Z.shape[-1] == 1:
        return size[:, 0] > 0
    scaled = np.nan_to_num(Z / np.sqrt(size[:, None] * size[:, :, None]), posinf=0, neginf=0)
    return (size > 0).all(axis=1) & (np.linalg.eigvalsh(scaled)[:, 0] > DONE)
