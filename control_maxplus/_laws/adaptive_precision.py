"""A law whose every answer is checked: trusted, repaired in more digits, or reported as doubtful."""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from .._envelope import Terminal
from .._numerics import precise
from .._numerics.cache import BoundedCache
from .._numerics.errors import ConvergenceError, FiniteEscape, Unresolved
from .._numerics.linalg import RANK_TOLERANCE, Array, cholesky, padded, positive
from .._numerics.progress import Progress
from .._problem.problem import Problem
from .._riccati.critical import unbounded
from .._riccati.flow import Flow
from .._riccati.modes import unobservable_growth
from .._riccati.recursion import recursion
from .._riccati.work import DIGITS, affordable_digits
from .general import GeneralLaw
from .infinite import InfiniteLaw
from .interface import TRUSTED, Decision, Feedback, Law, Plan, Request
from .limited import LimitedLaw, not_convex
from .quadratic import QuadraticLaw, with_quadratic
from .replay import with_stated_plant

T = TypeVar("T")
_UNSHIFTED_GROWTH = 1e24  # the square of a transition that leaves a final state four digits in doubles
_SAMPLED = 3  # final states of a batch at which the function itself is asked
_ORDINARY = 1e200  # a squared state below this overflows in no shortcut


class TraceMismatch(Exception):
    """A function and the graph that was read from it disagree at an answer."""


def law_for(flow: Flow, terminal: Terminal, soft: bool = False) -> Law:
    """With `soft`, the law comes as near as it can where the target or the state limits are out of reach."""
    if flow.problem.limits is not None and flow.horizon:
        return LimitedLaw(flow, terminal, soft)
    if flow.horizon == math.inf:
        return InfiniteLaw(flow, terminal)
    if terminal.quadratic and not terminal.targeted:
        return QuadraticLaw(flow, terminal)
    return GeneralLaw(flow, terminal, soft)


