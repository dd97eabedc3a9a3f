"""Whether a plan can go on for any number of steps within the limits, and still reach its target.

It can if some feasible plan has a period whose state comes back, since that period may be repeated at will.
"""

from dataclasses import replace

import numpy as np

from .attempts import Attempts
from .check import ACCEPTED, Check, Verdict
from .program import Candidate, Parameters, Program
from .solver import ProgramSolver
from .sparse_form import Closure, SparseForm


class Continuation:
    """The search for a feasible plan of a program that meets the closure. The cost plays no part."""

    def __init__(self, solver: ProgramSolver, closure: Closure) -> None:
        program = solver.program.without_cost()
        self.check = _ClosedCheck(program, closure)
        self.form = SparseForm(program, closure)
        self.gains = solver.gains

    def exists(self, parameters: Parameters) -> bool:
        """Return whether one was found from the one initial state of the parameters."""
        attempts = Attempts(self.form, parameters, self.check, self.gains, _is_feasible)
        next(attempts.run(), None)
        return attempts.stopped


def _is_feasible(candidate: Candidate, verdict: Verdict) -> bool:
    return bool(verdict.dynamics[0] <= ACCEPTED and verdict.limits[0] <= ACCEPTED)


class _ClosedCheck(Check):
    """Counts the closure among the dynamics."""

    def __init__(self, program: Program, closure: Closure) -> None:
        super().__init__(program)
        self.closure = closure

    def __call__(self, parameters: Parameters, candidate: Candidate) -> Verdict:
        verdict = super().__call__(parameters, candidate)
        states = candidate.state_deviations()
        change = np.abs(states[:, self.closure.last] - states[:, self.closure.first])
        errors = (change / verdict.sizes[:, self.closure.first, : self.program.n]).max(axis=1)
        return replace(verdict, dynamics=np.maximum(verdict.dynamics, errors))
