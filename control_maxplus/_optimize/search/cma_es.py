"""Local climbs that only compare values: for ridges, jumps and the edges of -inf regions.

This is the evolution strategy with covariance matrix adaptation of Hansen and Ostermeier, run for
many starts at once. All runs draw the same normal samples, so each update is a matrix product.
"""

import math

import numpy as np

from ..._numerics.linalg import Array, squared_norm
from .objective import Objective
from .points import Points

FAR = 2.0**62  # a climb that gets this far is not coming back


def runs_away(v: Array, value: Array) -> Array:
    """Whether a point shows the value to have no bound."""
    return (squared_norm(v) >= FAR**2) & (value > 0) | (value >= 1e150)


def cma_es(objective: Objective, points: Points, scale: Array, top: Array, seed: int = 0) -> None:
    """Move the points to their peaks. A run is dropped once it has no hope of its state's `top` value."""
    d = objective.d
    # A few runs can afford large generations, since a call of the function costs more than its points.
    size = 2 * max(5 * d + 2, 0 if objective.costly else min(256 // max(len(points), 1), 32 * d))
    rows = max(1, 2**20 // (size * d + d * d))
    points.update(lambda part: _run(objective, part, scale, top, size, np.random.default_rng(seed)), rows)


def _run(
    objective: Objective, points: Points, scale: Array, top: Array, size: int, rng: np.random.Generator
) -> None:
    d, parents = objective.d, max(3, size // 3)
    weights = np.log(parents + 0.5) - np.log(np.arange(1, parents + 1))
    weights /= weights.sum()
    mass = 1 / (weights @ weights)
    path_rate = (mass + 2) / (d + mass + 5)
    shape_rate = min(0.7, 3 * (mass - 1.5 + 1 / mass) / ((d + 2) ** 2 + mass))
    expected = math.sqrt(d) * (1 - 1 / (4 * d) + 1 / (21 * d * d))

    active, mean = np.arange(len(points)), points.v.T.copy()
    shape, path, eye = points.step[:, None, None] * np.eye(d), np.zeros((len(points), d)), np.eye(d)
    patience, earlier = 30 + 10 * d, points.value.copy()
    for generation in range(1, 12 * patience):
        owner, rows = points.owner[active], np.arange(len(active))
        z = rng.normal(size=(d, size))
        trial = (shape.transpose(1, 0, 2).reshape(-1, d) @ z).reshape(d, -1, size)
        trial += mean.T[:, :, None]
        values = objective.values(trial, owner)
        order = np.argsort(-values, axis=1)[:, :parents]
        ranked = values[rows[:, None], order]

        better = ranked[:, 0] > points.value[active]
        points.v[:, active[better]] = trial[:, rows[better], order[better, 0]]
        points.value[active[better]] = ranked[better, 0]
        best, value = points.v.take(active, axis=1), points.value[active]
        np.maximum.at(top, owner, value)

        # A parent at -inf stands for the mean itself, which draws the cloud in.
        chosen = np.zeros_like(values)
        chosen[rows[:, None], order] = weights * (ranked > -np.inf)
        drift = chosen @ z.T
        spread = chosen @ (z[:, None] * z).reshape(d * d, -1).T if d < 12 else (chosen[:, None] * z) @ z.T
        mean += np.einsum("sij,sj->si", shape, drift)
        path = (1 - path_rate) * path + math.sqrt(path_rate * (2 - path_rate) * mass) * drift
        stretch = np.exp(
            np.minimum(0.7, path_rate / (1 + path_rate) * (np.sqrt(squared_norm(path.T)) / expected - 1))
        )
        shape = shape @ np.linalg.cholesky((1 - shape_rate) * eye + shape_rate * spread.reshape(-1, d, d))
        shape *= stretch[:, None, None]

        # A run that has slid off a narrow peak, or lost every finite point, goes back to its best one.
        variation, small = ranked[:, 0] - ranked[:, -1], objective.tolerance(best, value, owner, scale)
        astray = (value - ranked[:, 0] > 30 * variation + small) | (ranked[:, 0] == -np.inf)
        if astray.any():
            gap = np.sqrt(squared_norm(best - mean.T))[astray]
            shape[astray] = (
                np.where(gap > 0, gap * 0.3, np.abs(shape[astray]).max(axis=(1, 2)) / 3)[:, None, None] * eye
            )
            mean[astray], path[astray] = best.T[astray], 0

        width, distance = np.abs(shape).max(axis=(1, 2)), np.sqrt(squared_norm(best))
        done = (value - ranked[:, -1] <= small) | (width < 1e-15 * (distance + scale[owner]))
        done |= ~(distance < FAR) | runs_away(best, value)
        # Only a run that is closing in shows, by the spread of its values, how much it has left to gain.
        done |= (width < points.step[active] / 10) & (top[owner] - value > 300 * (value - ranked[:, -1]))
        if generation % patience == 0:  # a function with noise in its last digits never shows equal values
            done |= value - earlier[active] <= 10 * small
            earlier[active] = value
        if done.any():
            active, mean, shape, path = (array[~done] for array in (active, mean, shape, path))
        if not active.size:
            return
    points.stalled[active] = True
