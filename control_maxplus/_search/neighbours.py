"""Many states at once: search a few in full, and start the rest from their neighbours' peaks."""

import numpy as np

from .._linalg import Array, squared_norm
from .budget import DENSE, LIGHT, Budget
from .explore import Exploration
from .landscape import tolerance
from .peaks import Points, join
from .polish import KEPT, confirm, polish, shortlist

_FIRST = 16
_NEAR = 0.1  # of a state's scale: within this a neighbour has seen all that matters
_AUDITED = 96


class Atlas:
    """The peaks of the states solved so far."""

    def __init__(self, search: Exploration, budget: Budget) -> None:
        self.search, self.land, self.budget = search, search.land, budget
        self.found: list[Points] = []
        self.trusts_light = True

    def solve(self) -> Points:
        """The peaks of every state. Each wave is a random sample, several times denser than the last."""
        count = self.land.centres.shape[1]
        order = np.random.default_rng(0).permutation(count) if count > _FIRST else np.arange(count)
        self._explore(order[:_FIRST], self.budget)
        done, growth = _FIRST, 2
        while done < count:
            wave = np.sort(order[done : done * growth])
            growth = 2 if self._wave(order[:done], wave) > 0.05 * len(wave) else 4
            done += len(wave)
        return join(*self.found)

    def _wave(self, solved: Array, wave: Array) -> int:
        """Solve a wave. Returns how many of its states had no near neighbour."""
        from scipy.spatial import cKDTree

        land, search = self.land, self.search
        tree = cKDTree(land.positions[:, solved].T, balanced_tree=False, compact_nodes=False)
        # Among many coordinates an exact search would be slow, and a near neighbour is as good as the nearest.
        slack = 0 if len(land.positions) <= 4 else 2
        distance, index = tree.query(land.positions[:, wave].T, min(2 + len(land.positions), 6), eps=slack)
        neighbours = solved[index]
        search.scale[wave] = search.scale[neighbours[:, 0]]
        hints = self._inherit(wave, neighbours, distance)
        has_hint = np.zeros(len(search.top), bool)
        has_hint[hints.owner] = True
        near = (distance[:, 0] <= _NEAR / self.budget.effort**0.5 * search.scale[wave]) & has_hint[wave]
        if near.any():
            search.unsettled[wave[near]] = search.unsettled[neighbours[near, 0]]
            self._polish(hints if near.all() else hints[np.isin(hints.owner, wave[near])])
            land.progress.advance(int(near.sum()))
        self._remote(wave[~near], hints)
        return int((~near).sum())

    def _inherit(self, wave: Array, neighbours: Array, distance: Array) -> Points:
        """The neighbours' peaks that could be the best for these states, carried over."""
        land, peaks = self.land, join(*self.found)
        peaks = peaks[np.lexsort((-peaks.height, peaks.owner))]
        held = np.bincount(peaks.owner, minlength=len(self.search.top))
        first, length = np.cumsum(held) - held, np.sqrt(squared_norm(peaks.v))
        owner, source, gap = np.repeat(wave, neighbours.shape[1]), neighbours.ravel(), distance.ravel()
        chosen = []
        for place in range(KEPT):
            # The slope of a peak's height, as the state moves, is its v.
            left = np.flatnonzero(held[source] > place)
            owner, source, gap = owner[left], source[left], gap[left]
            leader, peak = first[source], first[source] + place
            close = peaks.height[leader] - peaks.height[peak] <= 2 * gap * (
                length[leader] + length[peak] + gap
            )
            chosen.append((owner[close], source[close], gap[close], peak[close]))
        owner, source, gap, peak = map(np.concatenate, zip(*chosen, strict=True))

        # A smooth peak tends to keep its v, and one on a ridge or an edge its end point.
        moved = np.linalg.pinv(land.L) @ (
            land.centres.take(source, axis=1) - land.centres.take(owner, axis=1)
        )
        v = peaks.v.take(peak, axis=1)
        heights = land.heights(np.stack([v, v + moved], axis=2), owner)
        v += moved * (heights[:, 1] > heights[:, 0])
        step = np.clip(gap, 1e-6 * self.search.scale[owner], _NEAR * self.search.scale[owner])
        return Points.rough(owner, v, np.maximum(heights[:, 0], heights[:, 1]), step)

    def _polish(self, starts: Points) -> None:
        search = self.search
        peaks = polish(self.land, starts, search.scale, search.top, KEPT, merge=3)
        if self.land.d > 2:
            best = peaks.best(len(search.top))
            confirm(self.land, best, search.scale)
            peaks = join(best, peaks)
        self.found.append(shortlist(peaks, search.scale))

    def _remote(self, states: Array, hints: Points) -> None:
        """States with no near neighbour. A light search serves, if on a sample it matches the full one."""
        search = self.search
        if (
            self.trusts_light
            and len(states) > 2 * _AUDITED
            and self.land.d <= DENSE
            and not self.budget.light
        ):
            audited = states[np.linspace(0, len(states) - 1, _AUDITED).astype(int)]
            light = search.explore(audited, LIGHT, hints[np.isin(hints.owner, audited)]).top(len(search.top))
            full = self._explore(audited, self.budget, hints).best(len(search.top))
            allowed = 1e3 * tolerance(full.v, full.height, search.scale[full.owner])
            self.trusts_light = len(full) == _AUDITED and bool(
                (light[full.owner] >= full.height - allowed).all()
            )
            self._explore(np.setdiff1d(states, audited), LIGHT if self.trusts_light else self.budget, hints)
        elif states.size:
            self._explore(states, self.budget, hints)

    def _explore(self, states: Array, budget: Budget, hints: Points | None = None) -> Points:
        rows, found = 2048 if budget.light else max(1, int(256 / self.land.d**2 / budget.effort**0.5)), []
        for block in (states[i : i + rows] for i in range(0, len(states), rows)):
            own = None if hints is None else hints[np.isin(hints.owner, block)]
            found.append(self.search.explore(block, budget, own))
            self.land.progress.advance(len(block))
        self.found += found
        return join(*found)
