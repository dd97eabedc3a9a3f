"""The infinite horizon: an affine law, and a value that the payoff only offsets."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from .._envelope import Batch, Reach, Terminal
from .._numerics.errors import ConvergenceError, FiniteEscape, UnboundedError
from .._numerics.linalg import EPS, Array
from .._numerics.precise import like
from .._numerics.progress import Progress
from .._problem import arguments
from .._problem.problem import COST, PAYOFF, Problem
from .._problem.region import FEASIBLE
from .._riccati.critical import too_small, unbounded
from .._riccati.flow import Flow
from .._riccati.steady import Steady
from .interface import Decision, Feedback, Law, Plan, Request, Shortcut
from .shortcuts import AffineShortcut
from .terminal_problem import TerminalProblem
from .value import QuadraticValue

# The growth condition is that the value stays finite where the inputs reach this much further for their effort.
_CHEAPER = 1 + 1e-7


def steady_state(flow: Flow) -> Steady:
    """`Flow.steady`, with its failures in the user's terms."""
    try:
        steady = flow.rough.steady
    except (FiniteEscape, ConvergenceError) as error:
        problem = flow.rough.problem
        if isinstance(error, FiniteEscape) or (problem.convention == PAYOFF and too_small(problem)):
            raise unbounded(problem, math.inf) from None
        raise
    steady.solution.warn_if_inaccurate()
    return steady


def endless_cost(problem: Problem) -> UnboundedError:
    """For a steady motion that costs something at every step."""
    n, value, data = problem.n, problem.convention.value, problem.at(0)
    text = f"the {value} is infinite: the steady motion adds to it at every step. The law itself is sound"
    if problem.convention != COST:
        return UnboundedError(f"{text}. For a finite {value}, use a discount or a finite horizon")
    change = np.linalg.lstsq(data.B[:n], -data.A[:n, n], rcond=None)[0]
    left, size = (
        data.B[:n] @ change + data.A[:n, n],
        np.abs(data.B[:n]) @ np.abs(change) + np.abs(data.A[:n, n]),
    )
    if not problem.varies and (np.abs(left) <= FEASIBLE * (size + size.max() * EPS**0.25)).all():
        held = arguments.brief(problem.input_origin(0) + change, digits=12)
        return UnboundedError(
            f"{text}. Pass input_reference={held}, which holds the set point, for a finite cost"
        )
    return UnboundedError(
        f"{text}. No constant input_reference holds this reference; use a discount or a finite horizon"
    )


