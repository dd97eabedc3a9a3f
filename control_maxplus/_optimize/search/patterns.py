"""Fixed sets of points, made once and then moved and scaled for each state."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ..._numerics.linalg import Array, squared_norm
from .budget import DENSE

_GOLDEN = (5**0.5 - 1) / 2
_PLASTIC = 1.324717957244746  # the golden ratio's counterpart for even spacing in two coordinates


@lru_cache(maxsize=32)
def directions(d: int, count: int, seed: int = 0) -> Array:
    """Unit vectors, spread evenly in up to three dimensions and at random beyond."""
    index = np.arange(count) + 0.37 * (seed + 1)
    if d == 1:
        return (-1.0) ** np.arange(count)[None]
    if d == 2:
        angle = 2 * np.pi * _GOLDEN * index
        return np.array([np.cos(angle), np.sin(angle)])
    if d == 3:
        angle, z = 2 * np.pi * index / _PLASTIC, 2 * (index / _PLASTIC**2 % 1) - 1
        return np.array([np.sqrt(1 - z**2) * np.cos(angle), np.sqrt(1 - z**2) * np.sin(angle), z])
    points = np.random.default_rng(seed).normal(size=(d, count))
    return points / np.sqrt(squared_norm(points))


@dataclass(frozen=True, eq=False)
class Cloud:
    points: Array  # (d, count), in order of radius
    radii: Array
    spacing: Array  # the distance from each point to its neighbours
    neighbours: Array  # (k, count); empty beyond DENSE dimensions


@lru_cache(maxsize=8)
def cloud(d: int, count: int, seed: int = 0) -> Cloud:
    """Half the points fill the unit ball. The rest go in to 0.01 and out to 30, evenly in log radius."""
    share, power = (np.arange(count) + 0.5) / count, min(d, DENSE)
    radii = np.exp(np.interp(share, [0, 0.08, 0.55, 1], np.log([0.01, 0.15, 1, 30])))
    ball = (share > 0.08) & (share < 0.55)
    radii[ball] = np.interp(share[ball], [0.08, 0.55], [0.15**power, 1]) ** (1 / power)
    points = radii * directions(d, count, seed)
    if d > DENSE:
        return Cloud(points, radii, radii / 4, np.zeros((0, count), int))
    if d == 1:  # the next point on either side
        order, neighbours = np.argsort(points[0]), np.empty((2, count), int)
        neighbours[:, order] = [np.r_[order[1], order[:-1]], np.r_[order[1:], order[-2]]]
        return Cloud(points, radii, np.abs(points[0][neighbours] - points).max(axis=0), neighbours)
    from scipy.spatial import cKDTree

    distance, index = cKDTree(points.T).query(points.T, 3 * d + 1)
    return Cloud(points, radii, distance[:, 1:].mean(axis=1), np.ascontiguousarray(index[:, 1:].T))


@lru_cache(maxsize=4)
def stencil(d: int) -> tuple[Array, Array, Array]:
    """Offsets 0, e_i, -e_i and e_i + e_j for i < j, with those i and j."""
    eye, (i, j) = np.eye(d), np.triu_indices(d, 1)
    return np.hstack([np.zeros((d, 1)), eye, -eye, eye[:, i] + eye[:, j]]), i, j


def derivatives(values: Array, d: int) -> tuple[Array, Array]:
    """The gradient (d, S) and Hessian (d, d, S) from values (S, k) on the stencil, for a step of one."""
    _, i, j = stencil(d)
    rise = values.T[1:] - values.T[0]
    ahead, behind = rise[:d], rise[d : 2 * d]
    hessian = np.empty((d, d, len(values)))
    hessian[i, j] = hessian[j, i] = rise[2 * d :] - ahead[i] - ahead[j]
    hessian.reshape(d * d, -1)[:: d + 1] = ahead + behind
    return (ahead - behind) / 2, hessian
