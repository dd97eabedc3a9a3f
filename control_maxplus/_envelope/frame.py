"""The directions that a global optimisation must cover. In the others only a quadratic is at stake."""

import numpy as np

from .._numerics.linalg import Array, inverse_root, output_factor, positive, row_norms, squared_norm
from .interface import Reach
from .smooth import Curvature, Smooth

# The least curvature that is scaled to 1. Any less, and round-off in it would show in the eighth digit.
DEFINITE = 1e-6


class Frame:
    """v = drift + axes @ w, where the quadratic part is  base + linear_term' w - w' W w / 2.

    Where it is definite, W is the identity (None) and there is no linear term.
    """

    def __init__(self, smooth: Smooth, reach: Reach, seen: Array | None) -> None:
        self.smooth, self.L, rank = smooth, reach.L, reach.L.shape[1]
        factor = None if seen is None else output_factor(seen, reach.L)
        self.axes: Array
        self.axes, null = (np.eye(rank), np.zeros((rank, 0))) if factor is None else (factor.V, factor.null)
        self.W: Array | None = None
        self.solved = np.eye(rank)  # directions of unit curvature, in which the drift is the best move
        if not len(smooth.C):
            return
        W = Curvature(smooth, reach.L).W
        root = _definite_root(null.T @ W @ null)
        self.solved = null[:, :0] if root is None else null @ root
        self.axes = (
            np.eye(rank) if root is None else self.axes - self.solved @ (self.solved.T @ W @ self.axes)
        )
        self.W = self.axes.T @ W @ self.axes
        root = _definite_root(self.W)
        if root is not None:
            self.axes, self.W = self.axes @ root, None
            self.solved = np.hstack([self.solved, self.axes])

    def place(self, centres: Array) -> tuple[Array, Array, Array | None]:
        """The drift, the base and the linear term."""
        if self.smooth.constant:
            return (
                np.zeros((self.L.shape[1], centres.shape[1])),
                self.smooth.constants.repeat(centres.shape[1]),
                None,
            )
        gradient = self.L.T @ self.smooth.at(centres)[1]
        drift = self.solved @ (self.solved.T @ gradient)
        base = self.smooth.at(centres + self.L @ drift)[0] - squared_norm(drift) / 2
        return drift, base, None if self.W is None else self.axes.T @ gradient


def _definite_root(W: Array) -> Array | None:
    root = inverse_root(W)
    return root if root is not None and np.abs(root).max(initial=0.0) < DEFINITE**-0.5 else None


def positions(L: Array, centres: Array) -> Array:
    """The centres in units of the inputs' reach, so that their distances compare with moves.

    A direction that the inputs barely move counts as a third of each state's own reach, and a state
    that they cannot move by its spread in the batch.
    """
    if centres.shape[1] <= 1 or not len(centres):
        return centres
    scale = row_norms(L)
    scale = positive(np.where(scale > 0, scale, np.ptp(centres, axis=1) / 10))[:, None]
    L, spread = L / scale, (centres - centres[:, :1]) / scale
    curvature, axes = np.linalg.eigh(L @ L.T)
    places = axes.T @ spread / np.sqrt(np.maximum(curvature, 0.1))[:, None]
    if len(places) <= 3:
        return places
    # Only the directions in which the batch has any extent count.
    extent, axes = np.linalg.eigh(places @ places.T)
    return axes[:, extent >= DEFINITE**2 * extent[-1]].T @ places
