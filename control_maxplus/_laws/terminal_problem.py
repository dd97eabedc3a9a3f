"""One propagator joined to a payoff: the remaining supremum for any batch of states, and its doubt."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from .._envelope import Batch, Optimum, Reach, Shift, Terminal
from .._envelope.decimal_form import DecimalForm
from .._numerics.linalg import (
    EPS,
    TINY,
    Array,
    Factor,
    inner,
    inverse_root,
    positive,
    row_norms,
    squared_norm,
)
from .._numerics.precise import is_precise, lift, like, rounded, unit_roundoff
from .._numerics.progress import Progress
from .._riccati.propagator import Propagator
from .._riccati.second_run import value_size
from .interface import LEAST_VALUE, Decision, Request, beyond_floating_point, scale_of
from .value import QuadraticValue

# Where the target is out of reach, `soft` lets the final state be moved by this share of the inputs' own
# reach, for the same effort. A miss then costs 1e8 times as much as an input, so it is next to the least.
SOFT = 1e-4
_FREE = 1e-9  # a move with less curvature than this costs next to nothing
_ALIKE = 1e-18  # of the reach: final states that differ by less are the same in floating point
# A state's own round-off is taken to be at least that of this share of the whole state's size.
_WHOLE_STATE = 1e-3
_FEW = 8  # states. For more, decimal arithmetic is first tried on the propagator alone


class TerminalProblem:
    """`origin` is the reference at the end, and `units` the reach of the whole horizon in each state."""

    def __init__(
        self,
        stretch: Propagator,
        terminal: Terminal,
        origin: Array,
        running_size: Array,
        units: Array | None = None,
        slope: Array | None = None,
        soft: bool = False,
    ) -> None:
        n = terminal.n
        self.stretch, self.terminal, self.origin = stretch, terminal, origin[:, None]
        self.weight = float(stretch.decay) ** 2
        self.quadratic = QuadraticValue(
            stretch.P, stretch.error, running_size, value_size(stretch, running_size)
        )
        self.F, L = stretch.F[:n], rounded(stretch.L[:n])
        self.spans, self.lengths = np.abs(rounded(self.F)), row_norms(L)
        self.units = self.lengths if units is None else units
        self.factor = Factor(L)
        self.to_costates = self.factor.solve_transposed(self.factor.V)
        shift = None
        if stretch.shift is not None or slope is not None:
            shift = Shift(
                np.zeros((n, n)) if stretch.shift is None else rounded(stretch.shift[:n, :n]), origin, slope
            )
        L = L @ self.factor.V
        if soft:
            L = np.hstack([L, SOFT * positive(self.lengths.max()) * np.eye(n)])
            self.to_costates, spread = np.pad(self.to_costates, [(0, 0), (0, n)]), Factor(L).V
            L, self.to_costates = L @ spread, self.to_costates @ spread
        self.reach = Reach(L, shift)
        self.solver = terminal.solver(self.reach)
        self.in_doubles = True  # whether an answer in double precision means anything
        self._shared: dict[bool, Optimum] = {}

    @cached_property
    def decimal_solvers(self) -> list[DecimalForm] | None:
        L = self.stretch.L[: self.terminal.n]
        return (
            self.terminal.decimal_solvers(Reach(L[:, L.any(axis=0)], self.reach.shift))
            if is_precise(L)
            else None
        )

    @cached_property
    def _least_costates(self) -> Array:
        return np.linalg.pinv(self.reach.L, rcond=TINY).T

    def free_moves(self) -> Array:
        """The ways to move the final state for next to nothing, as columns; none past an escape."""
        curvature, axes = np.linalg.eigh(self.reach.W)
        return axes[:, (curvature < _FREE) & (curvature.min(initial=0.0) > -_FREE)]

    def decide(self, x: Array, request: Request) -> Decision:
        """For deviations. The decision has no inputs."""
        count, weight = x.shape[1], self.weight
        if count > 1 and self._ends_alike(rounded(x)):
            return self._decide_alike(x, request)
        quadratic, terms, running = self.quadratic(x)
        if not np.isfinite(rounded(quadratic)).all():
            raise beyond_floating_point()
        centres = self.F.dot(x) + like(self.origin, x)
        batch = Batch(rounded(centres), self._sizes(rounded(x)), request.progress, None, request.bounds)
        if (
            is_precise(x)
            and self.decimal_solvers
            and (count <= _FEW or not self.in_doubles or unit_roundoff(x) < EPS**3)
        ):
            return self._decide_in_decimals(replace(batch, centres=centres), quadratic, terms, running)
        if not self.solver.exact and weight:
            batch.base = rounded(quadratic) / weight
        optimum = self.solver.solve(batch)
        return self._decision(optimum, batch.sizes, rounded(quadratic), terms, running)

    def _sizes(self, x: Array) -> Array:
        return self.with_whole_state(self.spans.dot(np.abs(x)) + np.abs(self.origin))

    def with_whole_state(self, sizes: Array) -> Array:
        if self.terminal.targeted and self.units.any():
            moved = self.units > 0
            sizes += _WHOLE_STATE * self.units[:, None] * (sizes[moved] / self.units[moved, None]).max(axis=0)
        return sizes

    def _ends_alike(self, x: Array) -> bool:
        """Whether the horizon is so long that these states all end alike, and one supremum serves them."""
        n = self.terminal.n
        drift = self.spans[:, :n] @ np.maximum(x[:n].max(axis=1), -x[:n].min(axis=1))
        return bool((drift <= _ALIKE * self.lengths).all()) and not is_precise(self.F)

    def _decide_alike(self, x: Array, request: Request) -> Decision:
        request.progress.advance(x.shape[1])
        first = x[:, :1] * (np.arange(len(x)) >= self.terminal.n)[:, None]
        sizes = self._sizes(first)
        if request.bounds not in self._shared:
            batch = Batch(self.F @ first + self.origin, sizes, Progress(), None, request.bounds)
            self._shared[request.bounds] = self.solver.solve(batch)
        zero = np.zeros(1)
        one = self._decision(self._shared[request.bounds], sizes, zero, zero, zero)
        assert one.upper_bounds is not None
        decision = one.repeated(x.shape[1])
        own = self.quadratic.decision(x)
        decision.upper_bounds = own.values + one.upper_bounds if request.bounds or one.flags else None
        if not one.flags:
            decision.flags = None
        own.values += one.values
        own.error_estimate += one.error_estimate
        decision.values, decision.error_estimate = own.values, own.error_estimate
        return decision

    def _decision(
        self, optimum: Optimum, sizes: Array, quadratic: Array, terms: Array, running: Array
    ) -> Decision:
        """The errors in P, F and L each move the value by the terms that they multiply."""
        weight, squares, finite = self.weight, squared_norm(optimum.v), np.isfinite(optimum.values)
        costates = self.to_costates.dot(optimum.v)
        slopes = np.abs(costates)
        values, upper_bounds = quadratic + weight * optimum.values, quadratic + weight * optimum.upper_bounds
        error = max(self.stretch.error, 4 * EPS)
        felt = error * self.lengths.dot(slopes) * (np.sqrt(terms * weight) + weight * np.sqrt(squares))
        moved = inner(slopes, sizes)
        # Of the many costates, one may lean on a state that is barely reached.
        if self.factor.rank < len(sizes):
            moved = np.minimum(moved, inner(np.abs(self._least_costates.dot(optimum.v)), sizes))
        own = optimum.error_estimate + error * moved
        error_estimate = self._doubt(values, quadratic, terms, running, squares, felt, own)
        if not finite.all() or not weight:
            if (~finite & (squares == np.inf)).any():
                raise beyond_floating_point()
            values = np.where(finite, values, optimum.values)
            upper_bounds = np.where(
                np.isfinite(optimum.upper_bounds) | (finite & (weight == 0)),
                np.fmax(upper_bounds, values),
                optimum.upper_bounds,
            )
            error_estimate = np.where(
                finite,
                error_estimate,
                np.where(optimum.error_estimate < np.inf, self.stretch.error / SOFT, np.inf),
            )
        return Decision(
            values, error_estimate, None, upper_bounds, optimum.flags, optimum.final_states, costates
        )

    def _doubt(
        self,
        values: Array,
        quadratic: Array,
        terms: Array,
        running: Array,
        squares: Array,
        felt: Array,
        own: Array,
    ) -> Array:
        """`felt` is the error that the propagator's reach causes, and `own` that of the centre and the solver."""
        effort = self.weight * squares
        # Without a shift the quadratic and the effort are honest parts of the value.
        parts = running + np.abs(quadratic) + effort if self.stretch.shift is None else running
        scale = scale_of(values, parts, terms + effort)
        # A large constant in the payoff must not hide an error in the inputs.
        return (self.quadratic.error * terms + felt) / np.minimum(
            scale, terms + effort + TINY
        ) + self.weight * own / (scale + LEAST_VALUE)

    def _decide_in_decimals(self, batch: Batch, quadratic: Array, terms: Array, running: Array) -> Decision:
        assert self.decimal_solvers
        answers, doubts = [], np.zeros(len(batch))
        for i in range(len(batch)):
            branches = [solver.solve(batch[[i]]) for solver in self.decimal_solvers]
            answers.append(best := max(branches, key=lambda answer: answer.value))
            leads = [float(best.value - one.value) if one.value != best.value else 0.0 for one in branches]
            doubts[i] = max(
                np.inf if one.error_estimate == np.inf else one.error_estimate - lead
                for one, lead in zip(branches, leads, strict=True)
            )
            batch.progress.advance(1)
        own = np.array([answer.value for answer in answers])
        finite = np.array([answer.value.is_finite() for answer in answers])
        values = np.where(finite, rounded(quadratic + lift(self.stretch.decay) ** 2 * own), rounded(own))
        if not np.isfinite(values[finite]).all():
            raise beyond_floating_point()
        costates, ends = (
            np.array([getattr(answer, name) for answer in answers]).T for name in ("costate", "end")
        )
        squares, slopes = (
            np.array([float(squared_norm(answer.move)) for answer in answers]),
            np.abs(rounded(costates)),
        )
        # G was factored whole, so its error counts with the square of the costate.
        pull = self.lengths.dot(slopes) * self.weight**0.5
        felt = self.stretch.error * pull * (np.sqrt(terms) + pull)
        moved = self.stretch.error * inner(slopes, batch.sizes)
        error_estimate = self._doubt(
            values, rounded(quadratic), terms, running, squares, felt, doubts + moved
        )
        error_estimate = np.where(
            finite, error_estimate, np.where(doubts < np.inf, self.stretch.error / SOFT, np.inf)
        )
        return Decision(
            values, error_estimate, None, values.copy(), np.zeros(len(values), np.uint8), ends, costates
        )

    def resolved(self) -> bool:
        """Whether these digits are enough to see what the free moves really cost."""
        assert self.stretch.shift is not None
        L, eye = self.stretch.L, lift(np.eye(self.stretch.L.shape[1]))
        margin = lift(max(unit_roundoff(L) ** 0.25, 1e9 * self.stretch.error))
        return inverse_root(eye * (1 - margin) + L.T @ self.stretch.shift @ L) is not None
