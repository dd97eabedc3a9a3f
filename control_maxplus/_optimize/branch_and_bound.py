"""A proof of the global maximum of an objective whose function is a graph, by interval branch and bound."""

from dataclasses import dataclass

import numpy as np

from .._expression.graph import Graph
from .._expression.intervals import TWO_SIDED
from .._numerics.linalg import TINY, Array, chunks, squared_norm
from .._problem.region import Region
from .boxes import Boxes
from .relaxation import BoxBounds, Relaxation
from .search.cma_es import FAR, runs_away
from .search.objective import Objective
from .search.points import Points

# The gap that a proof closes, relative to max(1, |value|). Costs are twice our values, and are promised 1e-6.
GAP = 4e-7
_BOXES = 400_000  # bounded for each problem, at an effort of 1: about a second for a small graph
_LARGE_GRAPH = 60  # nodes. A larger graph gets fewer boxes, so that a proof takes no longer to fail
_ROUND = 320  # boxes that a round can bound for little more than NumPy's overhead
_NUMBERS = 2**22  # held at once, in the queue and again in a round: 32 MB
_EASY = 1200  # boxes. A problem that needs more is worth bounds that cost three times as much
_FINEST = 10  # times the root of the gap: a box this small at a smooth peak is about to close
_GOLDEN = 0.381966  # a share of a box that no round number falls on
_NEARBY = 1e-9  # relative: clear of the round-off about a point, and too close to change a value
_STATES = 512  # proved together
_SMALLEST_GAP = 1e-15  # for a problem whose values are all zero


@dataclass(eq=False)
class Proof:
    best: Points  # for the problems that have a finite point
    upper_bounds: Array  # for each problem asked for


def allowed_gap(totals: Array) -> Array:
    return GAP * np.maximum(1.0, np.where(np.isfinite(totals), np.abs(totals), 1.0))


