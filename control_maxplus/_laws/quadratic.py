"""A finite horizon with one quadratic payoff: the law is affine."""

import contextlib

import numpy as np

from .._envelope import Terminal
from .._numerics.cache import BoundedCache
from .._numerics.errors import FiniteEscape, Unresolved
from .._numerics.linalg import Array, entry_sizes
from .._numerics.precise import rounded
from .._numerics.progress import Progress
from .._riccati.flow import Flow
from .._riccati.hessian import hessian
from .._riccati.propagator import apply_terminal
from .._riccati.recursion import Step, Sweep, least_sizes, recursion
from .._riccati.rollout import Rollout
from .interface import (
    TRUSTED,
    Decision,
    Feedback,
    Law,
    Plan,
    Request,
    Shortcut,
    scale_of,
)
from .replay import running_payoff
from .shortcuts import AffineShortcut
from .value import QuadraticValue


def with_quadratic(flow: Flow, terminal: Terminal) -> tuple[Flow, Array, Array]:
    """The flow, with a state held at 1 if the payoff needs one; the payoff's Hessian there; and its constant."""
    problem, n = flow.problem, flow.problem.n
    T = terminal.lifted(problem.state_origin(int(min(flow.horizon, 10**308))), problem.A)
    constant = T[n, n:] / 2
    if problem.affine or T[n, :n].any():
        return flow.lifted, T, 0 * constant
    return flow, T[:n, :n].copy(), constant


class QuadraticLaw(Law):
    def __init__(self, flow: Flow, terminal: Terminal) -> None:
        self.flow, self.T, self.constant = with_quadratic(flow, terminal)
        self.problem, self.horizon = self.flow.problem, int(flow.horizon)
        self._values, self._steps = BoundedCache(self.T.size), BoundedCache(4 * self.T.size)
        self.watched = bool(terminal.tracer.traced_functions)  # a function is to be asked at the final states
        self._transitions = BoundedCache(self.T.size)
        self._value(0)

    def _value(self, step: int) -> QuadraticValue:
        if (value := self._values.get(step)) is None:
            P, error = hessian(self.flow, self.T, self.horizon - step)
            sizes = entry_sizes(P) + least_sizes(self.problem)
            self._values[step] = value = QuadraticValue(P, error, self.problem.running_size, sizes)
        return value

    def _step(self, step: int) -> tuple[Step, float]:
        """With the relative error of its gain."""
        if (found := self._steps.get(step)) is None:
            after = self._value(step + 1)
            last = next(recursion(self.problem, after.P, step + 1))
            self._steps[step] = found = last, after.error * last.growth
        return found

    def _transition(self, step: int) -> Array | None:
        """From the state at this step to the final one, where a propagator has it."""
        if (F := self._transitions.get(step, False)) is False:
            F = None
            with contextlib.suppress(FiniteEscape, Unresolved):
                stretch = self.flow.last(self.horizon - step)
                F = apply_terminal(stretch, self.T if stretch.shift is None else self.T - stretch.shift).F[
                    : self.problem.n
                ]
            self._transitions[step] = F
        return F

    def decide(self, x: Array, step: int, request: Request) -> Decision:
        request.progress.advance(x.shape[1])
        x = self.problem.deviations(x, step)
        constant = self.constant * self.problem.discount ** (self.horizon - step) if self.constant[0] else 0
        if request.values:
            decision = self._value(step).decision(x, constant)
        else:
            decision = Decision(np.zeros(x.shape[1]), np.zeros(x.shape[1]))
        if self.watched and (F := self._transition(step)) is not None:
            decision.final_states = rounded(F.dot(x)) + self.problem.state_origin(self.horizon)[:, None]
        if request.inputs:
            last, error = self._step(step)
            decision.inputs = self.problem.true_inputs(last.gain.dot(x), step)
            decision.error_estimate += error
        return decision

    def shortcut(self, step: int) -> Shortcut | None:
        last, error = self._step(step)
        ends = self._transition(step) if self.watched else None
        return AffineShortcut(self.problem, step, last.gain, ends, self.horizon) if error < TRUSTED else None

    def plan(self, x0: Array, steps: int, progress: Progress) -> Plan:
        """Its check is that it earns the value."""
        problem, end = self.problem, self._value(steps)
        start, x0 = self.decide(x0, 0, Request(Progress())), problem.deviations(x0, 0)
        states, inputs = Rollout(problem, end.P, steps)(x0[:, 0], None, progress)
        value, terms, running = self._value(0)(x0)
        paid = running_payoff(problem, states, inputs) + problem.discount**steps * end(states[-1:].T)[0]
        start.error_estimate = np.maximum(
            start.error_estimate, np.abs(rounded(paid - value)) / scale_of(rounded(value), running, terms)
        )
        return Plan.of(problem, states, inputs.reshape(steps, problem.m), start)

    def feedback(self, steps: int) -> Feedback:
        """Its check is that the sweep arrives at the Hessian that doubling gives."""
        first, end = self._value(0), self._value(steps)
        sweep = Sweep(self.problem, end.P, steps).last(steps)
        error_estimate = max(first.error, end.error * max((step.growth for step in sweep), default=1.0))
        if steps > 1:
            size = np.outer(first.sizes[0], first.sizes[0])
            error_estimate = max(
                error_estimate,
                float((np.abs(rounded(sweep[0].earlier - first.P)) / np.where(size, size, 1)).max()),
            )
        hessians = [first.P, *(step.earlier for step in sweep[1:]), end.P][: steps + 1]
        return Feedback.of(self.problem, [step.gain for step in sweep], hessians, error_estimate)
