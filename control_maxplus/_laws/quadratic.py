"""A finite horizon with one quadratic payoff: the law is affine."""

import numpy as np

from .._envelope import Terminal
from .._numerics.linalg import Array, entry_sizes, quadratic_form
from .._numerics.precise import rounded, unit_roundoff
from .._numerics.progress import Progress
from .._riccati.flow import Flow
from .._riccati.hessian import hessian
from .._riccati.recursion import Step, Sweep, recursion
from .interface import Decision, Feedback, Law, Plan, Recent, Request, beyond_floating_point, scale_of
from .rollout import rollout, running_payoff


def with_quadratic(flow: Flow, terminal: Terminal) -> tuple[Flow, Array, Array]:
    """The flow, with a state held at 1 if the payoff needs one; the payoff's Hessian there; and its constant."""
    problem, n = flow.problem, flow.problem.n
    T = terminal.lifted(problem.state_origin(int(min(flow.horizon, 10**308))), problem.A)
    constant = T[n, n:] / 2
    if problem.affine or T[n, :n].any():
        return flow.lifted, T, 0 * constant
    return flow, T[:n, :n].copy(), constant


class QuadraticValue:
    """x'Px / 2, with the doubt that an error in P puts on it."""

    def __init__(self, P: Array, error: float, running_size: Array) -> None:
        self.P, self.error = P, max(error, 4 * unit_roundoff(P))
        self.sizes = np.array([entry_sizes(P) + running_size, running_size])

    def __call__(self, x: Array) -> tuple[Array, Array, Array]:
        """The values; the terms that are summed in them; and the running payoff's share of those."""
        values = quadratic_form(self.P, x)
        values /= 2
        terms = self.sizes.dot(np.abs(rounded(x)))
        terms *= terms
        return values, terms[0], terms[1]

    def decision(self, x: Array, constant: Array | float = 0) -> Decision:
        values, terms, running = self(x)
        values = rounded(values + constant if np.any(constant) else values)
        if not np.isfinite(values).all():
            raise beyond_floating_point()
        return Decision(values, self.error * terms / scale_of(values, running, terms))


class QuadraticLaw(Law):
    def __init__(self, flow: Flow, terminal: Terminal) -> None:
        self.flow, self.T, self.constant = with_quadratic(flow, terminal)
        self.problem, self.horizon = self.flow.problem, int(flow.horizon)
        self._values, self._steps = Recent(self.T.size), Recent(4 * self.T.size)
        self._value(0)

    def _value(self, step: int) -> QuadraticValue:
        if (value := self._values.get(step)) is None:
            found = hessian(self.flow, self.T, self.horizon - step)
            self._values[step] = value = QuadraticValue(*found, self.problem.running_size)
        return value

    def _step(self, step: int) -> tuple[Step, float]:
        """With the relative error of its gain."""
        if (found := self._steps.get(step)) is None:
            after = self._value(step + 1)
            last = next(recursion(self.problem, after.P, step + 1))
            self._steps[step] = found = last, after.error * last.growth
        return found

    def decide(self, x: Array, step: int, request: Request) -> Decision:
        request.progress.advance(x.shape[1])
        x = self.problem.deviations(x, step)
        constant = self.constant * self.problem.discount ** (self.horizon - step) if self.constant[0] else 0
        if request.values:
            decision = self._value(step).decision(x, constant)
        else:
            decision = Decision(np.zeros(x.shape[1]), np.zeros(x.shape[1]))
        if request.inputs:
            last, error = self._step(step)
            decision.inputs = self.problem.true_inputs(last.gain.dot(x), step)
            decision.doubt += error
        return decision

    def plan(self, x0: Array, steps: int, progress: Progress) -> Plan:
        """Its check is that it earns the value."""
        problem, end = self.problem, self._value(steps)
        start, x0 = self.decide(x0, 0, Request(Progress())), problem.deviations(x0, 0)
        states, inputs = rollout(Sweep(problem, end.P, steps).last(steps), x0[:, 0], None, progress)
        value, terms, running = self._value(0)(x0)
        paid = running_payoff(problem, states, inputs) + problem.discount**steps * end(states[-1:].T)[0]
        start.doubt = np.maximum(
            start.doubt, np.abs(rounded(paid - value)) / scale_of(rounded(value), running, terms)
        )
        return Plan.of(problem, states, inputs.reshape(steps, problem.m), start)

    def feedback(self, steps: int) -> Feedback:
        """Its check is that the sweep arrives at the Hessian that doubling gives."""
        first, end = self._value(0), self._value(steps)
        sweep = Sweep(self.problem, end.P, steps).last(steps)
        doubt = max(first.error, end.error * max((step.growth for step in sweep), default=1.0))
        if steps > 1:
            size = np.outer(first.sizes[0], first.sizes[0])
            doubt = max(
                doubt, float((np.abs(rounded(sweep[0].earlier - first.P)) / np.where(size, size, 1)).max())
            )
        hessians = [first.P, *(step.earlier for step in sweep[1:]), end.P][: steps + 1]
        return Feedback.of(self.problem, [step.gain for step in sweep], hessians, doubt)
