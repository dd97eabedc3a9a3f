"""The input for one state, by the fewest operations: what a control loop asks for at every step.

All that does not depend on the state is multiplied out beforehand. A shortcut is built only where its
matrices are well conditioned, and it declines a state whose answer fails its check.
"""

import numpy as np

from .._envelope.closed_form import ClosedForm
from .._numerics.linalg import Array
from .._problem.problem import Problem
from .interface import TRUSTED
from .terminal_problem import TerminalProblem

# An error that no state can magnify past what is trusted, but by cancellation in the input.
SOUND = TRUSTED / 1e3
_MAX_PIECES = 64  # beyond this, the general route is no slower


class _Map:
    """A matrix on the deviations of one step, as a function of the true state."""

    def __init__(self, problem: Problem, step: int, matrix: Array, constant: Array | float = 0.0) -> None:
        self.matrix = np.ascontiguousarray(matrix[:, : problem.n])
        self.origin = None if problem.reference is None else problem.state_origin(step)
        self.constant = matrix[:, problem.n :].sum(axis=1) + constant

    def __call__(self, x: Array) -> Array:
        return self.matrix.dot(x if self.origin is None else x - self.origin) + self.constant


class AffineShortcut:
    def __init__(
        self, problem: Problem, step: int, gain: Array, ends: Array | None = None, horizon: int = 0
    ) -> None:
        self.inputs = _Map(problem, step, gain, problem.input_origin(step))
        self.ends = None if ends is None else _Map(problem, step, ends, problem.state_origin(horizon))

    def __call__(self, x: Array) -> tuple[Array, Array | None]:
        return self.inputs(x), None if self.ends is None else self.ends(x)


class BestPiece:
    """The pieces share their curvature, so their inputs differ by constants and their values by affine functions."""

    def __init__(
        self,
        problem: Problem,
        step: int,
        stage: TerminalProblem,
        solver: ClosedForm,
        gain: Array,
        push: Array,
    ) -> None:
        values, moves, ends, slopes = solver.pieces(stage.origin, slice(None))
        moved, pull = solver.sensitivity() @ stage.F, push @ stage.to_costates
        scores = (slopes - slopes[:, :1]).T @ stage.F
        self.all = _Map(problem, step, np.vstack([gain + pull @ moved, stage.F + solver.L @ moved, scores]))
        self.m, self.stop = problem.m, problem.m + problem.n
        self.all.constant[self.stop :] += values
        self.offsets = np.vstack([pull @ moves + problem.input_origin(step)[:, None], ends]).T.copy()

    @staticmethod
    def fits(stage: TerminalProblem, error: float) -> bool:
        solver, sigma = stage.solver, stage.factor.sigma
        if not isinstance(solver, ClosedForm) or solver.flat or solver.stiff or solver.count > _MAX_PIECES:
            return False
        return solver.curvature.concave and max(error, stage.stretch.error / sigma.min(initial=1.0)) < SOUND

    def __call__(self, x: Array) -> tuple[Array, Array]:
        found = self.all(x)
        found = found[: self.stop] + self.offsets[found[self.stop :].argmax()]
        return found[: self.m], found[self.m :]