class BranchAndBound:
    """`base` is what is added to each problem's maximum before the gap is judged against it."""

    def __init__(
        self, graph: Graph, region: Region, objective: Objective, base: Array, effort: float
    ) -> None:
        self.objective, self.base, self.model = objective, base, Relaxation(graph, region, objective)
        nodes, d = len(self.model.graph.nodes), objective.d
        rows = len(self.model.faces) + (0 if objective.cuts is None else len(objective.cuts.offsets))
        self.budget = effort * _BOXES * min(1.0, _LARGE_GRAPH / (nodes + rows))
        self.round = max(64, min(2**14, _NUMBERS // ((2 * d + 5) * (nodes + 2 * rows))))
        self.kinked = any(node[0] in TWO_SIDED for node in self.model.graph.nodes)
        self.gap = 0.0  # an absolute gap that will do, where the caller has one

    def prove(self, states: Array, known: Points | None = None) -> Proof:
        """`known` holds points to beat."""
        objective, count = self.objective, self.objective.centres.shape[1]
        self.moves = objective.origin(np.arange(count)).copy()
        self.values, self.steps = np.full(count, -np.inf), np.ones(count)
        self.values[states] = objective.values(self.moves[:, states, None], states)[:, 0]
        if known is not None:
            known = known.best(count)
            known = known[known.value > self.values[known.owner]]
            self.values[known.owner], self.moves[:, known.owner] = known.value, known.v
        self.upper_bounds, self.spent = np.full(count, -np.inf), np.zeros(count)
        for block in chunks(len(states), _STATES):
            self._exhaust(self._domain(states[block]))
        values = self.values[states]
        steps = np.minimum(self.steps[states], 10 * np.sqrt(self._tolerance(states)))
        return Proof(
            Points.rough(states, self.moves[:, states], values, steps),
            np.maximum(self.upper_bounds[states], values),
        )

    def _domain(self, states: Array) -> Boxes:
        """Out to the effort beyond which a gain counts as unbounded."""
        model = self.model
        centres = np.clip(model.centres[:, states], model.low[:, states], model.high[:, states])
        reach = 4 * FAR * model.scales[:, None]
        low, high = (
            np.maximum(model.low[:, states], centres - reach),
            np.minimum(model.high[:, states], centres + reach),
        )
        return Boxes(
            states, low, np.maximum(high, low), np.full(len(states), np.inf), np.full(low.shape, np.inf)
        )

    def _tolerance(self, owner: Array) -> Array:
        """Tighter than promised where the values are small, for as long as that is cheap."""
        values = self.values[owner]
        promised = allowed_gap(values + self.base[owner])
        own = GAP * (np.abs(values) + squared_norm(self.moves.take(owner, axis=1))) + _SMALLEST_GAP
        return np.maximum(
            np.where(self.spent[owner] < self.budget / 50, np.minimum(promised, own), promised), self.gap
        )

    def _exhaust(self, queue: Boxes) -> None:
        states, capacity = queue.owner, _NUMBERS // (3 * self.objective.d + 2)
        bar = np.zeros(len(self.values))
        while len(queue):
            self.objective.progress.advance()
            waiting = None
            if 2 * len(queue) > self.round:  # the most promising go first
                order = np.argsort(self.values[queue.owner] - queue.upper_bound)
                self._close(queue, order[capacity:])
                queue, waiting = queue[order[: self.round // 2]], queue[order[self.round // 2 : capacity]]
            queue = self._bounded(self._branch(queue))
            if waiting is not None:
                queue += waiting
            values = self.values[states]
            stopped = (self.spent[states] > self.budget) | runs_away(self.moves.take(states, axis=1), values)
            bar[states] = np.where(stopped, np.inf, values + self._tolerance(states))
            live = (queue.upper_bound > bar[queue.owner]) & (queue.gain.max(axis=0) != 0)
            self._close(queue, np.flatnonzero(~live))
            queue = queue[np.flatnonzero(live)]

    def _close(self, boxes: Boxes, which: Array) -> None:
        """However a box leaves the queue, its ceiling stays on record."""
        np.maximum.at(self.upper_bounds, boxes.owner[which], boxes.upper_bound[which])

    def _branch(self, boxes: Boxes) -> Boxes:
        """A few boxes are cut many ways at once, since a round costs the same."""
        model, d = self.model, self.objective.d
        children = min(_ROUND, self.round) / len(boxes)
        cuts = max(1, min(d, int(np.log2(max(children, 1)))))
        parts = min(64, max(2, int(children ** (1 / cuts))))
        graded = parts > 4 and self.spent[boxes.owner[0]] > 0
        for _ in range(cuts):
            gain = boxes.gain
            if not gain.max() < np.inf:  # no slope to go by: take the longest side, counted in doublings
                centres, scales = model.centres.take(boxes.owner, axis=1), model.scales[:, None]
                lengths = np.arcsinh((boxes.high - centres) / scales) - np.arcsinh(
                    (boxes.low - centres) / scales
                )
                gain = np.where(gain.max(axis=0) < np.inf, gain, lengths)
            focus = self._focus(boxes.owner) if graded else None
            boxes = boxes.split(parts, model.centres, model.scales, gain.argmax(axis=0), focus)
        return boxes

    def _focus(self, owner: Array) -> tuple[Array, Array]:
        """A box closes once it is small beside its distance from the best point, so cuts are graded from there."""
        best = self.model.centres.take(owner, axis=1) + self.model.forward @ self.moves.take(owner, axis=1)
        return best, _FINEST * np.sqrt(allowed_gap(self.values[owner]))

    def _bounded(self, boxes: Boxes) -> Boxes:
        bounds = self.model.bound(boxes)
        middle = (boxes.low + boxes.high) / 2
        splittable = (boxes.low < middle) & (middle < boxes.high)
        if self.kinked and (self.spent[boxes.owner].max() > _EASY or not splittable.all()):
            self._take_sides(boxes, bounds)
        boxes.upper_bound = bounds.upper_bound
        boxes.gain = np.where(splittable, bounds.gain, 0.0)
        self.spent += np.bincount(boxes.owner, minlength=len(self.spent))
        values = np.concatenate([self.model.values(bounds.points, boxes.owner), bounds.middles])
        self._try(np.concatenate([bounds.points, middle], axis=1), values, boxes)
        return boxes

    def _take_sides(self, boxes: Boxes, bounds: BoxBounds) -> None:
        """Bound each side of a kink or a jump by itself. A slanted one then costs no more boxes than a smooth peak."""
        above, below = (self.model.bound(boxes, side) for side in (1, -1))
        upper_bound = np.maximum(above.upper_bound, below.upper_bound)
        gain = np.where(above.upper_bound > below.upper_bound, above.gain, below.gain)
        bounds.gain = np.where((upper_bound < bounds.upper_bound) & (gain.max(axis=0) > 0), gain, bounds.gain)
        bounds.upper_bound = np.minimum(bounds.upper_bound, upper_bound)
        z = np.concatenate([above.points, below.points], axis=1)
        self._try(z, self.model.values(z, np.tile(boxes.owner, 2)), boxes)
        self.spent += 2 * np.bincount(boxes.owner, minlength=len(self.spent))

    def _try(self, z: Array, values: Array, boxes: Boxes) -> None:
        """Two points of each box: keep any that is the best so far."""
        model, owner = self.model, np.concatenate([boxes.owner, boxes.owner])
        # The objective tells overflow from a function that is undefined or infinite.
        if not values.max() < np.inf:
            odd = np.flatnonzero(~(values < np.inf))
            asked = odd[:: len(odd) // 8 + 1]
            values[odd] = -np.inf
            # A lone NaN, as of sin(x) / x, is no fault: ask at a point of the box that is nothing special.
            lone = asked[np.isnan(self.model.values(z[:, asked], owner[asked]))]
            widths = np.maximum(boxes.high - boxes.low, _NEARBY * np.abs(boxes.low) + TINY**0.25)
            z[:, lone] = (boxes.low + _GOLDEN * widths)[:, lone % len(boxes)]
            values[asked] = self.objective.values(
                model.moves(z[:, asked], owner[asked])[:, :, None], owner[asked]
            )[:, 0]
        better = np.flatnonzero(values > self.values[owner])
        if better.size:
            np.maximum.at(self.values, owner[better], values[better])
            better = better[values[better] == self.values[owner[better]]]
            box, owner = better % len(boxes), owner[better]
            self.moves[:, owner] = model.moves(z[:, better], owner)
            self.steps[owner] = np.sqrt(squared_norm(model.back @ (boxes.high[:, box] - boxes.low[:, box])))
