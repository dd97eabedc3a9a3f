"""One solved problem in the user's terms: what `Regulator`, the controller, the plots and `compare` all ask."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeVar

import numpy as np

from .._envelope import Flag, Terminal
from .._expression.function import Undefined
from .._laws import AdaptivePrecision, Decision, Feedback, Plan, Request, TraceMismatch
from .._laws.infinite import steady_state
from .._laws.interface import LEAST_VALUE
from .._numerics.errors import ConvergenceError, InfeasibleError, UnboundedError, warn
from .._numerics.linalg import Array, chunks
from .._numerics.progress import Progress
from .._problem.arguments import show
from .._problem.problem import COST
from .._riccati.flow import Flow
from ..payoffs._tracing import DISAGREES

T = TypeVar("T")
LawType = Callable[[Flow, Terminal], AdaptivePrecision]

WARNED = 1e-6  # the relative doubt beyond which an answer comes with a warning
_ZERO = 1e-2  # a value below `LEAST_VALUE` with less doubt than this is zero, to fourteen places
_BLOCK = 2**16  # states at a time, which bounds memory

_UNSETTLED = (
    "the search had not settled at {where}: the result is attained, but may not be the best. Raise effort, or "
    "write the function with NumPy so that it can be read"
)
_BLIND = (
    "the search found no finite point from {where}, though there may be one. Raise effort, or state the allowed "
    "set with cm.targets, which is solved exactly"
)
_OPEN = (
    "the proof did not close at {where}: the result is attained, and a gap of {size:.3g} is left in which a better "
    "one could lie. Raise effort, or bound the final state with a target"
)
_UNCONFIRMED = (
    "from {where}, the plan meets the limits for as long as the discount leaves its steps any weight, but it does not "
    "settle. It may break them later. Pass a finite horizon to have every step checked"
)
_OVERFLOW = (
    "the value overflows from {where}: the limited inputs cannot hold an unstable mode. Shorten horizon, or widen "
    "the limits"
)
_DOUBTFUL = (
    "round-off leaves {what} uncertain by {size} at {where}. Some direction is barely reached or barely weighed; "
    "lengthen the horizon, or leave that direction free"
)


@dataclass(slots=True, eq=False)
class Answers:
    """For each state, in the user's signs. Where nothing is feasible the value is infinite, and the inputs NaN."""

    values: Array
    limits: Array | None = None  # the other side of the bounds
    inputs: Array | None = None
    costates: Array | None = None  # of a single state
    # By message: first state, count, size.
    doubts: dict[str, tuple[int, int, float]] = field(default_factory=dict)
    overflowed: bool = False  # some value is infinite only because it overflows

    def note(self, text: str, where: Array, first: int, sizes: Array | None = None) -> None:
        if where.any():
            earliest, count, size = self.doubts.get(text, (first + int(where.argmax()), 0, 0.0))
            self.doubts[text] = (
                earliest,
                count + int(where.sum()),
                max(size, 0.0 if sizes is None else sizes[where].max()),
            )

    def complaints(self, x: Array) -> list[str]:
        messages = []
        for text, (first, count, size) in self.doubts.items():
            where = f"the state {show(x[:, first])}" + (f" and {count - 1:,} more" if count > 1 else "")
            what = "the result" if np.isfinite(self.values[first]) else "the verdict that nothing is feasible"
            messages.append(
                text.format(where=where, what=what, size=_share(size) if text is _DOUBTFUL else size)
            )
        return messages

    def require_feasible(self, x: Array, solution: "Solution") -> None:
        missed = ~np.isfinite(self.values)
        if missed.any():
            where = f"the state {show(x[:, missed.argmax()])}"
            if self.overflowed:
                raise UnboundedError(_OVERFLOW.format(where=where))
            raise InfeasibleError(
                _BLIND.format(where=where) if _BLIND in self.doubts else solution.out_of_reach(where)
            )


def _share(error_estimate: float) -> str:
    return f"up to {error_estimate:.0e} of its size" if error_estimate < 1 else "as much as its own size"


