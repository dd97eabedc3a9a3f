"""Many infinite-horizon designs at once: structure-preserving doubling on stacks of matrices."""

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


def _limit(F: Array, G: Array, H: Array) -> Array:
    S, pending, eye = np.full(F.shape, np.nan), np.arange(len(F)), identity(F.shape[-1])
    for doubling in range(_MAX_DOUBLINGS):
        X = _solve(eye + G @ H, None)
        XF, Ft = X @ F, np.ascontiguousarray(F.mT)
        H = H + Ft @ (H @ XF)
        if doubling >= 2:  # hardly any design is done sooner, and the test has its price
            root = np.sqrt(np.abs(diagonals(H)))
            going = (root[:, None] @ np.abs(F) > DONE**0.5 * root[:, None]).any(axis=(1, 2))
            S[pending[~going]] = H[~going]
            if not going.all():
                pending, F, Ft, G, H, X, XF = (array[going] for array in (pending, F, Ft, G, H, X, XF))
            if not pending.size:
                break
        F, G = F @ XF, G + F @ (X @ G) @ Ft
    return symmetric(S)


def _solve(Z: Array, C: Array | None) -> Array:
    """inv(Z) C, or inv(Z); NaN for the members that are singular."""
    if Z.shape[-1] == 1:
        return (1.0 if C is None else C) / Z
    try:
        return np.linalg.inv(Z) if C is None else np.linalg.solve(Z, C)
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
