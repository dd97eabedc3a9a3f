"""A finite horizon with any payoff and target: one supremum, then one Riccati sweep."""

from functools import cached_property

import numpy as np

from .._envelope import Terminal
from .._numerics.cache import BoundedCache
from .._numerics.errors import ConvergenceError, Unresolved
from .._numerics.linalg import TINY, Array, output_factor, quadratic_form, row_norms
from .._numerics.precise import is_precise, like, rounded
from .._numerics.progress import Progress
from .._problem.region import FEASIBLE
from .._riccati import recursion
from .._riccati.flow import Flow
from .._riccati.propagator import Propagator
from .._riccati.rollout import Rollout
from .interface import TRUSTED, Decision, Feedback, Law, Plan, Request, Shortcut, not_affine, scale_of
from .pinned import pinned_feedback
from .replay import running_payoff
from .shortcuts import BestPiece
from .terminal_problem import TerminalProblem

# A direction with less reach than this would need a correction larger than the miss is worth.
_CORRECTED = 1e-7


class GeneralLaw(Law):
    def __init__(self, flow: Flow, terminal: Terminal, soft: bool = False) -> None:
        self.flow, self.problem, self.terminal, self.soft = flow, flow.problem, terminal, soft
        self.horizon = int(flow.horizon)
        self._stages, self._pushes = (
            BoundedCache(20 * self.problem.order**2),
            BoundedCache(10 * self.problem.order**2),
        )
        self.units = row_norms(flow.whole.L[: self.problem.n])
        self.exact = self._stage(0).solver.exact

    @cached_property
    def affine(self) -> bool:  # type: ignore[override]
        """One quadratic, and equalities that can be met from every state."""
        regions, equalities = self.terminal.regions, self.terminal.regions[0].equalities
        if len(regions) > 1 or equalities is None or regions[0].faces or regions[0].balls:
            return False
        if self.terminal.quadratic is None and len(equalities[0]) < self.problem.n:
            return False
        return output_factor(equalities[0], self._stage(0).reach.L).rank == len(equalities[0])

    def feedback(self, steps: int) -> Feedback:
        if not self.affine:
            raise not_affine()
        return pinned_feedback(self.flow, self.terminal, steps)

    def _stage(self, step: int) -> TerminalProblem:
        if (stage := self._stages.get(step)) is None:
            stage = self._joined(self.flow.last(self.horizon - step), self.terminal)
            if stage.stretch.shift is not None and not self.soft:
                self._check_held(stage, step)
            self._stages[step] = stage
        return stage

    def _joined(self, stretch: Propagator, terminal: Terminal) -> TerminalProblem:
        problem = self.problem
        return TerminalProblem(
            stretch,
            terminal,
            problem.state_origin(self.horizon),
            problem.running_size,
            self.units,
            soft=self.soft,
        )

    def _check_held(self, stage: TerminalProblem, step: int) -> None:
        """Letting an unstable mode go can cost next to nothing. If the payoff does not mind either, the
        optimum lies further out than double precision can follow."""
        free = stage.free_moves()
        if not free.size:
            return
        # Those of an input that costs nothing are there from the first steps, and do no harm.
        early = self._joined(
            self.flow.last(min(self.horizon - step, self.problem.n)), self.terminal
        ).free_moves()
        if free.shape[1] <= early.shape[1] or self.terminal.restrains(stage.reach, free, stage.origin[:, 0]):
            return
        stage.in_doubles = False
        if not (stage.decimal_solvers and stage.resolved()):
            words = self.problem.convention
            raise Unresolved(
                ConvergenceError(
                    f"an unstable mode is held back neither by {words.state_weight} nor by {words.terminal} or the "
                    f"target, and at this horizon the {words.value} is infinite or beyond floating point. Give "
                    f"that mode some weight in {words.state_weight}, or shorten the horizon"
                )
            )

    def _push(self, step: int) -> tuple[Array, Array, float]:
        """The input is gain @ x + push @ costates, with this relative error."""
        if (found := self._pushes.get(step)) is None:
            rest = self.flow.last(self.horizon - step - 1)
            now = next(recursion.recursion(self.problem, rest.P, step + 1))
            reach = rest.F[: self.problem.n] @ now.data.B * (self.problem.discount * rest.decay**2)
            self._pushes[step] = found = now.gain, now.root @ (reach @ now.root).T, rest.error * now.growth
        return found

    def decide(self, x: Array, step: int, request: Request) -> Decision:
        x = self.problem.deviations(x, step)
        decision = self._stage(step).decide(x, request)
        if request.inputs:
            assert decision.costates is not None
            gain, push, error = self._push(step)
            decision.inputs = self.problem.true_inputs(
                gain.dot(x) + push.dot(like(decision.costates, x)), step
            )
            decision.error_estimate = decision.error_estimate + error
        return decision

    def shortcut(self, step: int) -> Shortcut | None:
        stage, (gain, push, error) = self._stage(step), self._push(step)
        if not BestPiece.fits(stage, error):
            return None
        return BestPiece(self.problem, step, stage, stage.solver, gain, push)  # type: ignore[arg-type]

    def follow(self, x: Array, step: int, costates: Array) -> Array | None:
        gain, push, error = self._push(step)
        inputs = gain.dot(self.problem.deviations(x, step)) + push.dot(like(costates, gain))
        return self.problem.true_inputs(inputs, step) if error < TRUSTED else None

    def plan(self, x0: Array, steps: int, progress: Progress) -> Plan:
        problem, stage, rest = self.problem, self._stage(0), self.flow.last(self.horizon - steps)
        x0 = problem.deviations(x0, 0)
        start = stage.decide(x0, Request(Progress()))
        if not np.isfinite(start.values[0]):
            return Plan.none(start)
        assert start.costates is not None
        rollout = Rollout(problem, rest.P, steps)
        costate = like(start.costates[:, 0], x0).dot(rest.F[: problem.n]) * rest.decay**2
        states, inputs = rollout(x0[:, 0], costate, progress)
        start.error_estimate = start.error_estimate + rest.error * rollout.growth
        if 0 < steps == self.horizon:
            start.error_estimate += self._land(rollout, states, inputs, start)
        return Plan.of(problem, states, inputs.reshape(steps, problem.m), start)

    def _land(self, rollout: Rollout, states: Array, inputs: Array, start: Decision) -> float:
        """Correct the plan's end, and return the doubt that is left: it must end as foreseen, and earn as much.

        The correction is added and not simulated again, which would bring new round-off of the same size.
        """
        assert start.final_states is not None and start.costates is not None
        problem, stage, n = self.problem, self._stage(0), self.problem.n
        factor, costate = stage.factor, rounded(start.costates[:, 0])
        end = like(start.final_states[:, 0], states) - like(stage.origin[:, 0], states)
        last = np.abs(rounded(problem.at(self.horizon - 1).A[:n])) @ np.abs(rounded(states[-2])) + np.abs(
            rounded(end) + stage.origin[:, 0]
        )
        last = stage.with_whole_state(last[:, None])[:, 0]
        miss = rounded(end - states[-1, :n])
        if (np.abs(miss) > FEASIBLE**1.5 * last).any():
            move = (factor.sigma > _CORRECTED)[:, 0] * (factor.V.T @ factor.solve(miss[:, None]))[:, 0]
            extra = like(np.pad(stage.to_costates @ move, (0, problem.order - n)), states)
            more = rollout(0 * states[0], extra, Progress())
            states += more[0]
            inputs += more[1]
            miss = rounded(end - states[-1, :n])

        quadratic, terms, running = stage.quadratic(states[:1].T)
        reach = like(start.costates[:, 0], states).dot(stage.stretch.L[:n])
        foreseen = -reach.dot(reach) / 2
        if stage.stretch.shift is not None:
            foreseen += quadratic_form(stage.stretch.shift[:n, :n], end) / -2
        paid = running_payoff(problem, states, inputs)
        slip = np.abs(rounded(paid - quadratic - stage.stretch.decay**2 * foreseen)) + stage.weight * np.abs(
            costate
        ) @ np.abs(miss)
        error_estimate = slip / scale_of(
            start.values, running + np.abs(rounded(paid)), terms + float(abs(foreseen))
        )
        # With a target, a policy must still find it in reach from the last states of this plan.
        outside = self.terminal.targeted and (np.abs(miss) / (FEASIBLE * last + TINY)).max() / 10
        return max(float(error_estimate[0]), 0.0 if is_precise(states) else TRUSTED * 100 * outside)
