"""The first input from one state, by the fewest operations: what a control loop asks for at every step.

The bounds of the dense program in `condensed.py` are affine in the state, so they are multiplied out beforehand.
One product then gives

    matrix (x - origin) + constant = [ the first input without limits         ]
                                     [ room = [upper; -lower]                 ]
                                     [ the same, for the watched rows         ]

The room is how far each row may move up, and how far down. If none of it is negative, the limits do not bind.
Otherwise DAQP minimises |v|^2 / 2, and the input changes by root v[:m]. With unit rows M, v is optimal if

    lower <= M v <= upper,     v + M' mu = 0,     mu[i] is not zero only if row i is on that bound.

The *watched* rows are not imposed, and must hold by themselves. They are those that no input moves, and on a long
horizon those after the dense program's head. The later ones feel v only through the state at the end of the head.

These are the conditions of `check.py`, with the states and the costates eliminated. The elimination itself is
tested once, by the full check. A state whose answer fails these conditions is declined, and takes the usual way.
"""

from dataclasses import dataclass

import numpy as np

from .._numerics.linalg import Array
from .check import ACCEPTED, ROUND_OFF, bound_sizes
from .condensed import Condensed, FreePlan
from .program import Parameters, each_step
from .solver import MAX_DENSE_INPUTS, ProgramSolver

# This is the tolerance of the conditions above, and also of the elimination. The two errors together must stay within
# the full check's, and a tenth each leaves a wide margin.
_TOLERANCE = ACCEPTED / 10
# The round-off in v = -M' mu is about ROUND_OFF |mu|. It is within the tolerance if |mu|^2 is at most this times |v|^2.
_MAX_CANCELLATION = (_TOLERANCE / ROUND_OFF) ** 2
# With this many numbers in its table of watched rows, the map takes about as long as the usual solve.
_MAX_WATCHED_NUMBERS = 2**22


def is_affordable(steps: float, n: int, m: int) -> bool:
    """Return whether the map is worth building, for this many steps, n states and m inputs."""
    return steps * m <= MAX_DENSE_INPUTS or steps * n * (n + m) <= _MAX_WATCHED_NUMBERS


@dataclass(frozen=True, eq=False)
class _Room:
    """The room above some rows and then below them, as matrix (x - origin) + constant."""

    matrix: Array  # (2 rows, n)
    constant: Array
    tolerances: Array  # by which each bound may be missed, whatever the state

    @classmethod
    def of(cls, lower: Array, upper: Array, lengths: Array | float, levels: Array, slopes: Array) -> "_Room":
        """Return the room of rows whose values without limits are levels + slopes (x - origin), each over its length."""
        bounds = np.concatenate([upper, lower])
        factors = np.concatenate([np.ones(len(upper)) / lengths, -np.ones(len(lower)) / lengths])
        matrix = -factors[:, None] * np.tile(slopes, (2, 1))
        constant = factors * (bounds - np.tile(levels, 2))
        tolerances = _TOLERANCE * np.abs(factors) * bound_sizes(bounds, np.zeros(1))
        return cls(matrix, constant, tolerances)


