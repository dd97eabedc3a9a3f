"""The propagators of one problem up to one horizon, at a shift that keeps them finite, with their errors."""

import contextlib
import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from .._numerics import precise
from .._numerics.errors import ConvergenceError, FiniteEscape, UnboundedError, Unresolved
from .._numerics.linalg import Array, padded
from .._problem.problem import Problem
from .propagator import Propagator, product, propagate
from .second_run import Units, prior_error
from .steady import Steady, steady_state

# Up to this growth no other shift is tried.
MAX_ERROR_GROWTH = 1e6
# Sizes of shift, as powers of ten times the weights, for where the everyday ones all escape.
_FAR_SHIFTS = (-3, 3, 4, 6, -6, 8, 10, 12, 15, 18)


class Flow:
    """All the propagation that does not depend on the payoff. Each part is computed once, on demand."""

    def __init__(
        self, problem: Problem, horizon: float, rough: "Flow | None" = None, growth: float = MAX_ERROR_GROWTH
    ) -> None:
        self.problem, self.horizon = problem, horizon
        self.rough = rough or self  # the same flow in double precision
        self._growth = growth  # up to which no shift is used
        self._decimal: dict[tuple[int, float], Flow] = {}

    def in_decimals(self, digits: int, growth: float = MAX_ERROR_GROWTH) -> "Flow":
        """The same flow in more digits. It must be used inside `precise.digits`."""
        if (digits, growth) not in self._decimal:
            self._decimal[digits, growth] = Flow(self.problem.in_decimals(), self.horizon, self, growth)
        return self._decimal[digits, growth]

    @cached_property
    def lifted(self) -> "Flow":
        """With a state held at 1, for a quadratic payoff that is not centred on the reference."""
        if self.problem.affine:
            return self
        rough = None if self.rough is self else self.rough.lifted
        return Flow(self.problem.with_drift(np.zeros(self.problem.n)), self.horizon, rough)

    @cached_property
    def steady(self) -> Steady:
        return steady_state(self.problem)

    @cached_property
    def second(self) -> tuple[Units, "Flow"]:
        """The flow for a second run."""
        units = Units(self.problem)
        return units, Flow(
            units.problem(self.problem), self.horizon, None if self.rough is self else self.rough.second[1]
        )

    @cached_property
    def unshifted(self) -> Propagator | None:
        """The whole horizon at a shift of zero, where that is finite and magnifies round-off little."""
        try:
            return propagate(self.problem, 0, self.horizon, None, self._growth)
        except FiniteEscape:
            return None

    @cached_property
    def whole(self) -> Propagator:
        """The whole horizon. Raises `FiniteEscape` if no payoff at all has a finite value."""
        return self._measured(
            self._least_growth() if self.unshifted is None else self.unshifted, self.horizon
        )

    def _least_growth(self) -> Propagator:
        best, least, overflowed, certain = None, math.inf, False, True
        for shift, last_resort in self._shifts():
            if last_resort and best is not None:
                break
            try:
                stretch = propagate(self.problem, 0, self.horizon, shift)
            except FiniteEscape as escape:
                certain &= escape.certain or last_resort
                continue
            if stretch is None:
                overflowed = True
            elif (loss := self._loss(stretch)) < least / 100:  # a larger shift must earn its place
                best, least = stretch, loss
                if loss <= MAX_ERROR_GROWTH or self.rough is not self and shift is not None:
                    break
        if best is None:
            raise overflow(self.problem) if overflowed else FiniteEscape(certain)
        return best

    def _shifts(self) -> Iterator[tuple[Array | None, bool]]:
        """Shifts to try, and whether each is only for where all before it have failed."""
        problem, rough = self.problem, self.rough
        lifted = lambda P: None if P is None else precise.like(padded(P, problem.order), problem.A)
        if rough is not self:
            with contextlib.suppress(FiniteEscape, Unresolved):
                yield lifted(rough.whole.shift), False
        n, weights = problem.n, np.diag(rough.problem.weights)
        if self.horizon < math.inf:
            yield None, rough is not self
            yield from ((lifted(-size * weights), rough is not self) for size in (1.0, 30.0))
        if not problem.varies or self.horizon > problem.period:
            with contextlib.suppress(ConvergenceError, FiniteEscape):
                yield lifted(rough.steady.hessians[0][:n, :n]), rough is not self
        yield from ((lifted(-(10.0**power) * weights), True) for power in _FAR_SHIFTS)

    def _loss(self, stretch: Propagator) -> float:
        """The growth, or what a shift far larger than the solution cancels, whichever is worse."""
        if stretch.shift is None:
            return stretch.growth
        n = self.problem.n
        P, shift = (np.abs(precise.rounded(X.diagonal()[:n])) for X in (stretch.P, stretch.shift))
        return max(stretch.growth, float((shift / (P + self.rough.problem.weights)).max()))

    def last(self, steps: float) -> Propagator:
        """The last `steps` steps, at the shift of the whole. The tail of a finite problem is finite."""
        if steps == self.horizon:
            return self.whole
        stretch = propagate(self.problem, int(self.horizon - steps), steps, self.whole.shift)
        if stretch is None:
            raise overflow(self.problem)
        return self._measured(stretch, steps)

    def _measured(self, stretch: Propagator, steps: float) -> Propagator:
        error = prior_error(stretch, steps, self.problem.n)
        if error is None:
            (units, second), error = self.second, math.inf
            shift = None if stretch.shift is None else units.form(stretch.shift)
            start = 0 if steps == self.horizon else int(self.horizon - steps)
            with contextlib.suppress(FiniteEscape), np.errstate(all="ignore"):
                other = propagate(second.problem, start, steps, shift)
                if other is not None:
                    error = units.stretch_error(stretch, other, self.problem.running_size)
        stretch.error = error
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


def overflow(problem: Problem) -> Unresolved:
    return Unresolved(
        UnboundedError(
            f"the {problem.convention.value} is beyond floating point at this horizon: an unstable mode "
            "grows unchecked. Shorten the horizon, or give the inputs a hold on that mode"
        )
    )
