"""Many states at once: search a few in full, and start the rest from their neighbours' peaks."""

from collections.abc import Callable

import numpy as np

from ..._numerics.linalg import Array, chunks, squared_norm
from .budget import DENSE, LIGHT, Budget
from .multistart import Multistart
from .points import Points, join
from .polish import KEPT, confirm, polish, shortlist

_FIRST = 16  # states that are searched in full before any is started from a neighbour
_NEAR = 0.1  # of a state's scale: within this a neighbour has seen all that matters
_AUDITED = 96  # states on which a light search must match the full one before it is trusted
_ALIGNED = 1e-9  # relative: what round-off leaves of the states' spread outside the reachable directions


class WarmStarts:
    """The peaks of the states solved so far."""

    def __init__(
        self, search: Multistart, budget: Budget, prove: Callable[[Array], Points] | None = None
    ) -> None:
        self.search, self.objective, self.budget = search, search.objective, budget
        self.prove = prove  # gives the proven best points of the states that are searched in full
        self.found: list[Points] = []
        self.trusts_light = True
        # Whether all states can reach the same end points. If not, each has an objective of its own,
        # and a neighbour's peaks are no more than hints.
        factor, spread = self.objective.factor, self.objective.centres - self.objective.centres[:, :1]
        off = np.abs(factor.left_null.T @ (spread / factor.scale)).max(initial=0.0)
        self.aligned = self.objective.regularization is None and bool(
            off <= _ALIGNED * np.abs(spread / factor.scale).max(initial=0.0)
        )

    def solve(self) -> Points:
        """The peaks of every state. Each wave is a random sample, several times denser than the last."""
        count = self.objective.centres.shape[1]
        if count <= (8 * _FIRST if self.budget.light else _FIRST):
            return self._explore(np.arange(count), self.budget)
        order = np.random.default_rng(0).permutation(count)
        self._explore(order[:_FIRST], self.budget)
        done, growth = _FIRST, 2
        while done < count:
            wave = np.sort(order[done : done * growth])
            growth = 2 if self._wave(order[:done], wave) > 0.05 * len(wave) else 4
            done += len(wave)
        self._share_with_neighbours()
        return join(*self.found)

    def _neighbours(self, solved: Array, states: Array, extra: int = 0) -> tuple[Array, Array]:
        from scipy.spatial import cKDTree

        positions = self.objective.positions
        tree = cKDTree(positions[:, solved].T, balanced_tree=False, compact_nodes=False)
        # Among many coordinates an exact search is slow, and a near neighbour is as good as the nearest.
        slack = 0 if len(positions) <= 4 else 2
        distance, index = tree.query(positions[:, states].T, min(2 + len(positions), 6) + extra, eps=slack)
        return solved[index], distance

    def _wave(self, solved: Array, wave: Array) -> int:
        """Solve a wave. Returns how many of its states had no near neighbour."""
        objective, search = self.objective, self.search
        neighbours, distance = self._neighbours(solved, wave)
        nearest = neighbours[:, 0]
        search.scale[wave] = search.scale[nearest]
        hints = self._inherit(wave, neighbours, distance)
        near = np.isin(wave, hints.owner) & self.aligned
        near &= distance[:, 0] <= _NEAR / self.budget.effort**0.5 * search.scale[wave]
        if near.any():
            search.unsettled[wave[near]] = search.unsettled[nearest[near]]
            self._polish(hints if near.all() else hints[np.isin(hints.owner, wave[near])])
            objective.progress.advance(int(near.sum()))
        self._remote(wave[~near], hints)
        return int((~near).sum())

    def _share_with_neighbours(self) -> None:
        """Among jumps and ridges, offer each state its neighbours' peaks once all of them are known."""
        search, everyone = self.search, np.arange(len(self.search.top))
        for _ in range(3):
            peaks = join(*self.found)
            if peaks.smooth.all():
                return
            self.found = [shortlist(peaks, search.scale)]
            best = peaks.best(len(everyone))
            states = np.setdiff1d(everyone, best.owner[best.smooth]) if self.aligned else everyone
            if not states.size:
                return
            offers = self._inherit(states, *self._neighbours(everyone, states, extra=4))
            offers = offers[offers.value > search.top[offers.owner] + search.margin(offers)]
            if not len(offers):
                return
            self._polish(offers)

    def _inherit(self, wave: Array, neighbours: Array, distance: Array) -> Points:
        """The neighbours' peaks that could be the best for these states, carried over."""
        objective, peaks = self.objective, join(*self.found)
        peaks = peaks[np.lexsort((-peaks.value, peaks.owner))]
        held = np.bincount(peaks.owner, minlength=len(self.search.top))
        first, length = np.cumsum(held) - held, np.sqrt(squared_norm(peaks.v))
        owner, source, gap = np.repeat(wave, neighbours.shape[1]), neighbours.ravel(), distance.ravel()
        chosen = []
        for place in range(KEPT):
            # The slope of a peak's value, as the state moves, is its v.
            left = np.flatnonzero(held[source] > place)
            owner, source, gap = owner[left], source[left], gap[left]
            leader, peak = first[source], first[source] + place
            close = peaks.value[leader] - peaks.value[peak] <= 2 * gap * (length[leader] + length[peak] + gap)
            chosen.append((owner[close], source[close], gap[close], peak[close]))
        owner, source, gap, peak = map(np.concatenate, zip(*chosen, strict=True))

        # A smooth peak tends to keep its v, and one on a ridge or an edge its end point.
        moved = objective.places(source) - objective.places(owner)
        v = peaks.v.take(peak, axis=1)
        values = objective.values(np.stack([v, v + moved], axis=2), owner)
        v += moved * (values[:, 1] > values[:, 0])
        step = np.clip(gap, 1e-6 * self.search.scale[owner], _NEAR * self.search.scale[owner])
        return Points.rough(owner, v, np.maximum(values[:, 0], values[:, 1]), step)

    def _polish(self, starts: Points) -> None:
        search = self.search
        peaks = polish(self.objective, starts, search.scale, search.top, KEPT)
        if self.objective.d > 2 or peaks.stalled.any():
            best = peaks.best(len(search.top))
            best = best[best.stalled | (self.objective.d > 2)]
            confirm(self.objective, best, search.scale)
            peaks = join(best, peaks)
        self.found.append(shortlist(peaks, search.scale))

    def _remote(self, states: Array, hints: Points) -> None:
        """States with no near neighbour. A light search serves, if on a sample it matches the full one."""
        search = self.search
        if (
            self.trusts_light
            and len(states) > 2 * _AUDITED
            and self.objective.d <= DENSE
            and not self.budget.light
        ):
            audited = states[np.linspace(0, len(states) - 1, _AUDITED).astype(int)]
            light = search.explore(audited, LIGHT, hints[np.isin(hints.owner, audited)]).top(len(search.top))
            full = self._explore(audited, self.budget, hints).best(len(search.top))
            matched = light[full.owner] >= full.value - search.margin(full)
            self.trusts_light = bool(matched.all())
            self._explore(np.setdiff1d(states, audited), LIGHT if self.trusts_light else self.budget, hints)
        elif states.size:
            self._explore(states, self.budget, hints)

    def _explore(self, states: Array, budget: Budget, hints: Points | None = None) -> Points:
        rows, found = (
            2048 if budget.light else max(1, int(256 / self.objective.d**2 / budget.effort**0.5)),
            [],
        )
        for block in (states[part] for part in chunks(len(states), rows)):
            own = None if hints is None else hints[np.isin(hints.owner, block)]
            if self.prove is None or budget.light:
                found.append(self.search.explore(block, budget, own))
            else:  # the proof has the best peak, and a first look finds the others that neighbours may want
                proven = self.prove(block)
                found.append(self.search.explore(block, LIGHT, proven if own is None else join(proven, own)))
            self.objective.progress.advance(len(block))
        self.found += found
        return join(*found)
