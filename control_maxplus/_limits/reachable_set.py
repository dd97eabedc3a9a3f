"""An outer bound on the final states that the limits allow from one initial state, built face by face.

The face with the normal d lies at the largest d' y over all feasible plans, which is a linear program. A terminal
cost is then needed only inside the bound, so it may be unbounded or undefined elsewhere.
"""

from dataclasses import replace

import numpy as np

from .._numerics.linalg import Array
from .._numerics.progress import Progress
from .._problem.region import Region
from .check import ROUND_OFF
from .end_cost import EndCost
from .horizon import Horizon
from .outcome import Status
from .program import Parameters, Program
from .solver import ProgramSolver

# Each face is moved inward by this share of its terms. A function that is defined up to the edge of the reachable
# set, as a square root may be, is then not asked beyond it because of round-off.
_INWARD = 8 * ROUND_OFF


class ReachableSet:
    """The final states y with normals @ y <= levels. `vertices` are reachable ones, as rows."""

    def __init__(self, horizon: Horizon, end: EndCost, step: int, x0: Array) -> None:
        n = horizon.problem.n
        self.normals = np.zeros((0, n))
        self.levels = np.zeros(0)
        self.vertices = np.zeros((0, n))
        self._program = None
        if horizon.steps - step <= horizon.cheap_length and not horizon.soft:
            first = horizon.phase(step)
            program = Program.of(horizon.problem, first, int(horizon.steps - step), end)
            self._program = program.without_cost()
            signals = Parameters.stated(program, horizon.problem, first)
            self._parameters = signals.starting_from(x0[None], end.centre)

    def add_face(self, normal: Array) -> float:
        """Add the face with this normal, and return its level. That is inf if no face could be proven."""
        if self._program is None:
            return np.inf
        end = self._program.end.with_slope(-normal, np.zeros(len(normal)))
        outcome = ProgramSolver(replace(self._program, end=end)).solve(self._parameters, Progress())
        if outcome.status[0] != Status.SOLVED or not outcome.verdict.passed[0]:
            return np.inf
        vertex = outcome.candidate.end[0, : end.n] + self._parameters.reference[-1, : end.n]
        level = float(normal @ vertex - _INWARD * np.abs(normal) @ np.abs(vertex))
        self.normals = np.vstack([self.normals, normal])
        self.levels = np.append(self.levels, level)
        self.vertices = np.vstack([self.vertices, vertex])
        return level

    def within(self, target: Region) -> Region:
        """Return the part of a target that lies inside all the faces."""
        if not len(self.levels):
            return target
        # Opposite faces of a flat set may have crossed. Each must keep every vertex's neighbourhood.
        levels = np.maximum(self.levels, self.normals @ self.vertices.mean(axis=0))
        normals, limits = target.faces or (self.normals[:0], levels[:0])
        return replace(target, faces=(np.vstack([normals, self.normals]), np.append(limits, levels)))
