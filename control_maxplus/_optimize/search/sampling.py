"""Where to start climbing: the scale of an objective, and the promising points of a cloud."""

from dataclasses import dataclass, replace

import numpy as np

from ..._numerics.linalg import Array, chunks, squared_norm
from .budget import DENSE, Budget
from .newton import ascend
from .objective import Objective
from .patterns import Cloud, cloud, derivatives, directions, stencil
from .points import Points, join

_BUMPS = 4  # peaks of the function itself that are followed up, for each state
_REMOTE = 1e9  # a function that is greatest this far out has only levelled off
_RISE = 1e-12  # relative: a smaller rise along a ray is round-off


@dataclass(eq=False)
class Outline:
    """What rays from each state's origin show."""

    best: Points
    radius: Array  # within which the maximum is likely to be
    peak_distance: Array  # the distance at which the function itself is greatest; 0 if it grows without end


def outline(objective: Objective, states: Array, budget: Budget) -> Outline:
    """Follow a few rays over 28 decades, so that nothing need be assumed about units."""
    d, rows, origin = objective.d, np.arange(len(states)), objective.origin(states)
    radii = 2.0 ** np.arange(-30, 67, 4 if budget.light else 1)
    rays = directions(d, 2 if d == 1 else (3 if budget.light else 6) * min(d, 4))
    if d > 1:
        rays = np.hstack([rays, _steepest_growth(objective, states[:1]) * [1, -1]])
    offsets = np.hstack([np.zeros((d, 1)), (rays[:, :, None] * radii).reshape(d, -1)])
    values, function_values = objective.survey(origin[:, :, None] + offsets[:, None], states)
    choice = values.argmax(axis=1)
    top, v = values[rows, choice], origin + offsets[:, choice]
    distance = np.sqrt(squared_norm(offsets[:, choice]))

    # Past the last place where a ray climbs again, effort has the upper hand ...
    along = values[:, 1:].reshape(len(states), -1, len(radii))
    rise = np.diff(along, axis=2)
    climbs = (rise > _RISE * np.abs(along[:, :, 1:])).any(axis=1)
    radius = (climbs * radii[1:]).max(axis=1)
    # ... and no point can win whose effort exceeds what the function has to offer.
    offered = function_values[:, 1:].reshape(along.shape).max(axis=1)
    peak_distance = radii[offered.argmax(axis=1)] * (offered[:, -3:].max(axis=1) < offered.max(axis=1))
    if objective.W is None:
        offered = np.where(radii <= 2 * radius[:, None], offered, -np.inf).max(axis=1)
        # Rays seldom cross the very top of a peak, so a share of the peaks' size is added.
        contends = (rise < np.inf) & (along[:, :, 1:] + rise > top[:, None, None])
        offered += 0.2 * np.where(contends, rise, 0).max(axis=(1, 2), initial=0.0)
        radius = np.fmin(
            1.5 * radius, np.sqrt(2 * np.maximum(offered - top, 0)) + np.sqrt(squared_norm(origin))
        )
    radius = np.maximum(radius, 1.5 * distance)
    # Differences over a smaller radius than this would drown in the round-off of the value.
    least = (
        np.where(np.isfinite(top), 0.03 * np.sqrt(np.abs(top)), 0) if objective.regularization is None else 0
    )
    radius = np.maximum(np.where(radius > 0, radius, 1.0), least)
    return Outline(
        Points.rough(states, v, top, np.maximum(distance / 3, radius / 100)),
        radius,
        peak_distance * (peak_distance < _REMOTE),
    )


def _steepest_growth(objective: Objective, state: Array) -> Array:
    """The direction in which a quadratic fitted far out falls least. Rays at random would miss it."""
    d = objective.d
    _, hessian = derivatives(
        objective.around(objective.origin(state), np.array([1e12]), stencil(d)[0], state), d
    )
    return np.linalg.eigh(hessian[:, :, 0])[1][:, -1:] if np.isfinite(hessian).all() else np.eye(d, 1)


