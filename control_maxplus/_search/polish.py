"""From starting points to the tops of their peaks."""

import numpy as np

from .._linalg import Array, squared_norm
from .evolution import evolve, runs_away
from .landscape import Landscape
from .newton import newton
from .patterns import directions
from .peaks import Points, join

KEPT = 6  # peaks remembered for each state


def polish(land: Landscape, starts: Points, scale: Array, top: Array, rough: int) -> Points:
    """Newton's method from every start, then evolution from each state's best `rough` that it left.

    `top` holds the best height known for each state, and is updated.
    """
    starts.update(lambda part: newton(land, part, scale), max(16, 2**16 // land.d**2))
    np.maximum.at(top, starts.owner, starts.height)
    if starts.smooth.all():
        return starts
    rest = starts[~starts.smooth]
    rest = rest.distinct(len(scale), rough, np.minimum(3 * rest.step, 0.005 * scale[rest.owner]))
    rest.step = rest.step / 2
    evolve(land, rest, scale, top)
    return join(starts[starts.smooth], rest)


def shortlist(peaks: Points, scale: Array, keep: int = KEPT) -> Points:
    return peaks.distinct(len(scale), keep, 1e-3 * scale[peaks.owner])


def confirm(land: Landscape, best: Points, scale: Array) -> None:
    """Restart evolution until it gains nothing: along a sharp ridge it can stop short of the top."""
    which = np.flatnonzero(~best.smooth & ~runs_away(best.v, best.height))
    for restart in range(1, 8):
        if not which.size:
            return
        again = best[which]
        again.step, again.stalled[:] = 1e-3 * scale[again.owner], False
        evolve(land, again, scale, np.full(len(scale), -np.inf), seed=restart)
        gained = again.height - best.height[which] > land.margin(again, scale)
        again.stalled = gained
        best[which] = again
        which = which[gained]


def step_back(land: Landscape, best: Points, scale: Array) -> None:
    """Move a point on the brink of a jump slightly inward, so that its inputs survive round-off."""
    which = np.flatnonzero(~best.smooth)
    if not which.size:
        return
    v, owner, height = best.v[:, which], best.owner[which], best.height[which]
    size = np.sqrt(squared_norm(v)) + 1e-2 * scale[owner]
    offsets = directions(land.d, 2 if land.d == 1 else 24 * land.d)
    # A corner that is square in the states can be a sliver in v, so directions are spread evenly in both.
    skewed = land.factor.V @ (offsets / land.factor.sigma) if land.factor.rank == land.d else offsets
    offsets = np.hstack([offsets, skewed / np.sqrt(squared_norm(skewed))])
    floor = height - 2e-7 * (size**2 + scale[owner] ** 2) - land.tolerance(v, height, owner, scale)
    level = land.around(v, 2e-9 * size, offsets, owner) >= floor[:, None]
    inward = offsets @ level.T
    v = v + 2e-9 * size * inward / (np.sqrt(squared_norm(inward)) + 1e-300)
    height = land.heights(v[:, :, None], owner)[:, 0]
    moved = ~level.all(axis=1) & (height >= floor)
    best.v[:, which[moved]], best.height[which[moved]] = v[:, moved], height[moved]
