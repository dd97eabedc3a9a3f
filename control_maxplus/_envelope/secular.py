"""A concave quadratic on an ellipsoid, or less a 2-norm, by the secular equation (Moré and Sorensen, 1983).

Both add  -mu |C y - centre|^2 / 2  to the quadratic. In coordinates that make both terms diagonal,
the distance is an explicit, falling function of the multiplier mu.
"""

import numpy as np

from .._numerics.linalg import EPS, RANK_TOLERANCE, TINY, Array, squared_norm
from .._optimize.qp import OUT_OF_REACH
from .._problem.region import FEASIBLE
from .interface import Batch, Optimum
from .smooth import Curvature, Smooth

# A flat direction gets the least curvature that floating point can carry beside the rest.
_LEAST_CURVATURE = 1e-14
_RANGE = 1e30  # mu is sought this far either side of where it begins to matter


class SecularEquation:
    """With a radius, keeps |C y - centre| within it. With none, subtracts |C y - centre| from the payoff."""

    exact = True

    def __init__(
        self,
        smooth: Smooth,
        curvature: Curvature,
        L: Array,
        C: Array,
        centre: Array,
        radius: Array | float | None,
    ) -> None:
        self.smooth, self.curvature, self.L = smooth, curvature, L
        self.C, self.centre, self.radius = C, centre[:, None], radius
        whiten = curvature.axes / np.sqrt(np.where(curvature.flat, _LEAST_CURVATURE, curvature.values))
        U, sigma, Vt = np.linalg.svd(C @ L @ whiten)
        self.largest = float(np.linalg.norm(np.abs(C) @ np.abs(L @ whiten)))
        rank = int((sigma > RANK_TOLERANCE / 100 * self.largest).sum())
        self.U, self.beyond = U[:, :rank], U[:, rank:]
        self.sigma, self.axes = sigma[:rank, None], whiten @ Vt.T
        self.noise = 4 * EPS * self.largest + sigma[rank:].max(initial=0.0)  # in the singular values

    def solve(self, batch: Batch) -> Optimum:
        batch.progress.advance(len(batch))
        centres, sigma, rank = batch.centres, self.sigma, len(self.sigma)
        miss = self.C @ centres - self.centre
        z = self.axes.T @ (self.L.T @ self.smooth.at(centres)[1])
        along, beyond = self.U.T @ miss, squared_norm(self.beyond.T @ miss)
        free = along + sigma * z[:rank]
        mu = self._multiplier(free, beyond)
        z[:rank] = (z[:rank] - mu * sigma * along) / (1 + mu * sigma**2)
        moves, moved = self.axes @ z, np.sqrt(squared_norm(free / (1 + mu * sigma**2)))
        ends, distance = centres + self.L @ moves, np.sqrt(moved**2 + beyond)
        values = self.smooth.at(ends)[0] - squared_norm(moves) / 2

        # The value moves with the miss by the multiplier; a direction lost in the noise may gain its square.
        force = mu * (
            distance if self.radius is None else np.where(mu < self._range()[1] / 2, distance, moved)
        )
        error_estimate = force * self.noise * (np.sqrt(squared_norm(z)) + force * self.noise)
        error_estimate += self.curvature.error_estimate(squared_norm(moves))
        if self.curvature.flat.any():
            error_estimate += _LEAST_CURVATURE * squared_norm(
                self.curvature.axes[:, self.curvature.flat].T @ moves
            )
        if self.radius is None:
            return Optimum.exact(values - distance, moves, ends, error_estimate)
        excess = (
            np.sqrt(beyond)
            - self.radius
            - FEASIBLE * (self.radius + np.sqrt(squared_norm(np.abs(self.C) @ batch.sizes)))
        )
        values[excess > 0] = -np.inf
        return Optimum.exact(
            values,
            moves,
            ends,
            np.where(excess > 0, np.where(excess > OUT_OF_REACH * self.noise, 0, np.inf), error_estimate),
        )

    def _range(self) -> tuple[float, float]:
        squares = self.sigma**2 if self.sigma.size else np.ones(1)
        return 1 / _RANGE / squares.max(), _RANGE / squares.min()

    def _multiplier(self, free: Array, beyond: Array) -> Array:
        """Sections of log mu, which cannot fail and end at full precision. A few centres take many at once.

        `free` is the miss at mu = 0 in the directions that can be moved, `beyond` the square of the rest.
        """
        if not self.sigma.size:
            return 1 / (np.sqrt(beyond) + TINY) if self.radius is None else np.zeros(len(beyond))
        bits = 6 if free.size <= 64 else 1
        shares, squares = (np.arange(1, 2**bits) / 2**bits)[:, None], self.sigma[:, :, None] ** 2
        least, most = self._range()
        low, span = np.full(len(beyond), least), np.log(most) - np.log(least)
        for _ in range(-(-62 // bits)):
            mu = low * np.exp(span * shares)
            distance = np.sqrt(squared_norm(free[:, None] / (1 + mu * squares)) + beyond)
            more = mu * distance < 1 if self.radius is None else distance > self.radius
            span /= 2**bits
            low = low * np.exp(span * more.sum(axis=0))
        return low * np.exp(span)
