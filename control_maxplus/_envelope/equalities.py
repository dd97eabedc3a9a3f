"""Equality constraints on the final state: spend the least effort that meets them, and go on from there."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._numerics.linalg import EPS, Array, output_factor, positive, squared_norm
from .._optimize.qp import OUT_OF_REACH
from .._problem.region import FEASIBLE
from .interface import Batch, Optimum, Reach, Solver

_MISSED = (
    FEASIBLE / 100
)  # of the terms in an equality: far above their round-off, and well within its tolerance


class Elimination:
    """With v = least + null @ u the efforts add, so what is left is the same problem in u."""

    def __init__(self, equalities: tuple[Array, Array], reach: Reach) -> None:
        self.E, self.e, self.L = equalities[0], equalities[1][:, None], reach.L
        self.factor = output_factor(self.E, reach.L)
        # States that an equality fixes outright are set exactly: a payoff may jump just there.
        alone = (self.E != 0).sum(axis=1) == 1
        self.fixed = np.abs(self.E[alone]).argmax(axis=1)
        self.fixed_at = self.e[alone] / self.E[alone].sum(axis=1, keepdims=True)
        L = reach.L @ self.factor.null
        L[self.fixed] = 0
        self.rest = Reach(L, reach.shift)
        self.pins_all = len(set(self.fixed)) == len(L)

    def least_moves(self, batch: Batch) -> tuple[Array, Array]:
        """Return the shortest moves that meet the equalities, and the size of the terms in each equality."""
        least = self.factor.solve(self.e - self.E @ batch.centres)
        return least, np.abs(self.E) @ (batch.sizes + np.abs(self.L) @ np.abs(least)) + np.abs(self.e)

    def refit(self, batch: Batch, least: Array) -> None:
        """Correct, in place, the moves that miss some equality by more than its round-off.

        With more equalities than moves, `least` is a least-squares fit in which each row counts by its reach. A row
        that is barely reached then counts in full, though it may hold nothing but the round-off of the given state.
        Here each row counts by the size of its own terms.
        """
        moved = self.E @ self.L @ self.factor.V
        sizes = positive(np.abs(self.E) @ batch.sizes + np.abs(self.e))
        misses = (self.e - self.E @ (batch.centres + self.L @ least)) / sizes
        for column in np.flatnonzero(np.abs(misses).max(axis=0) > _MISSED):
            correction = np.linalg.lstsq(moved / sizes[:, [column]], misses[:, column], rcond=None)[0]
            least[:, column] += self.factor.V @ correction

    def reduce(self, batch: Batch, least: Array) -> Batch:
        """Return the batch after these moves."""
        ends = batch.centres + self.L @ least
        ends[self.fixed] = self.fixed_at
        sizes = batch.sizes + np.abs(self.L) @ np.abs(least)
        base = None if batch.base is None else batch.base - squared_norm(least) / 2
        return replace(batch, centres=ends, sizes=sizes, base=base)


class EqualityElimination(Elimination):
    def __init__(
        self, equalities: tuple[Array, Array], reach: Reach, solver: Callable[[Reach], Solver]
    ) -> None:
        super().__init__(equalities, reach)
        self.solver = solver(self.rest)
        self.exact = self.solver.exact or self.pins_all

    def solve(self, batch: Batch) -> Optimum:
        factor = self.factor
        least, size = self.least_moves(batch)
        miss = np.abs(factor.left_null.T @ ((self.e - self.E @ batch.centres) / factor.scale))
        # Round-off in one row spreads to the others through the projection.
        size = size / factor.scale
        met = (miss <= FEASIBLE * (np.abs(factor.left_null.T) @ size)).all(axis=0)
        if 0 < factor.rank < len(self.E) and met.any():
            fitted = least[:, met]
            self.refit(batch[met], fitted)
            least[:, met] = fitted
        reduced = self.reduce(batch, least)
        if met.all():
            return self._joined(self.solver.solve(reduced), least)
        optimum = Optimum.everywhere(-np.inf, len(least), batch.centres)
        optimum.error_estimate[miss.max(axis=0) < OUT_OF_REACH * (factor.dropped + EPS)] = np.inf
        batch.progress.advance(int((~met).sum()))
        if met.any():
            optimum[met] = self._joined(self.solver.solve(reduced[met]), least[:, met])
        return optimum

    def _joined(self, rest: Optimum, least: Array) -> Optimum:
        rest.add(-squared_norm(least) / 2)
        rest.v = least + self.factor.null @ rest.v
        return rest