class FirstInput:
    """Maps a state to its optimal input, or to None."""

    def __init__(self, condensed: Condensed, signals: Parameters) -> None:
        """Multiply out the module's affine map.

        `signals` has the references, the drift and the one centre of the end cost. The origin is the reference of
        the first state. The constant comes from the plan without limits that starts there, and the matrix from the
        response to a unit of each state.
        """
        program = condensed.program
        feedback = condensed.feedback
        n = program.n
        self.m = program.m
        self.condensed = condensed
        self.qp = condensed.qp
        self.both_sides = np.vstack([self.qp.A, -self.qp.A])
        self.root = feedback.roots[0]
        self.origin = signals.reference[0, :n]

        lower = np.append(program.lower, program.end.lower)
        upper = np.append(program.upper, program.end.upper)
        self._moved = np.flatnonzero(condensed.imposed)[condensed.moved]
        self._watched = np.isfinite(lower) | np.isfinite(upper)
        self._watched[self._moved] = False

        free = FreePlan.of(feedback, signals.starting_from(self.origin[None], signals.end_centres))
        free_signals = free.deviations + signals.reference[:-1]
        levels = self._row_values(free_signals, free.final_states + signals.reference[-1, :n])[0]
        no_feedforward = np.zeros((n, program.length, self.m))
        slopes = self._row_values(*feedback.simulate(np.eye(n), no_feedforward, 0.0)).T
        moved, watched = (
            _Room.of(lower[rows], upper[rows], lengths, levels[rows], slopes[rows])
            for rows, lengths in ((self._moved, condensed.lengths), (self._watched, 1.0))
        )
        self.matrix = np.vstack([feedback.gains[0], moved.matrix, watched.matrix])
        # A watched row is only ever compared with zero, so its tolerance is added beforehand.
        self.constant = np.concatenate(
            [free_signals[0, 0, n:], moved.constant, watched.constant + watched.tolerances]
        )
        self.tolerances = moved.tolerances
        self.first_watched = self.m + len(moved.constant)
        self._later_effect = None if condensed.head == program.length else self._effect_on_later_rows()

    def _row_values(self, signals: Array, final_states: Array) -> Array:
        """Return the values, (plans, rows), of the rows of all the steps and then of the end."""
        program = self.condensed.program
        on_steps = each_step(program.G, signals).reshape(len(signals), -1)
        return np.hstack([on_steps, final_states @ program.end.rows[:, : program.n].T])

    def _effect_on_later_rows(self) -> tuple[Array, Array]:
        """Return the matrices that map v to the state after the head, and that state to the room of the watched rows."""
        condensed = self.condensed
        program = condensed.program
        n = program.n
        head = condensed.head
        kicks = np.zeros((n, program.length, n))
        kicks[:, head - 1] = np.eye(n)
        responses = condensed.feedback.simulate(
            np.zeros((n, n)), np.zeros((n, program.length, self.m)), kicks
        )
        slopes = self._row_values(*responses).T[self._watched]
        return condensed.to_last_state, np.vstack([-slopes, slopes])

    @classmethod
    def of(cls, solver: ProgramSolver, signals: Parameters, most_inputs: int) -> "FirstInput | None":
        """Return the map for a head of up to this many inputs, or None if no dense form is accurate enough."""
        program = solver.program
        if program.end.size > program.n:  # The conditions above have no auxiliary variables.
            return None
        head = max(1, min(solver.longest_head, most_inputs // program.m))
        condensed = solver.condensed(head)
        if condensed is None or not _is_accurate(solver, condensed, signals):
            return None
        return cls(condensed, signals)

    def __call__(self, x: Array) -> Array | None:
        """Return the optimal first input, (m,), from the state x, (n,).

        Returns None if x breaks a watched row, or if DAQP has no answer that passes `is_optimal`.
        """
        return self.input_for(self.matrix.dot(x - self.origin) + self.constant)

    def input_for(self, affine: Array) -> Array | None:
        """Return the same, given the value of the module's affine map.

        If no room is negative, the input without limits stands. Otherwise DAQP's correction v changes the input and
        the room of the later rows. Either way, the watched rows must have room left.
        """
        inputs = affine[: self.m]
        room = affine[self.m : self.first_watched]
        watched_room = affine[self.first_watched :]
        shortfall = -_least(room)
        if shortfall > 0:
            proposal = self.qp.nearest(room, shortfall)
            if proposal is None or not self.is_optimal(room, *proposal):
                return None
            v, _ = proposal
            inputs = inputs + self.root.dot(v[: self.m])
            if self._later_effect is not None:
                to_state, to_room = self._later_effect
                watched_room = watched_room + to_room.dot(to_state.dot(v))
        return inputs if _least(watched_room) >= 0 else None

    def responses(self, references: Array, drifts: Array, end_centres: Array | None) -> Array:
        """Return how each of several sets of signals changes the module's affine map, as (sets, its length).

        The map must have been made with all the signals at zero. `references` is (sets, T, n + m), `drifts` is
        (sets, T, n), and `end_centres` is (sets, outputs), or None if the centre stays. In the true variables, a
        reference adds the gradient -H reference to the cost of its step, and a centre adds -C' W centre to the end's.
        """
        condensed = self.condensed
        program = condensed.program
        end = program.end
        at_rest = np.zeros((len(references), program.n))
        end_gradients = at_rest if end_centres is None or not len(end.C) else -end_centres @ end.W @ end.C
        _, feedforward = condensed.feedback.linear_terms(
            -each_step(program.H, references), end_gradients, drifts
        )
        signals, final_states = condensed.feedback.simulate(at_rest, feedforward, drifts)
        levels = self._row_values(signals, final_states)
        moved = levels[:, self._moved] / condensed.lengths
        watched = levels[:, self._watched]
        return np.hstack([signals[:, 0, program.n :], -moved, moved, -watched, watched])

    def is_optimal(self, room: Array, v: Array, multipliers: Array) -> bool:
        """Return whether v and the multipliers of the rows meet the module's conditions. `room` is [upper; -lower].

        Each side of each row has its own tolerance: a share of its bound and of its move, plus the round-off of a unit
        row times v.
        """
        v_square = v.dot(v)
        moves = self.both_sides.dot(v)
        slack = room - moves
        round_off = ROUND_OFF * v_square**0.5
        tolerances = _TOLERANCE * np.abs(moves) + (self.tolerances + round_off)
        # A side with a multiplier must be met with equality. Any other must only not be passed.
        active = np.concatenate([multipliers > 0, multipliers < 0])
        errors = np.where(active, np.abs(slack), -slack)
        if np.count_nonzero(errors <= tolerances) < len(errors):
            return False

        multiplier_square = multipliers.dot(multipliers)
        if not multiplier_square <= _MAX_CANCELLATION * v_square:
            return False
        # The terms of an entry of M' mu add up to at most the 1-norm of mu. No more than len(v) rows are active, so
        # that is at most sqrt(len(v)) |mu|.
        residual = np.abs(v + multipliers.dot(self.qp.A)) - _TOLERANCE * np.abs(v)
        size_of_terms = (len(v) * multiplier_square) ** 0.5
        return bool(residual[residual.argmax()] <= ROUND_OFF * size_of_terms)


def _least(values: Array) -> float:
    """Return the least value, or 0 if there is none. On a short vector, argmin is faster than min."""
    return values[values.argmin()] if len(values) else 0.0


def _is_accurate(solver: ProgramSolver, condensed: Condensed, signals: Parameters) -> bool:
    """Return whether eliminating the states keeps enough digits.

    For any state and any multipliers, v = -M' mu must give a plan that meets the dynamics and stationarity. That is
    tried with one state and one set of multipliers in general position.
    """
    program = solver.program
    rng = np.random.default_rng(0)
    x0 = signals.reference[:1, : program.n] + program.state_units * rng.normal(size=program.n)
    parameters = signals.starting_from(x0, signals.end_centres)
    unit_multipliers = rng.normal(size=(1, len(condensed.lengths)))
    multipliers = np.zeros((1, len(condensed.moved)))
    multipliers[:, condensed.moved] = unit_multipliers / condensed.lengths
    v = -unit_multipliers @ condensed.qp.A
    candidate = condensed.candidate(parameters, FreePlan.of(condensed.feedback, parameters), v, multipliers)
    verdict = solver.check(parameters, candidate)
    return bool(max(verdict.dynamics[0], verdict.stationarity[0]) <= _TOLERANCE)
