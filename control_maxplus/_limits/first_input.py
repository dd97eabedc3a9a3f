"""The first input from one state, by the fewest operations: what a control loop asks for at every step.

The bounds of the dense program in `condensed.py` are affine in the state, so they are multiplied out beforehand.
With unit rows M, its optimality conditions are

    lower <= M v <= upper,     v + M' mu = 0,     mu[i] is not zero only if row i is on that bound.

They are the conditions of `check.py`, with the states and the costates eliminated. The elimination itself is
tested once, by the full check. A state whose answer fails these conditions is declined, and takes the usual way.
"""

import numpy as np

from .._numerics.linalg import Array
from .check import ACCEPTED, ROUND_OFF, bound_sizes
from .condensed import Condensed, FreePlan
from .program import Parameters
from .solver import ProgramSolver

# Of the conditions above, and of the elimination. The two errors together must stay within the full check's.
_TOLERANCE = ACCEPTED / 10
# The square of the multipliers may be this many times that of v. Beyond it, their round-off exceeds the tolerance.
_MAX_CANCELLATION = (_TOLERANCE / ROUND_OFF) ** 2


class FirstInput:
    """Maps a state to its optimal input, or to None."""

    def __init__(self, condensed: Condensed, signals: Parameters) -> None:
        program = condensed.program
        feedback = condensed.feedback
        n = program.n
        m = program.m
        self.qp = condensed.qp
        self.origin = signals.reference[0, :n]

        # The first input and the rows without limits, at the reference and for a unit of each state.
        at_origin = signals.starting_from(self.origin[None], program.end.centre)
        free = FreePlan.of(feedback, at_origin)
        levels = condensed.levels(at_origin, free)[0][0]
        responses, final_responses = feedback.simulate(np.eye(n), np.zeros((n, program.length, m)), 0.0)
        slopes = condensed.row_values(responses, final_responses).T

        # The room that each row has above it and below it: first the rows that the inputs move, then the others.
        moved = np.flatnonzero(condensed.moved)
        fixed = np.flatnonzero(~condensed.moved)
        rows = np.concatenate([moved, moved, fixed, fixed])
        signs = np.repeat([1.0, -1.0, 1.0, -1.0], [len(moved), len(moved), len(fixed), len(fixed)])
        factors = signs / np.concatenate([condensed.lengths, condensed.lengths, np.ones(2 * len(fixed))])
        bounds = np.where(signs > 0, condensed.upper[rows], condensed.lower[rows])
        first_input = free.deviations[0, 0, n:] + signals.reference[0, n:]
        self.matrix = np.vstack([feedback.gains[0], -factors[:, None] * slopes[rows]])
        self.constant = np.concatenate([first_input, factors * (bounds - levels[rows])])
        tolerances = _TOLERANCE * np.abs(factors) * bound_sizes(bounds, np.zeros(1))

        self.m = m
        self.first_fixed = m + 2 * len(moved)
        self.tolerances = tolerances[: 2 * len(moved)]
        self.constant[self.first_fixed :] += tolerances[2 * len(moved) :]
        self.has_fixed_rows = bool(fixed.size)
        self.both_sides = np.vstack([self.qp.A, -self.qp.A])
        self.root = feedback.roots[0]

    @classmethod
    def of(cls, solver: ProgramSolver, signals: Parameters) -> "FirstInput | None":
        """Return the map, or None if the program has no dense form that is accurate enough."""
        end = solver.program.end
        condensed = solver.condensed(solver.program.length) if end.size == end.n else None
        if condensed is None or not condensed.moved.any() or not _is_accurate(solver, condensed, signals):
            return None
        return cls(condensed, signals)

    def __call__(self, x: Array) -> Array | None:
        affine = self.matrix.dot(x - self.origin) + self.constant
        if self.has_fixed_rows and affine[self.first_fixed :].min() < 0:
            return None
        room = affine[self.m : self.first_fixed]
        shortfall = -room.min()
        if shortfall <= 0:
            return affine[: self.m]
        found = self.qp.nearest(room, shortfall)
        if found is None or not self.is_optimal(room, *found):
            return None
        return affine[: self.m] + self.root.dot(found[0][: self.m])

    def is_optimal(self, room: Array, v: Array, multipliers: Array) -> bool:
        """Test the module's conditions. `room` is [upper, -lower]. Each side of each row has its own tolerance."""
        square = v.dot(v)
        noise = ROUND_OFF * square**0.5
        used = self.both_sides.dot(v)
        slack = room - used
        tolerances = _TOLERANCE * np.abs(used) + (self.tolerances + noise)
        active = np.concatenate([multipliers > 0, multipliers < 0])
        if not (np.where(active, np.abs(slack), -slack) <= tolerances).all():
            return False
        multiplier_square = multipliers.dot(multipliers)
        residual = np.abs(v + multipliers.dot(self.qp.A)) - _TOLERANCE * np.abs(v)
        return bool(
            multiplier_square <= _MAX_CANCELLATION * square
            and residual.max() <= ROUND_OFF * (len(v) * multiplier_square) ** 0.5
        )


def _is_accurate(solver: ProgramSolver, condensed: Condensed, signals: Parameters) -> bool:
    """Return whether eliminating the states keeps enough digits.

    For any state and any multipliers, v = -M' mu must give a plan that meets the dynamics and stationarity. That is
    tried with one state and one set of multipliers in general position.
    """
    program = solver.program
    rng = np.random.default_rng(0)
    x0 = signals.reference[:1, : program.n] + program.state_units * rng.normal(size=program.n)
    parameters = signals.starting_from(x0, program.end.centre)
    unit_multipliers = rng.normal(size=(1, len(condensed.lengths)))
    multipliers = np.zeros((1, len(condensed.moved)))
    multipliers[:, condensed.moved] = unit_multipliers / condensed.lengths
    v = -unit_multipliers @ condensed.qp.A
    candidate = condensed.candidate(parameters, FreePlan.of(condensed.feedback, parameters), v, multipliers)
    verdict = solver.check(parameters, candidate)
    return bool(max(verdict.dynamics[0], verdict.stationarity[0]) <= _TOLERANCE)
