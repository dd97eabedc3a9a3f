"""The one entry to global optimisation: by proof where there is a graph, and by search where there is none."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from .._numerics.linalg import Array, squared_norm
from .branch_and_bound import BranchAndBound, allowed_gap
from .search.budget import DENSE, Budget
from .search.cma_es import FAR, runs_away
from .search.multistart import Multistart
from .search.objective import SURCHARGE, Objective
from .search.patterns import directions
from .search.points import Points, join
from .search.polish import confirm, polish, step_back
from .search.warm_starts import WarmStarts

# All these constants are heuristics.
# A batch of up to this many states is proven whole. In a larger one, only those that are searched in full are.
FEW = 64
# Overflow is looked for at this share of a state's scale from its best point, in this many directions per dimension.
# A climb that an edge has stopped ends closer to it than that. A larger share would blame overflow that is far away.
_BRINK = 1e-6
_BRINK_DIRECTIONS = 4
# A proof casts no rays, so the scale for polishing is guessed: the best move's length plus this many of its steps,
_STEPS_IN_SCALE = 30
# and at least this share of sqrt(|value|), about the move whose effort equals the value. Neither affects a bound.
_LEAST_SCALE = 0.03
# The rest test for unboundedness. A linear gain g |v| against the surcharge alone peaks where the
# value is SURCHARGE |v|^2 / 2. This factor leaves a margin over that: a larger one would catch finite peaks.
_SURCHARGE_FACTOR = 100
_LEAST_VALUE = 1e-4  # This keeps a short move from counting where all the values are near zero.
# Far out along a ray, the objective must exceed this multiple of the best value by this much.
_FAR_FACTOR = 10
_FAR_GAIN = 1e6


@dataclass(eq=False)
class Maxima:
    """For each state. A value is inf where it has no bound, and -inf where no finite point was found."""

    values: Array
    v: Array
    upper_bounds: Array  # inf where nothing is proven
    unsettled: Array  # a search saw signs that it had not found the best
    tried: Array  # a proof was attempted


def maximize(
    objective: Objective, budget: Budget, prover: BranchAndBound | None = None, bounds: bool = False
) -> Maxima:
    """Return the global maximum of the objective for each state of its batch.

    Without a `prover` all are searched. With one, a small batch in few dimensions is proven outright.
    In a large batch, proofs supply starting points for the states that are searched in full.
    With `bounds`, every state gets a proof, and its point need only be as good as the proof.
    """
    count = objective.centres.shape[1]
    everyone = np.arange(count)
    v, start = objective.attained(objective.origin(everyone), everyone)
    tried = np.zeros(count, bool)
    if objective.d == 0:
        objective.progress.advance(count)
        return Maxima(start, v, start.copy(), unsettled=np.zeros(count, bool), tried=tried)
    maxima = Maxima(
        np.full(count, -np.inf), v, np.full(count, np.inf), unsettled=np.ones(count, bool), tried=tried
    )
    with np.errstate(all="ignore"):
        search = Multistart(objective)
        if prover is not None and (bounds or (count <= FEW and objective.d <= DENSE)):
            best = _proven(search, prover, budget, maxima, polished=not bounds)
        else:
            hints = None
            if prover is not None and objective.d <= DENSE:
                hints = partial(_prove, prover, maxima)
            best = WarmStarts(search, budget, hints).solve().best(count)
        _record(search, best, start, maxima)
    maxima.upper_bounds = np.maximum(maxima.upper_bounds, maxima.values)
    return maxima


def _prove(prover: BranchAndBound, maxima: Maxima, states: Array, known: Points | None = None) -> Points:
    """Prove these states, write their upper bounds into `maxima`, and return their best points."""
    proof = prover.prove(states, known)
    maxima.upper_bounds[states] = proof.upper_bounds
    maxima.tried[states] = True
    return proof.best


def _proven(
    search: Multistart, prover: BranchAndBound, budget: Budget, maxima: Maxima, polished: bool
) -> Points:
    """Return the best point of each state, by a proof of them all.

    A search helps before the proof if there are many dimensions, and after it where it did not close.
    If `polished`, each point is then climbed to its peak, since the proof stops within its gap.
    """
    objective = search.objective
    count = len(search.top)
    known = WarmStarts(search, budget).solve() if objective.d > DENSE else None
    best = _prove(prover, maxima, np.arange(count), known)
    if known is None:
        objective.progress.advance(count)
        size = np.sqrt(squared_norm(best.v)) + _STEPS_IN_SCALE * best.step
        least_size = _LEAST_SCALE * np.sqrt(np.abs(best.value))
        search.scale[best.owner] = np.maximum(size, least_size)
        values = best.top(count)
        tolerance = np.maximum(allowed_gap(values + prover.base), prover.gap)
        # The gap is NaN where value and bound are both -inf, and such a proof is finished too.
        finished = ~(maxima.upper_bounds - values > tolerance)
        finished[best.owner[runs_away(best.v, best.value)]] = True
        if not finished.all():
            known = search.explore(np.flatnonzero(~finished), budget)
    if polished:
        far = runs_away(best.v, best.value)
        peaks = polish(objective, best[~far], search.scale, search.top, rough=1)
        best = join(best[far], peaks)
        confirm(objective, best, search.scale)
    else:
        best.smooth[:] = True
    return best if known is None else join(best, known).best(count)


def _record(search: Multistart, best: Points, start: Array, maxima: Maxima) -> None:
    """Write the best points into `maxima`, with the value inf where the objective is unbounded.

    `start` holds the value at each state's starting point.
    """
    objective = search.objective
    unbounded = _unbounded(objective, best, start[best.owner])
    maxima.values[best.owner[unbounded]] = np.inf
    maxima.unsettled[best.owner] = (best.stalled | search.unsettled[best.owner]) & ~unbounded
    best = best[~unbounded]
    step_back(objective, best, search.scale)
    if len(best):
        maxima.v[:, best.owner], maxima.values[best.owner] = objective.attained(best.v, best.owner)
    # Overflow was taken for -inf, so it must not be what stopped a climb.
    if objective.lost and len(edge := best[~best.smooth]):
        for offset in directions(objective.d, _BRINK_DIRECTIONS * objective.d).T:
            nearby = edge.v + _BRINK * search.scale[edge.owner] * offset[:, None]
            _, values = objective.attained(nearby, edge.owner)
            maxima.values[edge.owner[values == np.inf]] = np.inf


def _unbounded(objective: Objective, best: Points, start: Array) -> Array:
    """Return which of the points suggest that their objective has no upper bound.

    This is a heuristic. A point counts if it has run away, if only the search's surcharge on effort can
    have stopped it, or if it is no smooth peak and the objective is far higher far out along its ray.
    """
    squared_length = squared_norm(best.v)
    value = best.value
    unbounded = runs_away(best.v, value)
    if objective.regularization is None:  # a gain that only the surcharge on effort has brought to a stop
        size = np.abs(value) + np.abs(start) + _LEAST_VALUE
        unbounded |= (value > start) & (_SURCHARGE_FACTOR * SURCHARGE * squared_length > size)
    # A climb along a narrow ridge may stall long before it is far out.
    rough = np.flatnonzero(~best.smooth & ~unbounded & (squared_length > 0))
    if rough.size:
        far_moves = best.v[:, rough] * FAR / np.sqrt(squared_length[rough])
        far = objective.values(far_moves[:, :, None], best.owner[rough])
        unbounded[rough] = far[:, 0] > _FAR_FACTOR * np.abs(value[rough]) + _FAR_GAIN
    return unbounded
