"""Equality constraints on the final state: spend the least effort that meets them, and go on from there."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._numerics.linalg import EPS, Array, output_factor, squared_norm
from .._optimize.qp import OUT_OF_REACH
from .._problem.region import FEASIBLE
from .interface import Batch, Optimum, Reach, Solver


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

    def reduce(self, batch: Batch) -> tuple[Batch, Array]:
        """The batch after the least moves, and those moves."""
        least = self.factor.solve(self.e - self.E @ batch.centres)
        ends, sizes = batch.centres + self.L @ least, batch.sizes + np.abs(self.L) @ np.abs(least)
        ends[self.fixed] = self.fixed_at
        base = None if batch.base is None else batch.base - squared_norm(least) / 2
        return replace(batch, centres=ends, sizes=sizes, base=base), least


class EqualityElimination(Elimination):
    def __init__(
        self, equalities: tuple[Array, Array], reach: Reach, solver: Callable[[Reach], Solver]
    ) -> None:
        super().__init__(equalities, reach)
        self.solver = solver(self.rest)
        self.exact = self.solver.exact or self.pins_all

    def solve(self, batch: Batch) -> Optimum:
        (reduced, least), factor = self.reduce(batch), self.factor
        miss = np.abs(factor.left_null.T @ ((self.e - self.E @ batch.centres) / factor.scale))
        # Round-off in one row spreads to the others through the projection.
        size = (np.abs(self.E) @ reduced.sizes + np.abs(self.e)) / factor.scale
        met = (miss <= FEASIBLE * (np.abs(factor.left_null.T) @ size)).all(axis=0)
        if met.all():
            return self._joined(self.solver.solve(reduced), least)
        optimum = Optimum.everywhere(-np.inf, len(least), batch.centres)
        optimum.doubt[miss.max(axis=0) < OUT_OF_REACH * (factor.dropped + EPS)] = np.inf
        batch.progress.advance(int((~met).sum()))
        if met.any():
            optimum[met] = self._joined(self.solver.solve(reduced[met]), least[:, met])
        return optimum

    def _joined(self, rest: Optimum, least: Array) -> Optimum:
        rest.add(-squared_norm(least) / 2)
        rest.moves = least + self.factor.null @ rest.moves
        return rest