@dataclass(eq=False)
class Sample:
    starts: Points
    passed_over: Array  # for each state, the most that a peak which is not among the starts may reach
    featureless: Array  # the function had one value, or no finite one


def sample(
    objective: Objective,
    states: Array,
    centre: Array,
    radius: Array,
    budget: Budget,
    seed: int = 0,
    stretch: Array | None = None,
) -> Sample:
    """Lay a cloud of the given radius around a point of each state, and choose starts from it."""
    pattern = cloud(objective.d, budget.samples(objective.d), seed if objective.d > DENSE else 0)
    if stretch is not None:
        pattern = replace(
            pattern, points=stretch @ pattern.points, spacing=pattern.spacing * np.linalg.norm(stretch, -2)
        )
    rows = max(1, 2**16 // pattern.points.size)
    parts, choose = [], _dense if objective.d <= DENSE else _sparse
    for block in chunks(len(states), rows):
        v = radius[block, None] * pattern.points[:, None]
        v += centre[:, block, None]
        values, function_values = objective.survey(v, states[block])
        featureless = function_values.max(axis=1) == function_values.min(axis=1)
        picks = (_nearest if featureless.all() else choose)(pattern, values, function_values, budget)
        parts.append((picks[0] + block.start, *picks[1:], featureless))
    row, index, value, bump, passed_over, featureless = map(np.concatenate, zip(*parts, strict=True))
    v, step = centre[:, row] + radius[row] * pattern.points[:, index], radius[row] * pattern.spacing[index]
    if bump.any():
        v[:, bump], value[bump] = _climb_function(objective, states[row[bump]], v[:, bump], step[bump])
        step[bump] /= 5
    return Sample(Points.rough(states[row], v, value, step), passed_over, featureless)


def _nearest(pattern: Cloud, values: Array, function_values: Array, budget: Budget) -> tuple[Array, ...]:
    """The highest point alone."""
    count = len(values)
    return (
        np.arange(count),
        values.argmax(axis=1),
        values.max(axis=1),
        np.zeros(count, bool),
        np.full(count, -np.inf),
    )


def _dense(pattern: Cloud, values: Array, function_values: Array, budget: Budget) -> tuple[Array, ...]:
    """The cloud's local maxima of the value, and the function's own most prominent bumps."""
    row, index, rise = _local_maxima(pattern, values)
    inner = pattern.radii[index] <= 1
    hope = values[row, index] + rise * (inner | (not budget.crowded))
    rank, count = _rank(row, hope), budget.starts(len(pattern.points))
    passed_over = np.full(len(values), -np.inf)
    passed_over[row[rank == count]] = hope[rank == count]
    # With this many peaks the cloud is too coarse to say how high any of them is.
    passed_over[np.bincount(row[inner], minlength=len(values)) > 2 * Budget().starts(len(pattern.points))] = (
        np.inf
    )
    row, index, bump = row[rank < count], index[rank < count], np.zeros((rank < count).sum(), bool)
    if not budget.light:
        bump_row, bump_index, rise = _local_maxima(pattern, function_values)
        chosen = (_rank(bump_row, rise / pattern.radii[bump_index] ** 2) < _BUMPS) & (rise > 0)
        row, index = np.concatenate([row, bump_row[chosen]]), np.concatenate([index, bump_index[chosen]])
        bump = np.arange(len(row)) >= len(bump)
    return row, index, values[row, index], bump, passed_over


def _local_maxima(pattern: Cloud, values: Array) -> tuple[Array, Array, Array]:
    """Row and index of each point that no neighbour tops, and how far it stands above them."""
    first, second = pattern.neighbours[:2]
    leads = (values >= values.take(first, axis=1)) & (values >= values.take(second, axis=1))
    row, index = np.divmod(np.flatnonzero(leads & (values > -np.inf)), values.shape[1])
    base = row * values.shape[1]
    drop = values.take(base + index) - values.take(base + pattern.neighbours.take(index, axis=1))
    peak = np.flatnonzero(drop.min(axis=0) >= 0)
    drop = drop.take(peak, axis=1)
    rise = np.where(drop < np.inf, drop, 0).mean(axis=0)
    # Next to -inf nothing is known about the slope, so such a point always has hope.
    return row[peak], index[peak], np.where((drop == np.inf).all(axis=0), np.inf, rise)


def _rank(row: Array, score: Array) -> Array:
    """Each entry's place within its row, best first. Rows must come in order."""
    rank = np.empty(len(row), int)
    rank[np.lexsort((-score, row))] = np.arange(len(row)) - np.searchsorted(row, row)
    return rank


def _sparse(pattern: Cloud, values: Array, function_values: Array, budget: Budget) -> tuple[Array, ...]:
    """The best point of each thin shell. In many dimensions the best overall all lie near the centre."""
    S, count = values.shape
    shells = min(budget.climbers(len(pattern.points)), count)
    width = count // shells
    index = values[:, : shells * width].reshape(S, shells, width).argmax(axis=2) + width * np.arange(shells)
    index = np.hstack([index, function_values.argmax(axis=1)[:, None]])
    row = np.repeat(np.arange(S), shells + 1)
    bump = np.tile(np.arange(shells + 1) == shells, S)
    return row, index.ravel(), values[row, index.ravel()], bump, np.full(S, -np.inf)


def _climb_function(objective: Objective, owner: Array, v: Array, step: Array) -> tuple[Array, Array]:
    """Climb the function alone. From the skirt of a far, narrow peak, the effort leads back to the start."""
    d, rows = objective.d, np.arange(len(owner))
    ring = directions(d, 2 if d == 1 else 8 * d)
    offsets = np.hstack([np.zeros((d, 1)), ring, 0.4 * ring[:, ::-1]])
    for _ in range(4 if d <= 2 else 4 * d):
        trial = v[:, :, None] + step[:, None] * offsets[:, None]
        values, function_values = objective.survey(trial, owner)
        choice = function_values.argmax(axis=1)
        v, step = trial[:, rows, choice], step * np.where((choice > 0) & (choice <= ring.shape[1]), 0.8, 0.4)
    return v, values[rows, choice]


def screen(objective: Objective, starts: Points, scale: Array, budget: Budget) -> Points:
    """Let many starts climb a little, halving the field as they go, and keep the distinct leaders."""
    keep = budget.starts(objective.d)
    for share in (3, 1):
        ascend(objective, starts, scale, 5)
        starts = starts[np.argsort(starts.owner, kind="stable")]
        starts = starts[_rank(starts.owner, starts.value) < 2 * share * keep]
    starts.step = np.minimum(starts.step, scale[starts.owner] / 20)
    return starts.distinct(len(scale), max(4, keep * 8 // max(objective.d, 8)), 0.01 * scale[starts.owner])


def recombine(objective: Objective, peaks: Points, scale: Array, budget: Budget, seed: int) -> Points:
    """The best peak plus differences between others. Where peaks repeat, these land on new ones, as in
    differential evolution (Storn and Price, 1997)."""
    rng, parts, count = np.random.default_rng(seed), [], budget.climbers(objective.d)
    for state in np.unique(peaks.owner):
        own = peaks[peaks.owner == state]
        first, second = rng.integers(len(own), size=(2, 4 * count))
        v = own.v[:, [own.value.argmax()]] + own.v[:, first] - own.v[:, second]
        v = v[:, np.unique(first * len(own) + second, return_index=True)[1]]
        owner = np.full(v.shape[1], state)
        new = Points.rough(owner, v, objective.values(v[:, None], owner[:1])[0], scale[owner] / 50)
        parts.append(new[np.argsort(-new.value)[: count // 4]])
    return join(*parts)
