"""Local climbs that only compare values: for ridges, jumps and the edges of -inf regions.

This is CMA-ES, the evolution strategy with covariance matrix adaptation (Hansen and Ostermeier,
Evolutionary Computation 9, 2001), run for many starts at once. All runs draw the same normal
samples, so each update is a matrix product.
"""

import math

import numpy as np

from ..._numerics.linalg import Array, squared_norm
from .objective import Objective
from .points import Points

FAR = 2.0**62  # a climb that gets this far is not coming back
_HUGE = 1e150  # a value whose square is about to overflow
_COLLAPSED = 1e-15  # relative: a distribution this narrow draws the same floats again
_ASTRAY = 30  # a generation this many of its own spreads below the run's best has slid off the peak
_HOPELESS = 300  # a run that is closing in gains no more than this many of its spreads


def runs_away(v: Array, value: Array) -> Array:
    """Whether a point shows the value to have no bound."""
    return (squared_norm(v) >= FAR**2) & (value > 0) | (value >= _HUGE)


def cma_es(objective: Objective, points: Points, scale: Array, top: Array, seed: int = 0) -> None:
    """Move the points to their peaks. A run is dropped once it has no hope of its state's `top` value."""
    d = objective.d
    # A few runs can afford large generations, since a call of the function costs more than its points.
    size = 2 * max(5 * d + 2, 0 if objective.costly else min(256 // max(len(points), 1), 32 * d))
    rows = max(1, 2**20 // (size * d + d * d))
    points.update(lambda part: _run(objective, part, scale, top, size, np.random.default_rng(seed)), rows)


class _Distributions:
    """One normal distribution for each run:  mean + shape @ z."""

    def __init__(self, points: Points, size: int) -> None:
        d, parents = len(points.v), max(3, size // 3)
        weights = np.log(parents + 0.5) - np.log(np.arange(1, parents + 1))
        self.weights = weights / weights.sum()
        self.mass = 1 / (self.weights @ self.weights)  # the effective number of parents
        self.path_rate = (self.mass + 2) / (d + self.mass + 5)
        self.shape_rate = min(0.7, 3 * (self.mass - 1.5 + 1 / self.mass) / ((d + 2) ** 2 + self.mass))
        self.expected = math.sqrt(d) * (1 - 1 / (4 * d) + 1 / (21 * d * d))  # the mean length of z
        self.eye = np.eye(d)
        self.mean = points.v.T.copy()
        self.shape = points.step[:, None, None] * self.eye
        self.path = np.zeros_like(self.mean)

    def draw(self, z: Array) -> Array:
        d, size = z.shape
        trial = (self.shape.transpose(1, 0, 2).reshape(-1, d) @ z).reshape(d, -1, size)
        trial += self.mean.T[:, :, None]
        return trial

    def adapt(self, z: Array, parents: Array, finite: Array) -> None:
        """The rank-mu update, with cumulative step-size adaptation. A parent at -inf stands for the mean."""
        d, rate = len(z), self.path_rate
        chosen = np.zeros((len(parents), z.shape[1]))
        np.put_along_axis(chosen, parents, self.weights * finite, axis=1)
        drift = chosen @ z.T
        spread = chosen @ (z[:, None] * z).reshape(d * d, -1).T if d < 12 else (chosen[:, None] * z) @ z.T
        self.mean += np.einsum("sij,sj->si", self.shape, drift)
        self.path = (1 - rate) * self.path + math.sqrt(rate * (2 - rate) * self.mass) * drift
        growth = rate / (1 + rate) * (np.sqrt(squared_norm(self.path.T)) / self.expected - 1)
        covariance = (1 - self.shape_rate) * self.eye + self.shape_rate * spread.reshape(-1, d, d)
        self.shape = self.shape @ np.linalg.cholesky(covariance)
        self.shape *= np.exp(np.minimum(0.7, growth))[:, None, None]

    @property
    def widths(self) -> Array:
        return np.abs(self.shape).max(axis=(1, 2))

    def restart(self, which: Array, at: Array) -> None:
        gap = np.sqrt(squared_norm(at - self.mean.T))
        self.shape[which] = np.where(gap > 0, gap * 0.3, self.widths / 3)[which, None, None] * self.eye
        self.mean[which] = at.T[which]
        self.path[which] = 0

    def keep(self, which: Array) -> None:
        self.mean, self.shape, self.path = self.mean[which], self.shape[which], self.path[which]


def _generation(objective: Objective, points: Points, active: Array, runs: _Distributions, z: Array) -> Array:
    """Draw, keep any new best point, and adapt. Returns the values of the parents, best first."""
    trial, rows = runs.draw(z), np.arange(len(active))
    values = objective.values(trial, points.owner[active])
    parents = np.argsort(-values, axis=1)[:, : len(runs.weights)]
    ranked = values[rows[:, None], parents]
    better = ranked[:, 0] > points.value[active]
    points.v[:, active[better]] = trial[:, rows[better], parents[better, 0]]
    points.value[active[better]] = ranked[better, 0]
    runs.adapt(z, parents, ranked > -np.inf)
    return ranked


def _run(
    objective: Objective, points: Points, scale: Array, top: Array, size: int, rng: np.random.Generator
) -> None:
    runs, active = _Distributions(points, size), np.arange(len(points))
    patience, earlier = 30 + 10 * objective.d, points.value.copy()
    for generation in range(1, 12 * patience):
        ranked = _generation(objective, points, active, runs, rng.normal(size=(objective.d, size)))
        first, last = ranked[:, 0], ranked[:, -1]
        owner, best, value = points.owner[active], points.v.take(active, axis=1), points.value[active]
        np.maximum.at(top, owner, value)

        # A run that has slid off a narrow peak, or lost every finite point, goes back to its best one.
        small = objective.tolerance(best, value, owner, scale)
        astray = (value - first > _ASTRAY * (first - last) + small) | (first == -np.inf)
        if astray.any():
            runs.restart(astray, best)

        width, distance = runs.widths, np.sqrt(squared_norm(best))
        done = (value - last <= small) | (width < _COLLAPSED * (distance + scale[owner]))
        done |= ~(distance < FAR) | runs_away(best, value)
        # Only a run that is closing in shows, by the spread of its values, how much it has left to gain.
        done |= (width < points.step[active] / 10) & (top[owner] - value > _HOPELESS * (value - last))
        if generation % patience == 0:  # a function with noise in its last digits never shows equal values
            done |= value - earlier[active] <= 10 * small
            earlier[active] = value
        if done.any():
            active = active[~done]
            runs.keep(~done)
        if not active.size:
            return
    points.stalled[active] = True