class AdaptivePrecision:
    def __init__(self, flow: Flow, terminal: Terminal) -> None:
        self.stated, self.terminal, self.horizon = flow, terminal, flow.horizon
        self.flow = flow if flow.horizon == math.inf else _without_ignored_modes(flow, terminal)
        self._laws: dict[int, Law | Exception] = {}
        self._shortcuts = BoundedCache(flow.problem.order**2 * 100)
        self.law = next(self._rungs(lambda law: law))  # the first that can be built
        if self.law.needs_offset:
            AdaptivePrecision.offset(
                self
            )  # raises if the horizons have no limit. A subclass is not ready yet

    @property
    def exact(self) -> bool:
        return self.law.exact

    @property
    def affine(self) -> bool:
        return self.law.affine

    def _at(self, digits: int, ask: Callable[[Law], T]) -> T:
        law = self._laws.get(digits)
        if law is None:
            try:
                law = law_for(self._flow_in(digits), self.terminal)
            except (FiniteEscape, Unresolved) as failure:
                law = failure
            self._laws[digits] = law
        if isinstance(law, Exception):
            raise law.with_traceback(None)
        return ask(law)

    def _flow_in(self, digits: int) -> Flow:
        if not digits:
            return self.flow
        # A function without structure is only ever maximised in doubles, where a shift can cancel more than it
        # saves. So it is tried both with one and without.
        unshifted = digits > DIGITS[0] and not all(piece.form for piece in self.terminal.pieces)
        flow = (
            self.flow.in_decimals(digits, _UNSHIFTED_GROWTH) if unshifted else self.flow.in_decimals(digits)
        )
        rough = self.flow.problem
        if (self.terminal.quadratic and not self.terminal.targeted) or not _has_idle_inputs(rough):
            return flow
        # A propagator needs every input to have a price. One that no double can see picks the least of the best inputs.
        prices = _prices(rough) * 10.0 ** -(digits * 2 // 3)
        priced = replace(flow.problem, R=flow.problem.R + precise.lift(np.diag(prices)))
        return Flow(priced, self.horizon, self.flow, math.inf)

    def _digits(self, swept: int) -> Iterator[int]:
        yield 0
        problem = self.flow.problem
        if problem.limits is None or not self.horizon:  # under limits, the check works in doubles
            yield from affordable_digits(problem, self.horizon, swept)

    def _rungs(self, ask: Callable[[Law], T], swept: int = 0) -> Iterator[T]:
        """The answer in double precision, then in more and more digits. If there is none, raises why."""
        failure: Exception | None = None
        answered = False
        for digits in self._digits(swept):
            try:
                with np.errstate(all="ignore"):
                    if digits:
                        with precise.digits(digits):
                            answer = self._at(digits, ask)
                    else:
                        answer = self._at(digits, ask)
            except FiniteEscape as escape:
                failure = escape
                if escape.certain and not self._is_bounded():
                    raise self._escaped() from None
            except Unresolved as unresolved:
                failure = unresolved.error
            except np.linalg.LinAlgError:
                failure = failure or self._unresolved()
            else:
                answered = True
                yield answer
        if not answered:
            assert failure is not None
            raise (self._escaped() if isinstance(failure, FiniteEscape) else failure) from None

    def _is_bounded(self) -> bool:
        return self.terminal.upper_bound < math.inf and self.stated.problem.concave

    def _escaped(self) -> Exception:
        limited = self.stated.problem.limits is not None and not self._is_bounded()
        return not_convex(self.stated.problem) if limited else self.unbounded()

    def unbounded(self) -> Exception:
        """A cost whose parts are all bounded below is not unbounded, whatever round-off says."""
        if self._is_bounded():
            return self._unresolved()
        T = None
        if self.terminal.quadratic and not self.terminal.targeted and self.horizon < math.inf:
            T = with_quadratic(self.stated, self.terminal)[1]
            T = T[: self.stated.problem.order, : self.stated.problem.order]
        return unbounded(self.stated.problem, self.horizon, T)

    def _unresolved(self) -> ConvergenceError:
        return ConvergenceError(
            "round-off has swamped this problem, in as many digits as its size allows. Some input costs nothing, or "
            "some mode is barely reached or barely weighed: add a small multiple of I to the weights, or shorten the horizon"
        )

    def decide(self, x: Array, step: int, request: Request) -> Decision:
        """Only the states whose answers are in doubt go on to more digits."""
        pending: Any = slice(None)
        rungs = self._rungs(lambda law: law.decide(x[:, pending], step, request))
        best = next(rungs)
        if not (best.error_estimate.max() <= TRUSTED and best.values.max() < np.inf):
            best = self._weighed(best).in_doubles()
            pending, request = (
                np.flatnonzero(best.error_estimate > TRUSTED),
                replace(request, progress=request.progress.share(math.inf)),
            )
            for rung, found in enumerate(rungs if pending.size else ()):
                better, more = _verdict(best, pending, self._weighed(found), rung)
                best.update(pending[better], found, better)
                pending = pending[more]
                if not pending.size:
                    break
        return self._final(best)

    def _weighed(self, decision: Decision) -> Decision:
        unbounded = decision.values == np.inf
        impossible = np.isnan(decision.values) | (unbounded & (unbounded.any() and self._is_bounded()))
        decision.error_estimate = np.where(
            impossible | np.isnan(decision.error_estimate), np.inf, decision.error_estimate
        )
        return decision

    def _final(self, decision: Decision) -> Decision:
        top = decision.values.max(initial=-np.inf)
        if not top < np.inf:
            proven = ((decision.values == np.inf) & (decision.error_estimate < 1)).any()
            raise self.unbounded() if proven else self._unresolved()
        if (
            top > 0
            and self.stated.problem.convention.sign < 0
            and self.terminal.upper_bound <= 0
            and self._is_bounded()
        ):
            # A cost that is zero must not come out as -1e-17.
            decision.values = np.minimum(decision.values, 0.0)
        if self.terminal.tracer.traced_functions and decision.final_states is not None:
            stride = len(decision.values) // _SAMPLED + 1
            ends, finite = decision.final_states[:, ::stride], decision.values[::stride] > -np.inf
            if not self.terminal.tracer.holds_at(precise.rounded(ends[:, finite])):
                raise TraceMismatch
        return decision

    def _best(self, ask: Callable[[Law], T], summary: Callable[[T], Decision], swept: int) -> T:
        rungs = self._rungs(ask, swept)
        best = next(rungs)
        for rung, found in enumerate(
            rungs if self._weighed(summary(best)).error_estimate[0] > TRUSTED else ()
        ):
            better, more = _verdict(summary(best), np.zeros(1, int), self._weighed(summary(found)), rung)
            best = found if better[0] else best
            if not more[0]:
                break
        return best

    def plan(self, x0: Array, steps: int, progress: Progress) -> Plan:
        plan = self._best(lambda law: law.plan(x0, steps, progress), lambda plan: plan.start, steps)
        self._final(plan.start)
        if self.flow is not self.stated and len(plan.states):
            problem = self.stated.problem
            with np.errstate(all="ignore"):
                states = with_stated_plant(
                    problem,
                    problem.deviations(x0, 0)[:, 0],
                    plan.inputs - problem.input_origin(np.arange(steps)),
                )
            plan.states = states[:, : problem.n] + problem.state_origin(np.arange(steps + 1))
        return plan

    def feedback(self, steps: int) -> Feedback:
        summary = lambda found: Decision(
            -np.abs(found.hessians[:1]).sum(axis=(1, 2)), np.array([found.error_estimate])
        )
        return self._best(lambda law: law.feedback(steps), summary, steps)

    def offset(self) -> Decision:
        return self._final(self._best(lambda law: law.offset(), lambda found: found, 0))

    def quick_inputs(self, x: Array, step: int) -> Array | None:
        """For one state, as a flat vector. None where `decide` must be asked."""
        shortcut = self._shortcuts.get(step, False)
        if shortcut is False:
            self._shortcuts[step] = shortcut = None
            with contextlib.suppress(FiniteEscape, Unresolved), np.errstate(all="ignore"):
                self._shortcuts[step] = shortcut = self._at(0, lambda law: law.shortcut(step))
        found = shortcut(x) if shortcut and np.vdot(x, x) < _ORDINARY else None
        if found is None:
            return None
        if found[1] is not None and not self.terminal.tracer.holds_at(found[1][:, None]):
            raise TraceMismatch
        return found[0]

    def follow(self, x: Array, step: int, costates: Array) -> Array | None:
        return self.law.follow(x, step, costates) if self.law is self._laws[0] else None

    @cached_property
    def _soft(self) -> Law:
        return law_for(self.flow, self.terminal, soft=True)

    @cached_property
    def _unlimited(self) -> Law:
        return law_for(Flow(replace(self.flow.problem, limits=None), self.horizon), self.terminal, soft=True)

    def nearest(self, x: Array, step: int) -> Array | None:
        """Inputs that come as near to the target and the state limits as the input limits allow.

        For a start that is past saving there is no nearest, and these are the inputs without limits.
        """
        for name in ("_soft", "_unlimited"):
            with contextlib.suppress(ValueError, FiniteEscape, Unresolved), np.errstate(all="ignore"):
                found = getattr(self, name).decide(x, step, Request(Progress(), inputs=True, values=False))
                if np.isfinite(found.values + found.error_estimate).all() and np.isfinite(found.inputs).all():
                    return found.inputs
        return None


def _verdict(best: Decision, which: Array, found: Decision, rung: int) -> tuple[Array, Array]:
    """Which of the answers in more digits to take, and which are worth still more.

    More digits are tried while they help. A doubt that they leave as it was, with the value, lies in the data.
    """
    before, after, values = (
        np.nan_to_num(best.error_estimate[which], nan=np.inf),
        found.error_estimate,
        best.values[which],
    )
    with np.errstate(invalid="ignore"):
        same = (found.values == values) | (
            np.abs(found.values - values) <= np.minimum(before, 1) * np.abs(found.values)
        )
    better = (after <= before) | (~same & (after < np.inf))
    stalled = (rung >= 1) & same & (after < np.inf) & (after > before / 10)
    return better, (np.where(better, after, before) > 10 * TRUSTED) & ~stalled


def _has_idle_inputs(problem: Problem) -> bool:
    """Whether, once the final state is provided for, some input still neither costs nor changes anything."""
    if cholesky(problem.R) is not None or not problem.concave:
        return False
    steps = recursion(
        problem, padded(-np.diag(problem.weights), problem.order), problem.period * (problem.n + 2)
    )
    idle = lambda step: step.singular or (step.root**2 * _prices(problem)[:, None]).max() * RANK_TOLERANCE > 1
    try:
        return any(map(idle, itertools.islice(steps, problem.period * (problem.n + 2))))
    except FiniteEscape:  # a cost cannot escape, but for a pivot that has cancelled
        return True


def _prices(problem: Problem) -> Array:
    """What a unit of each input costs through the state that it moves."""
    return positive(problem.weights @ problem.at(0).B[: problem.n] ** 2)


def _without_ignored_modes(flow: Flow, terminal: Terminal) -> Flow:
    """A growing mode that no weight, payoff, target or limit sees cannot change the answer, but would overflow."""
    problem = flow.problem
    if problem.varies or cholesky(problem.convention.sign * problem.without_drift().Phi) is not None:
        return flow
    if flow.unshifted is not None:
        return flow
    directions, calmed = unobservable_growth(problem)
    if not directions.size or (problem.limits is not None and problem.limits.on_state.any()):
        return flow
    return Flow(calmed, flow.horizon) if terminal.ignores(directions, problem.weights**-0.5) else flow
