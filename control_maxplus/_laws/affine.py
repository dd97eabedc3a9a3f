"""One quadratic payoff about any centre, as a payoff about the origin with one more state, held at 1."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import block_diag

from .._numerics.linalg import Array
from .._numerics.progress import Progress
from .._problem.problem import Problem
from .._riccati.flow import Flow
from .interface import Feedback, Law
from .quadratic import QuadraticLaw


class AffineLaw(Law):
    """For problems that need a shift, where the Riccati recursion keeps more digits than the supremum."""

    linear = False

    def __init__(self, flow: Flow, terminal: Array, constant: float) -> None:
        problem = flow.problem
        B, N = (np.vstack([X, np.zeros(problem.m)]) for X in (problem.B, problem.N))
        lifted = Problem(
            block_diag(problem.A, 1), B, block_diag(problem.Phi, 0), N, problem.R, problem.convention
        )
        self.lifted = QuadraticLaw(Flow(lifted, flow.horizon), terminal, constant)

    def value(self, x: Array, progress: Progress) -> Array:
        return self.lifted.value(np.vstack([x, np.ones(x.shape[1])]), progress)

    def inputs(self, x: Array, step: int, progress: Progress, costates: Array | None = None) -> Array:
        gain = self.lifted.gain(step)
        return gain[:, :-1] @ x + gain[:, -1:]

    def plan(self, x0: Array, steps: int, progress: Progress) -> Iterator[Feedback]:
        return ((gain[:, :-1], gain[:, -1]) for gain, _ in self.lifted.plan(x0, steps, progress))
