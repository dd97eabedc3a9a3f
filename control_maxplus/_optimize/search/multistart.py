"""The full search of a few states, with nothing to go on but the function."""

from dataclasses import replace

import numpy as np

from ..._numerics.linalg import TINY, Array, squared_norm
from .budget import DENSE, Budget
from .cma_es import runs_away
from .objective import Objective
from .points import Points, join
from .polish import confirm, polish, shortlist
from .sampling import outline, recombine, sample, screen

# The radius at which payoffs of everyday size have their peaks. It is searched whatever the rays show.
_EVERYDAY = 4.0


class Multistart:
    """Searches states of one objective, and records each one's scale, best value and doubt."""

    def __init__(self, objective: Objective) -> None:
        states = objective.centres.shape[1]
        self.objective, self.scale, self.top = objective, np.ones(states), np.full(states, -np.inf)
        self.peak_distance, self.unsettled = np.zeros(states), np.zeros(states, bool)

    def explore(self, states: Array, budget: Budget, hints: Points | None = None) -> Points:
        """The best few peaks of each state. `hints` are further starts."""
        objective = self.objective
        rays = outline(objective, states, budget)
        self.scale[states], self.peak_distance[states], self.unsettled[states] = (
            rays.radius,
            rays.peak_distance,
            False,
        )
        self.top[states] = rays.best.top(len(self.top))[states]
        runaway = runs_away(rays.best.v, rays.best.value)
        states = np.setdiff1d(states, rays.best.owner[runaway])
        if not states.size:
            return rays.best
        known = rays.best[~runaway] if hints is None else join(rays.best[~runaway], hints)
        peaks = (
            self._look(states, known, budget)
            if objective.d <= DENSE
            else self._attempts(states, known, budget)
        )
        if not budget.light:
            best = peaks.best(len(self.top))
            confirm(objective, best, self.scale)
            peaks = join(best, peaks)
        return shortlist(join(peaks, rays.best[runaway]), self.scale)

    def _look(self, states: Array, known: Points, budget: Budget, seed: int = 0) -> Points:
        """One survey from the origin, then closer looks around the best point while they pay."""
        objective, count = self.objective, len(self.top)
        starts, passed_over = self._survey(states, budget, seed)
        peaks = self._climb(join(starts, known), budget)
        if len(states) > 1 and not budget.light:
            peaks = join(peaks, self._climb(self._share_end_points(peaks.best(count), states), budget))
        if budget.light:
            return peaks
        best = peaks.best(count)
        rivals = np.bincount(shortlist(peaks, self.scale).owner, minlength=count)[best.owner] - 1
        crowded = passed_over[best.owner] > best.value
        contested = (
            rivals >= 1 if objective.d > DENSE else (rivals >= 3) & (~best.smooth | (objective.d == DENSE))
        )
        return self._look_closer(peaks, best.owner[crowded | contested], budget, seed)

    def _look_closer(self, peaks: Points, states: Array, budget: Budget, seed: int) -> Points:
        """Go on while a look gains value, or for three radii in a row while peaks go unpolished."""
        objective, count, dense = self.objective, len(self.top), self.objective.d <= DENSE
        idle = np.zeros(count, int)
        for look in range(budget.rounds):
            if not states.size:
                break
            own = peaks[np.isin(peaks.owner, states)]
            best = own.best(count)
            radius = self.scale[states] * (3.0 ** -(1 + look % 3) if dense else 0.3)
            closer = sample(
                objective, states, best.v, radius, replace(budget, crowded=dense), seed + look + 1
            )
            crossed = recombine(objective, shortlist(own, self.scale, 32), self.scale, budget, seed + look)
            new = self._climb(join(closer.starts, crossed), budget)
            gained = new.top(count)[states] > best.value + self.margin(best)
            idle[states] = np.where(gained, 0, idle[states] + 1)
            peaks = join(peaks, new)
            states = states[gained | (closer.passed_over > best.value) & (idle[states] < 3)]
        self.unsettled[states] = True
        return peaks

    def _attempts(self, states: Array, known: Points, budget: Budget) -> Points:
        """Where no cloud is dense, search afresh until two searches reach the same value."""
        peaks = self._look(states, known, budget)
        for attempt in range(1, budget.attempts):
            best = peaks.best(len(self.top))
            best = best[np.isin(best.owner, states)]
            if not len(best):
                break
            self.top[best.owner], self.unsettled[best.owner] = -np.inf, False
            new = self._look(best.owner, known[np.zeros(0, int)], budget, 100 * attempt)
            agreed = np.abs(new.top(len(self.top))[best.owner] - best.value) <= 10 * self.margin(best)
            peaks, states = join(peaks, new), best.owner[~agreed]
            self.top[best.owner] = np.maximum(self.top[best.owner], best.value)
            self.unsettled[best.owner] = ~agreed
        return peaks

    def _survey(self, states: Array, budget: Budget, seed: int) -> tuple[Points, Array]:
        objective, radius = self.objective, self.scale[states]
        owners, radii = [states], [radius]
        if not budget.light:
            # Rays can miss a narrow peak altogether, so other plausible scales get a cloud of their own.
            home, covered = (
                np.sqrt(squared_norm(objective.places(states) + objective.origin(states))),
                [radius],
            )
            for guess in (
                0 * radius + _EVERYDAY,
                np.maximum(home, radius),
                np.maximum(self.peak_distance[states] / 2, radius),
            ):
                ratios = guess / np.array(covered)
                new = ((ratios > 3) | (ratios < 0.1)).all(axis=0)
                owners.append(states[new])
                radii.append(guess[new])
                covered.append(np.where(new, guess, radius))
        owner = np.concatenate(owners)
        look = sample(objective, owner, objective.origin(owner), np.concatenate(radii), budget, seed)
        passed_over, blank = np.full(len(self.top), -np.inf), states[look.featureless[: len(states)]]
        passed_over[states] = look.passed_over[: len(states)]
        if budget.light or not blank.size:
            return look.starts, passed_over
        return join(look.starts, *self._sample_widely(blank, budget)), passed_over

    def _sample_widely(self, states: Array, budget: Budget) -> list[Points]:
        """Nothing has shown yet. Try clouds that are round in the states, about the zero state and the
        uncontrolled end point; then clouds that are round in v, of every size."""
        objective, found, one = self.objective, [], np.ones(len(states))
        home, origin = -objective.places(states), objective.origin(states)
        away, rounded = (
            np.sqrt(squared_norm(objective.centres[:, states])) + TINY,
            np.linalg.inv(np.linalg.qr(objective.L)[1]),
        )
        looks: list[tuple[Array, Array, Array | None]] = [
            (home, np.sqrt(squared_norm(home)) / 10 + TINY, None)
        ]
        looks += [(centre, size, rounded) for centre in (home, origin) for size in (away, one, 5 * one)]
        looks += [
            (origin, size * one, None) for size in [*np.geomspace(2, 40, 20), *10.0 ** np.arange(-6, 10)]
        ]
        if len(states) <= 4 and self.top[states].max() == -np.inf:  # the alternative is no answer at all
            looks += [(origin, size * one, None) for size in np.geomspace(1.5, 60, 120)]
        blank = np.arange(len(states))
        for seed, (centre, radius, stretch) in enumerate(looks):
            look = sample(objective, states[blank], centre[:, blank], radius[blank], budget, seed, stretch)
            found.append(look.starts[np.isin(look.starts.owner, states[blank[~look.featureless]])])
            blank = blank[look.featureless]
            if not blank.size:
                break
        return found

    def _share_end_points(self, best: Points, states: Array) -> Points:
        """For each state, the end point of another that serves it best, where that beats its own."""
        objective = self.objective
        if not len(best):
            return best
        best = best[np.arange(0, len(best), len(best) // 64 + 1)]
        places = objective.places(np.r_[states, best.owner])
        v = (best.v + places[:, len(states) :])[:, None] - places[:, : len(states), None]
        values = objective.values(v, states)
        rows, choice = np.arange(len(states)), values.argmax(axis=1)
        lent = Points.rough(states, v[:, rows, choice], values[rows, choice], self.scale[states] / 50)
        return lent[lent.value > self.top[lent.owner] + self.margin(lent)]

    def _climb(self, starts: Points, budget: Budget) -> Points:
        if self.objective.d > DENSE:
            starts = screen(self.objective, starts, self.scale, budget)
        elif self.objective.regularization is None:
            # A start far below the best, against the effort that it could save, is not worth a climb.
            top = np.maximum(self.top, starts.top(len(self.top)))[starts.owner]
            starts = starts[
                top - starts.value <= 4 * self.scale[starts.owner] ** 2 + 0.4 * squared_norm(starts.v)
            ]
        rough = budget.starts(self.objective.d) if self.objective.d <= DENSE else 4
        return polish(self.objective, starts, self.scale, self.top, rough)

    def margin(self, points: Points) -> Array:
        return self.objective.margin(points, self.scale)
