"""The infinite horizon: a linear law, and a value that the payoff only offsets."""

import itertools
import math
from collections.abc import Iterable
from functools import cached_property

import numpy as np

from .._envelope import Terminal
from .._numerics.errors import ConvergenceError, InfeasibleError
from .._numerics.linalg import Array, quadratic_form
from .._numerics.progress import Progress
from .._problem.problem import COST
from .._riccati.critical import unbounded
from .._riccati.flow import Flow
from .interface import Feedback, Law
from .stage import Stage


class StationaryLaw(Law):
    def __init__(self, flow: Flow, terminal: Terminal) -> None:
        self.flow, self.terminal, problem = flow, terminal, flow.problem
        self.solution = flow.stationary
        # With no terminal cost, dlqr's question is the best among the inputs that stabilise.
        self.trivial = terminal.is_zero and (problem.convention == COST or not self.solution.shifted)
        if not self.trivial and (self.solution.shifted or self.exact):
            self.offset()  # S is the limit only if this is finite

    @cached_property
    def _stage(self) -> Stage:
        return Stage(self.flow.whole, self.terminal)

    @property
    def exact(self) -> bool:  # type: ignore[override]
        return self.trivial or self._stage.solver.exact

    @cached_property
    def _offset(self) -> float:
        problem = self.flow.problem
        offset = float(self._stage.values(np.zeros((problem.n, 1)), Progress())[0])
        if offset == np.inf:
            raise unbounded(problem, math.inf)
        if not self._stage.restrained():
            words = problem.convention
            raise ConvergenceError(
                f"there is no infinite-horizon limit to rely on: {words.terminal} breaks the growth condition. In "
                f"some direction it gains as fast as the inputs cost, or leaves an unstable mode free that "
                f"{words.state_weight} does not see. Use a finite horizon, or weigh that direction more"
            )
        return offset

    def offset(self) -> float:
        return 0.0 if self.trivial else self._offset

    def value(self, x: Array, progress: Progress) -> Array:
        progress.advance(x.shape[1])
        return quadratic_form(self.solution.P, x) / 2 + self.offset()

    def hessian(self) -> Array:
        return self.solution.P

    def gain(self, step: int) -> Array:
        return self.solution.gain

    def _require_feasible(self) -> None:
        if self.offset() == -np.inf:
            raise InfeasibleError(
                "no input was found that ends in the target with a finite value, on any horizon; widen the target"
            )

    def inputs(self, x: Array, step: int, progress: Progress, costates: Array | None = None) -> Array:
        self._require_feasible()
        return self.solution.gain @ x

    def plan(self, x0: Array, steps: int, progress: Progress) -> Iterable[Feedback]:
        self._require_feasible()
        return itertools.repeat((self.solution.gain, 0.0), steps)