class Solution:
    """The function has the last word: before each answer it is read again, and at each answer it is asked."""

    def __init__(
        self,
        flow: Flow,
        terminal: Terminal,
        progress: bool,
        law_type: LawType = AdaptivePrecision,
    ) -> None:
        self.flow, self.problem, self.horizon = flow, flow.problem, flow.horizon
        self.progress, self._law_type = progress, law_type
        self.terminal = terminal
        self._failure: Exception | None = None
        self._feedback: dict[int, Feedback] = {}
        self.stationary = (
            self.horizon == math.inf and law_type is AdaptivePrecision and self.problem.limits is None
        )
        if self.stationary and terminal.is_zero and self.problem.convention is COST:
            steady_state(flow)  # most such designs want K, S and E, and never a law
        else:
            self._adopt(terminal)

    @cached_property
    def law(self) -> AdaptivePrecision:
        return AdaptivePrecision(self.flow, self.terminal)

    def _adopt(self, terminal: Terminal) -> None:
        self.terminal, self._failure, self._feedback = terminal, None, {}
        try:
            law = self._law_type(self.flow, terminal)
        except (UnboundedError, ConvergenceError, Undefined, TraceMismatch) as error:
            if not terminal.tracer.traced_functions:
                raise
            # A function's errors appear when a value is first needed, whether or not it could be read.
            law = self._law_type(self.flow, terminal.with_payoff(terminal.typed, DISAGREES))
            if isinstance(error, Undefined | TraceMismatch):
                self.terminal = law.terminal
            else:
                self._failure = error
        self.law = law

    def refresh(self) -> None:
        if self.terminal.tracer.traced_functions and not self.terminal.tracer.is_current():
            self._adopt(self.terminal.with_payoff(self.terminal.typed))

    def _ask(self, question: Callable[[], T]) -> T:
        self.refresh()
        if self._failure is not None:
            raise self._failure.with_traceback(None)
        try:
            return question()
        except (TraceMismatch, Undefined) as error:
            if not self.terminal.tracer.traced_functions:
                raise
            reason = (
                DISAGREES if isinstance(error, TraceMismatch) else "its graph is undefined at some states"
            )
            self._adopt(self.terminal.with_payoff(self.terminal.typed, reason))
            return question()

    @property
    def exact(self) -> bool:
        self.refresh()
        return self.law.exact

    @property
    def affine(self) -> bool:
        self.refresh()
        return self.law.affine

    def quick_inputs(self, x: Array, step: int) -> Array | None:
        return self._ask(lambda: self.law.quick_inputs(x[:, 0], step))

    def inputs(self, x: Array, step: int) -> Array:
        """For states as columns. Raises `InfeasibleError` if one has none."""
        if x.shape[1] == 1 and (quick := self.quick_inputs(x, step)) is not None:
            return quick[:, None]
        found = self.answers(x, step, inputs=True, values=False)
        found.require_feasible(x, self)
        assert found.inputs is not None
        return found.inputs

    def values(self, x: Array, step: int = 0) -> Array:
        """Return the user's values at states given as columns. They are infinite where nothing is feasible."""
        return self.answers(x, step).values

    def inputs_or_nan(self, x: Array, step: int) -> Array:
        """Return the inputs at states given as columns, with NaN where nothing is feasible."""
        inputs = self.answers(x, step, inputs=True, values=False).inputs
        assert inputs is not None
        return inputs

    def answers(
        self,
        x: Array,
        step: int = 0,
        *,
        inputs: bool = False,
        bounds: bool = False,
        values: bool = True,
        quiet: bool = False,
    ) -> Answers:
        """Values, and with them the inputs or the bounds, for states as columns. `quiet` leaves warnings to the caller."""
        with Progress(x.shape[1], "state", self.progress) as bar:
            found = self._ask(lambda: self._answers(x, step, Request(bar, inputs, bounds, values)))
        if found.doubts and not quiet:
            for message in found.complaints(x):
                warn(message)
        return found

    def _answers(self, x: Array, step: int, request: Request) -> Answers:
        count, scale = x.shape[1], self.problem.convention.scale
        found = Answers(np.empty(count))
        found.limits = np.empty(count) if request.bounds else None
        found.inputs = np.empty((self.problem.m, count)) if request.inputs else None
        for block in chunks(
            count, _BLOCK if count < 16 else max(16, min(_BLOCK, 2**20 // self.terminal.width))
        ):
            decision = self.law.decide(x[:, block], step, request)
            np.multiply(decision.values, scale, out=found.values[block])
            if found.limits is not None:
                found.limits[block] = scale * (
                    decision.values
                    if decision.upper_bounds is None
                    else np.maximum(decision.upper_bounds, decision.values)
                )
            if found.inputs is not None:
                found.inputs[:, block] = decision.inputs
                found.costates = decision.costates if count == 1 else None
            self._note(found, decision, block.start)
        found.values += 0.0
        if found.inputs is not None and not np.isfinite(found.values).all():
            found.inputs[:, ~np.isfinite(found.values)] = np.nan
        return found

    def _note(self, found: Answers, decision: Decision, first: int) -> None:
        if not decision.error_estimate.max() <= WARNED:
            zero = (np.abs(decision.values) < LEAST_VALUE) & (decision.error_estimate < _ZERO)
            found.note(
                _DOUBTFUL, ~(decision.error_estimate <= WARNED) & ~zero, first, decision.error_estimate
            )
        if decision.flags is None or not decision.flags.any():
            return
        assert decision.upper_bounds is not None
        finite = decision.values > -np.inf
        with np.errstate(invalid="ignore"):
            gaps = abs(self.problem.convention.scale) * (decision.upper_bounds - decision.values)
            open_ = ~(
                gaps <= WARNED * np.maximum(1, abs(self.problem.convention.scale) * np.abs(decision.values))
            )
        found.note(_OPEN, (decision.flags & Flag.OPEN > 0) & finite & open_, first, gaps)
        found.note(_UNSETTLED, (decision.flags & Flag.UNSETTLED > 0) & finite & open_, first)
        found.note(_UNCONFIRMED, (decision.flags & Flag.UNCONFIRMED > 0) & finite, first)
        found.overflowed |= bool(((decision.flags & Flag.OVERFLOW > 0) & ~finite).any())
        found.note(_BLIND, (decision.flags & Flag.BLIND > 0) & ~finite, first)

    def _reported(self, decision: Decision) -> Answers:
        found = Answers(self.problem.convention.scale * decision.values + 0.0)
        self._note(found, decision, 0)
        return found

    def plan(self, x0: Array, steps: int) -> tuple[Plan, float]:
        """The optimal run from one state, and on a finite horizon its value."""
        x = x0[:, None]
        with Progress(steps, "step", self.progress) as bar:
            plan = self._ask(lambda: self.law.plan(x, steps, bar))
        found = self._reported(plan.start)
        found.require_feasible(x, self)
        for message in found.complaints(x):
            warn(message)
        return plan, float(found.values[0])

    def offset(self) -> float:
        origin = np.zeros((self.problem.n, 1))
        found = self._reported(self._ask(lambda: self.law.offset()))
        for message in found.complaints(origin):
            warn(message)
        return float(found.values[0])

    def feedback(self, steps: int) -> Feedback:
        """The affine law of the first steps. It does not depend on a function's offset, so that is not sought."""
        self.refresh()
        if steps in self._feedback:
            return self._feedback[steps]
        found = self.law.feedback(steps)
        if found.error_estimate > WARNED:
            warn(
                f"round-off leaves K and S uncertain by {_share(found.error_estimate)}: the plant magnifies it"
            )
        if steps <= 1:
            self._feedback[steps] = found
        return found

    def gain(self) -> Array:
        """Of the first step."""
        return (
            self.flow.steady.gains[0][:, : self.problem.n] if self.stationary else self.feedback(1).gains[0]
        )

    def hessian(self) -> Array:
        n = self.problem.n
        return self.flow.steady.hessians[0][:n, :n] if self.stationary else self.feedback(0).hessians[0]

    def out_of_reach(self, where: str) -> str:
        if self.problem.limits is not None:
            return (
                f"no inputs from {where} meet the limits{' and the target' * self.terminal.targeted} at a finite "
                f"{self.problem.convention.value}: it is out of reach. Widen the limits, or change the horizon"
            )
        if self.horizon == math.inf:
            return "no input was found that ends in the target with a finite value, on any horizon; widen the target"
        return f"the target is out of reach from {where}; lengthen the horizon, or widen the target"
