"""A concave quadratic on a ball, or less a 2-norm: one root for each centre.

Both add  -mu |C y - centre|^2 / 2  to the quadratic. In coordinates that make both terms diagonal,
the distance is an explicit, falling function of the multiplier mu.
"""

import numpy as np

from .._numerics.linalg import RANK_TOLERANCE, Array, squared_norm
from .._numerics.progress import Progress
from .._problem.region import FEASIBLE
from .interface import Optimum
from .smooth import Smooth


class SecularEquation:
    """With a radius, keeps |C y - centre| within it. With none, subtracts |C y - centre| from the payoff."""

    exact = True

    def __init__(self, smooth: Smooth, C: Array, centre: Array, radius: Array | float | None) -> None:
        self.smooth, self.C, self.centre, self.radius = smooth, C, centre[:, None], radius
        curvature = smooth.curvature
        # A flat direction gets the least curvature that floating point can carry beside the rest.
        whiten = curvature.axes / np.sqrt(np.where(curvature.flat, 1e-14, curvature.values))
        U, sigma, Vt = np.linalg.svd(C @ smooth.L @ whiten)
        rank = int((sigma > RANK_TOLERANCE / 100 * sigma.max(initial=0.0)).sum())
        self.U, self.beyond, self.sigma, self.axes = (
            U[:, :rank],
            U[:, rank:],
            sigma[:rank, None],
            whiten @ Vt.T,
        )

    def solve(self, centres: Array, sizes: Array, progress: Progress) -> Optimum:
        progress.advance(centres.shape[1])
        rank, miss = len(self.sigma), self.C @ centres - self.centre
        z, along, beyond = (
            self.axes.T @ self.smooth.gradient(centres),
            self.U.T @ miss,
            squared_norm(self.beyond.T @ miss),
        )
        mu = self._multiplier(along + self.sigma * z[:rank], beyond)
        z[:rank] = (z[:rank] - mu * self.sigma * along) / (1 + mu * self.sigma**2)
        moves = self.axes @ z
        values = self.smooth.value(centres, moves)
        if self.radius is None:
            values -= np.sqrt(squared_norm(along + self.sigma * z[:rank]) + beyond)
        else:
            slack = FEASIBLE * (self.radius + np.sqrt(squared_norm(sizes)))
            values[np.sqrt(beyond) > self.radius + slack] = -np.inf
        return Optimum.proven(values, moves)

    def _multiplier(self, free: Array, beyond: Array) -> Array:
        """Bisection on log mu, which cannot fail and ends at full precision.

        `free` is the miss at mu = 0 in the directions that can be moved, `beyond` the square of the rest.
        """
        if not self.sigma.size:
            return np.zeros(len(beyond))
        squares = self.sigma**2
        low, high = np.full(len(beyond), 1e-30 / squares.max()), np.full(len(beyond), 1e30 / squares.min())
        for _ in range(62):
            mu = np.sqrt(low) * np.sqrt(high)
            distance = np.sqrt(squared_norm(free / (1 + mu * squares)) + beyond)
            more = mu * distance < 1 if self.radius is None else distance > self.radius
            low, high = np.where(more, mu, low), np.where(more, high, mu)
        return high
