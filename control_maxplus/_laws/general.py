"""A finite horizon with any payoff and target: one supremum, then one Riccati sweep."""

from collections.abc import Iterator

import numpy as np

from .._envelope import Optimum, Reach, Terminal
from .._numerics.errors import ConvergenceError, FiniteEscape
from .._numerics.linalg import Array, symmetric
from .._numerics.progress import Progress
from .._riccati import recursion as riccati
from .._riccati.critical import unbounded
from .._riccati.flow import Flow
from .._riccati.modes import unobservable_growth
from .._riccati.propagator import Propagator
from .interface import Feedback, Law
from .stage import Stage, require_feasible
from .sweep import sweep

_CACHED_STAGES = 4


class GeneralLaw(Law):
    def __init__(self, flow: Flow, terminal: Terminal) -> None:
        self.stated, self.terminal, self.horizon = flow.problem, terminal, int(flow.horizon)
        if flow.unshifted is None:
            directions, calmed = unobservable_growth(flow.problem)
            if directions.size and terminal.ignores(directions, flow.problem.weights**-0.5):
                flow = Flow(calmed, flow.horizon)
        self.flow, self.problem = flow, flow.problem
        try:
            self.first = Stage(flow.whole, terminal)
        except FiniteEscape:
            raise unbounded(self.stated, self.horizon) from None
        self._later: dict[int, Stage] = {}
        self.exact = self.first.solver.exact
        self.linear = terminal.at_origin and self.first.factor.rank == self.problem.n
        if flow.whole.shift is not None:
            self._check_resolved()

    def _check_resolved(self) -> None:
        """Letting an unstable mode go can cost next to nothing. If the payoff does not mind either, the
        optimum lies further out than floating point can follow."""
        free = _free_directions(self.flow.whole)
        if free:  # those of an input that costs nothing are there from the first steps, and do no harm
            free -= _free_directions(self.flow.last(min(self.horizon, self.problem.n)))
        if free > 0 and not self.first.restrained():
            words = self.problem.convention
            raise ConvergenceError(
                f"an unstable mode is held back neither by {words.state_weight} nor by {words.terminal} or the "
                f"target, and at this horizon the {words.value} is infinite or beyond floating point. Give "
                f"that mode some weight in {words.state_weight}, or shorten the horizon"
            )

    def _stage(self, step: int) -> Stage:
        if step == 0:
            return self.first
        if step not in self._later:
            if len(self._later) >= _CACHED_STAGES:
                self._later.clear()
            self._later[step] = Stage(self.flow.last(self.horizon - step), self.terminal)
        return self._later[step]

    def _bounded(self, values: Array) -> Array:
        if (values == np.inf).any():
            raise unbounded(self.stated, self.horizon)
        return values

    def value(self, x: Array, progress: Progress) -> Array:
        return self._bounded(self.first.values(x, progress))

    def feasible(self, x: Array, step: int) -> Array:
        return self._stage(step).values(x, Progress()) > -np.inf

    def _optima(self, x: Array, step: int, progress: Progress) -> Iterator[tuple[slice, Optimum]]:
        for block, optimum in self._stage(step).optima(x, progress):
            self._bounded(optimum.values)
            require_feasible(optimum, x[:, block])
            yield block, optimum

    def _costates(self, x: Array, step: int, progress: Progress) -> Iterator[tuple[slice, Array]]:
        for block, optimum in self._optima(x, step, progress):
            yield block, self._stage(step).costates(optimum)

    def costates(self, x: Array, step: int, progress: Progress) -> Array:
        return np.hstack([costates for _, costates in self._costates(x, step, progress)])

    def inputs(self, x: Array, step: int, progress: Progress, costates: Array | None = None) -> Array:
        rest = self.flow.last(self.horizon - step - 1)
        now = riccati.step(self.problem, rest.P)
        push, inputs = now.root @ now.root.T @ (rest.F @ self.problem.B).T, now.gain @ x
        for block, p in self._costates(x, step, progress) if costates is None else [(slice(None), costates)]:
            inputs[:, block] += push @ p
        return inputs

    def plan(self, x0: Array, steps: int, progress: Progress) -> list[Feedback]:
        stage, rest = self.first, self.flow.last(self.horizon - steps)
        [(_, optimum)] = self._optima(x0[:, None], 0, progress)
        plan = sweep(self.problem, rest.P, rest.F.T @ stage.costates(optimum)[:, 0], steps, progress)
        if steps < self.horizon or stage.factor.sigma.min(initial=1.0) > 1e-3:
            return plan
        # A direction that the inputs barely reach has a huge costate, whose round-off makes the plan
        # miss its end point. The miss is small, and so is the costate that corrects it.
        x = x0
        for gain, offset in plan:
            x = self.problem.A @ x + self.problem.B @ (gain @ x + offset)
        miss = (stage.stretch.F @ x0 - x)[:, None] + stage.reach.L @ optimum.moves
        move = stage.factor.solve(miss)
        if not np.linalg.norm(move) < 1e-3 * np.linalg.norm(optimum.moves):
            return plan
        extra = sweep(self.problem, rest.P, stage.factor.solve_transposed(move)[:, 0], steps, progress)
        return [(gain, offset + more) for (gain, offset), (_, more) in zip(plan, extra, strict=True)]

    def hessian(self) -> Array:
        if not self.linear:
            return super().hessian()
        moves = self.first.factor.solve(self.first.stretch.F)
        return self.first.stretch.P - symmetric(moves.T @ moves)

    def gain(self, step: int) -> Array:
        return self.inputs(np.eye(self.problem.n), step, Progress()) if self.linear else super().gain(step)


def _free_directions(stretch: Propagator) -> int:
    """How many ways there are to move the final state for next to nothing; 0 past an escape."""
    curvature = np.linalg.eigvalsh(Reach(stretch.L, stretch.shift).W)
    return int((curvature < 1e-9).sum()) if curvature.min(initial=0.0) > -1e-9 else 0
