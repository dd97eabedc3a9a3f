"""The search's one entry: the best point of each state, and what to make of it."""

import numpy as np

from ..._numerics.linalg import Array, squared_norm
from .budget import Budget
from .cma_es import FAR, runs_away
from .multistart import Multistart
from .objective import Objective
from .patterns import directions
from .points import Points
from .polish import step_back
from .warm_starts import WarmStarts


def maximize(objective: Objective, budget: Budget) -> tuple[Array, Array, Array]:
    """Each state's greatest height, the v that attains it, and whether the search is in doubt.

    The height is inf where it grows without bound, and -inf, in doubt, where no finite point was found.
    """
    count = objective.centres.shape[1]
    moves, start = objective.attained(objective.origin(np.arange(count)), np.arange(count))
    if objective.d == 0:
        objective.progress.advance(count)
        return start, moves, np.zeros(count, bool)
    with np.errstate(all="ignore"):
        search = Multistart(objective)
        best = WarmStarts(search, budget).solve().best(count)
        unbounded = _unbounded(objective, best, start[best.owner])
        heights, doubt = np.full(count, -np.inf), np.ones(count, bool)
        heights[best.owner[unbounded]], doubt[best.owner] = (
            np.inf,
            best.stalled | search.unsettled[best.owner],
        )

        doubt[best.owner[unbounded]] = False

        best = best[~unbounded]
        step_back(objective, best, search.scale)
        if len(best):
            moves[:, best.owner], heights[best.owner] = objective.attained(best.v, best.owner)
        if objective.lost:  # overflow was taken for -inf, so it must not be what stopped a climb
            edge = best[~best.smooth]
            for offset in directions(objective.d, 4 * objective.d).T if len(edge) else ():
                nearby = edge.v + 1e-6 * search.scale[edge.owner] * offset[:, None]
                heights[edge.owner[objective.attained(nearby, edge.owner)[1] == np.inf]] = np.inf
    return heights, moves, doubt


def _unbounded(objective: Objective, best: Points, start: Array) -> Array:
    length, height = squared_norm(best.v), best.height
    unbounded = runs_away(best.v, height)
    if objective.regularization is None:  # a gain that only the surcharge on effort has brought to a stop
        unbounded |= (height > start) & (length > 1e10 * (np.abs(height) + np.abs(start)) + 1e6)
    # A climb along a narrow ridge may tire long before it is far out.
    tired = np.flatnonzero(~best.smooth & ~unbounded & (length > 0))
    if tired.size:
        far = objective.heights(
            (best.v[:, tired] * FAR / np.sqrt(length[tired]))[:, :, None], best.owner[tired]
        )
        unbounded[tired] = far[:, 0] > 10 * np.abs(height[tired]) + 1e6
    return unbounded