class InfiniteLaw(Law):
    """With periodic data it is the limit of horizons that are whole periods."""

    def __init__(self, flow: Flow, terminal: Terminal) -> None:
        self.flow, self.terminal, self.problem = flow, terminal, flow.problem
        self.steady = steady_state(flow)
        self.shifted = self.steady.solution.shifted
        # With no terminal cost, dlqr's question is the best among the inputs that stabilise.
        self.trivial = terminal.is_zero and (self.problem.convention == COST or not self.shifted)
        self._offsets: dict[bool, Decision] = {}
        self.needs_offset = not self.trivial and (self.shifted or self.exact)

    @cached_property
    def _stage(self) -> TerminalProblem:
        problem, steady, n = self.problem, self.steady, self.problem.n
        flow, origin, slope = self.flow, problem.state_origin(0), None
        if problem.affine:
            rough = None if flow.rough is flow else Flow(flow.rough.problem.without_drift(), math.inf)
            flow = Flow(problem.without_drift(), math.inf, rough)
            if steady.orbit is not None:
                origin, slope = origin + steady.orbit[0, :n], steady.hessians[0][:n] @ steady.orbit[0]
        return TerminalProblem(flow.whole, self.terminal, origin, problem.running_size[:n], slope=slope)

    @property
    def exact(self) -> bool:  # type: ignore[override]
        return self.trivial or self._stage.solver.exact

    def offset(self, bounds: bool = False) -> Decision:
        if self.trivial:
            return Decision(np.zeros(1), np.zeros(1))
        bounds = bounds and not self.exact and self._stage.reach.L.shape[1] > 3
        if bounds not in self._offsets:
            stage = self._stage
            found = stage.decide(
                like(np.zeros((self.problem.n, 1)), self.problem.A), Request(Progress(), bounds=bounds)
            )
            if found.values[0] < np.inf and not self._grows_slowly(stage, found):
                words = self.problem.convention
                raise ConvergenceError(
                    f"there is no infinite-horizon limit to rely on: {words.terminal} breaks the growth condition. In "
                    f"some direction it gains as fast as the inputs cost, or leaves an unstable mode free that "
                    f"{words.state_weight} does not see. Use a finite horizon, or weigh that direction more"
                )
            self._offsets[bounds] = found
        return self._offsets[bounds]

    def _grows_slowly(self, stage: TerminalProblem, found: Decision) -> bool:
        assert found.upper_bounds is not None and found.flags is not None
        if stage.stretch.shift is not None and (free := stage.free_moves()).size:
            return self.terminal.restrains(stage.reach, free, stage.origin[:, 0])
        if (
            not self.exact and found.upper_bounds[0] < np.inf and not found.flags[0]
        ) or self.terminal.upper_bound < np.inf:
            return (
                True  # a proof has bounded every far box, with a margin; or the payoff has no growth at all
            )
        cheaper = Reach(stage.reach.L * _CHEAPER, stage.reach.shift)
        return bool(self.terminal.solver(cheaper).solve(Batch.at(stage.origin)).values[0] < np.inf)

    @cached_property
    def _values(self) -> list[QuadraticValue]:
        problem, steady = self.problem, self.steady
        if self.flow.rough is not self.flow and not problem.affine and not problem.varies:
            return [QuadraticValue(self.flow.whole.P, self.flow.whole.error, problem.running_size)]
        return [QuadraticValue(like(P, problem.A), 4 * EPS, problem.running_size) for P in steady.hessians]

    def decide(self, x: Array, step: int, request: Request) -> Decision:
        request.progress.advance(x.shape[1])
        problem, phase, offset = self.problem, step % len(self.steady.gains), self.offset(request.bounds)
        x = problem.deviations(x, step)
        decision = offset.repeated(x.shape[1])
        if request.inputs:
            decision.inputs = problem.true_inputs(like(self.steady.gains[phase], x).dot(x), step)
        if not request.values:
            return replace(decision, values=decision.values.copy(), error_estimate=np.zeros(x.shape[1]))
        if self.steady.rate:
            raise endless_cost(self.flow.rough.problem)
        own = self._values[phase].decision(x)
        # The value passes through zero at the steady state, as a difference of honest parts.
        if problem.affine:
            own.error_estimate *= np.abs(own.values) / (
                np.abs(own.values) + abs(self.steady.hessians[phase][-1, -1]) + EPS**4
            )
        decision.values, decision.error_estimate = (
            own.values + offset.values,
            own.error_estimate + offset.error_estimate,
        )
        decision.upper_bounds = None if offset.upper_bounds is None else own.values + offset.upper_bounds
        return decision

    def shortcut(self, step: int) -> Shortcut | None:
        gains = self.steady.gains
        return AffineShortcut(self.problem, step, gains[step % len(gains)]) if self.trivial else None

    def plan(self, x0: Array, steps: int, progress: Progress) -> Plan:
        problem, gains, closed = self.flow.rough.problem, self.steady.gains, self.steady.closed
        start = replace(self.offset(), error_estimate=np.zeros(1))
        if not np.isfinite(start.values[0]):
            return Plan.none(start)
        states, inputs = np.empty((steps + 1, problem.order)), np.empty((steps, problem.m))
        states[0] = x = problem.deviations(x0, 0)[:, 0]
        for k in range(steps):
            states[k + 1] = x = closed[k % len(closed)].dot(x)
            if k % 1024 == 1023:
                progress.advance(1024)
        for phase, gain in enumerate(gains):
            inputs[phase :: len(gains)] = states[phase : -1 : len(gains)] @ gain.T
        return Plan.of(problem, states, inputs, start)

    def feedback(self, steps: int) -> Feedback:
        steady, period = self.steady, len(self.steady.gains)
        gains, hessians = (
            [X[k % period] for k in range(count)]
            for X, count in ((steady.gains, steps), (steady.hessians, steps + 1))
        )
        return Feedback.of(self.flow.rough.problem, gains, hessians, 0.0)
