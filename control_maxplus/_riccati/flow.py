"""The propagators of one problem up to one horizon, at a shift that keeps them finite and accurate."""

import contextlib
import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from .._numerics.errors import ConvergenceError, FiniteEscape
from .._numerics.linalg import Array
from .._problem.problem import PAYOFF, Problem
from .critical import too_small, unbounded
from .propagator import Propagator, product, propagate
from .recursion import overflow
from .stabilising import Stationary, stabilising

# Up to this growth a propagator is good to about ten digits, and no other shift is tried.
MAX_ERROR_GROWTH = 1e6


class Flow:
    """All the propagation that does not depend on the payoff. Each part is computed once, on demand."""

    def __init__(self, problem: Problem, horizon: float) -> None:
        self.problem, self.horizon = problem, horizon

    @cached_property
    def stationary(self) -> Stationary:
        try:
            return stabilising(self.problem)
        except (FiniteEscape, ConvergenceError) as error:
            if isinstance(error, FiniteEscape) or (
                self.problem.convention == PAYOFF and too_small(self.problem)
            ):
                raise unbounded(self.problem, math.inf) from None
            raise

    @cached_property
    def unshifted(self) -> Propagator | None:
        """The whole horizon at a shift of zero, where that is finite and accurate."""
        try:
            return propagate(self.problem, self.horizon, None, MAX_ERROR_GROWTH)
        except FiniteEscape:
            return None

    @cached_property
    def whole(self) -> Propagator:
        """The whole horizon. Raises `FiniteEscape` if no payoff at all has a finite value."""
        if self.unshifted is not None:
            return self.unshifted
        best, least, overflowed = None, math.inf, False
        for shift in self._shifts():
            try:
                stretch = propagate(self.problem, self.horizon, shift)
            except FiniteEscape:
                continue
            if stretch is None:
                overflowed = True
            elif (loss := self._loss(stretch)) < least / 100:
                best, least = stretch, loss
                if loss <= MAX_ERROR_GROWTH:
                    break
        if best is None:
            raise overflow(self.problem) if overflowed else FiniteEscape
        return best

    def _shifts(self) -> Iterator[Array | None]:
        if self.horizon == math.inf:
            yield self.stationary.P
            return
        weights = np.diag(self.problem.weights)
        yield None
        yield from (-size * weights for size in (1.0, 30.0))
        with contextlib.suppress(ConvergenceError, FiniteEscape):
            yield stabilising(self.problem).P
        yield from (-(10.0**power) * weights for power in (-3, 3, 4, 6, -6, 8, 10, 12, 15, 18))

    def _loss(self, stretch: Propagator) -> float:
        """The growth, or what a shift far larger than the solution cancels, whichever is worse."""
        if stretch.shift is None:
            return stretch.growth
        size = np.abs(stretch.P.diagonal()) + self.problem.weights
        cancelled = float((np.abs(stretch.shift.diagonal()) / size).max())
        return max(stretch.growth, cancelled) if cancelled < 1e9 else math.inf

    def last(self, steps: float) -> Propagator:
        """The last `steps` steps, at the shift of the whole. The tail of a finite problem is finite."""
        if steps == self.horizon:
            return self.whole
        stretch = propagate(self.problem, steps, self.whole.shift)
        if stretch is None:
            raise overflow(self.problem)
        return stretch

    def followed_by(self, other: "Flow") -> "Flow":
        """The flow over both horizons, from one product where both are at hand."""
        if self.horizon == math.inf or other.horizon == math.inf:
            return self if self.horizon == math.inf else other
        joined = Flow(self.problem, self.horizon + other.horizon)
        if self.unshifted is not None and other.unshifted is not None:
            try:
                stretch = product(self.unshifted, other.unshifted)
                joined.unshifted = stretch if stretch.growth <= MAX_ERROR_GROWTH else None
            except FiniteEscape:
                joined.unshifted = None
        return joined
