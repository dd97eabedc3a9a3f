"""Equality constraints on the final state: spend the least effort that meets them, and go on from there."""

from collections.abc import Callable

import numpy as np

from .._numerics.errors import warn
from .._numerics.linalg import EPS, Array, output_factor, squared_norm
from .._numerics.progress import Progress
from .._problem.region import FEASIBLE
from .interface import Optimum, Reach, Solver


class EqualityElimination:
    """With v = least + null @ u the efforts add, so what is left is the same problem in u."""

    def __init__(
        self, equalities: tuple[Array, Array], reach: Reach, rest: Callable[[Reach], Solver]
    ) -> None:
        self.E, self.e, self.L = equalities[0], equalities[1][:, None], reach.L
        self.factor = output_factor(self.E, reach.L)
        # States that an equality fixes outright are set exactly: a payoff may jump just there.
        alone = (self.E != 0).sum(axis=1) == 1
        self.fixed = np.abs(self.E[alone]).argmax(axis=1)
        self.fixed_at = self.e[alone] / self.E[alone].sum(axis=1, keepdims=True)
        L = reach.L @ self.factor.null
        L[self.fixed] = 0
        self.rest = rest(Reach(L, reach.shift))
        self.exact = self.rest.exact or len(set(self.fixed)) == len(L)

    def solve(self, centres: Array, sizes: Array, progress: Progress) -> Optimum:
        miss = self.e - self.E @ centres
        least = self.factor.solve(miss)
        ends, sizes = centres + self.L @ least, sizes + np.abs(self.L) @ np.abs(least)
        # Round-off in one row spreads to the others through the projection.
        left_null, scale = self.factor.left_null, self.factor.scale
        size = (np.abs(self.E) @ sizes + np.abs(self.e)) / scale
        met = (np.abs(left_null.T @ (miss / scale)) <= FEASIBLE * (np.abs(left_null.T) @ size)).all(axis=0)
        self._check_conditioning(least[:, met])
        ends[self.fixed] = self.fixed_at

        optimum = Optimum.everywhere(-np.inf, len(least), len(met))
        progress.advance(int((~met).sum()))
        if met.any():
            rest = self.rest.solve(ends[:, met], sizes[:, met], progress)
            rest.values -= squared_norm(least[:, met]) / 2
            rest.moves = least[:, met] + self.factor.null @ rest.moves
            optimum[met] = rest
        return optimum

    def _check_conditioning(self, least: Array) -> None:
        parts = (self.factor.V.T @ least) ** 2
        if ((EPS / self.factor.sigma * parts).sum(axis=0) > 1e-6 * parts.sum(axis=0)).any():
            warn(
                "the target needs a direction that the inputs barely reach, so the result has fewer than six "
                "digits. Lengthen the horizon, or leave that direction free"
            )
