"""The first input of one window as a function of the state and of the signals, with all matrices multiplied out.

The references and the drift enter a problem only through linear terms. So whatever is affine in the state is affine in
them too:

    vector = matrix @ state + constant + sum over the signals of  effect[signal] @ values[signal].

Without limits that vector is the input. Under limits it also holds the bounds of a small quadratic program: see
`_limits/first_input.py`. An effect is tabulated when it is first needed, by its response to each unit value. A signal
that is held has one value for each entry, and a preview has one for each entry and each step. Where a table of
the preview would not pay, the response to the preview itself is computed at each call.
"""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from operator import attrgetter, methodcaller

import numpy as np

from .._laws.limited import GrowingFirstInput, LimitedLaw
from .._laws.quadratic import QuadraticLaw
from .._limits.end_cost import EndCost
from .._limits.first_input import FirstInput, is_affordable
from .._limits.program import Parameters, Program
from .._limits.solver import MAX_DENSE_INPUTS, ProgramSolver
from .._numerics.errors import ConvergenceError, FiniteEscape, UnboundedError
from .._numerics.linalg import Array
from .._problem.posing import full_signals
from .._problem.region import Region
from .._problem.statement import SIGNALS, Statement
from .._problem.varying import Series
from .solution import Solution

Solver = Callable[[dict[str, Series]], Solution]  # of the window, for these signals and no others
Effect = Callable[[Array], Array]  # linear, from the values of one signal to the change of the vector

# The most numbers in the unit responses of one preview. A larger table takes as long to build as it saves in a thousand
# steps, and keeps the first step waiting.
_MAX_RESPONSE_NUMBERS = 2**19
# The tables make no test for overflow, so they serve only vectors whose squares are below this.
_MAX_SQUARE = 1e200
# These only mean that there is no table. If they are real, the full solve raises them again.
_REPORTED_BY_THE_FULL_SOLVE = (ConvergenceError, FiniteEscape, UnboundedError)


@dataclass(frozen=True)
class TableSource:
    """The window that a table is made for."""

    statement: Statement  # without its signals
    solve: Solver
    end_follows_reference: bool  # The terminal cost is centred on the final reference.
    is_used_once: bool  # A loop will not come back to this window, so set-up for later steps would be wasted.


class InputTable(ABC):
    """The module's equation for one window. `solution` is that of the window with all its signals at zero."""

    def __init__(self, source: TableSource, solution: Solution, matrix: Array, constant: Array) -> None:
        self.source = source
        self.solution = solution
        self.statement = source.statement
        self.problem = solution.problem
        self.steps = solution.horizon
        self._matrix = matrix
        self._constant = constant
        self._effects: dict[tuple[str, bool], Effect | None] = {}

    def first_input(self, x: Array, start: int, signals: dict[str, Series]) -> Array | None:
        """Return the problem's input at its state x, of shape (n,), or None if the table cannot give it."""
        vector = self._matrix.dot(x) + self._constant
        for name, series in signals.items():
            is_held = series.constant
            key = (name, is_held)
            if key not in self._effects:
                self._effects[key] = self._effect(name, is_held)
            effect = self._effects[key]
            if effect is None:
                return None
            vector += effect(series.values[0] if is_held else self._preview(series, start))
        first = vector[: self.problem.m]
        return self._input(vector) if np.vdot(x, x) + first.dot(first) < _MAX_SQUARE else None

    def after_declining(self) -> "InputTable":
        """Return the table for later calls, after one that this table could not answer."""
        return self

    def _preview(self, series: Series, start: int) -> Array:
        """Return the values of a signal at steps 0 to T of the window, one after the other."""
        return np.asarray(series.with_end(start, int(self.steps))).ravel()

    @abstractmethod
    def _effect(self, name: str, is_held: bool) -> Effect | None:
        """Return the map from the values of a signal to the change of the vector, or None if there is none."""

    def _effect_by_program(self, first_input: FirstInput, name: str, is_held: bool) -> Effect:
        """Return a signal's effect from the recursions of the window's program: as a table if that pays, or else as is."""
        samples = int(self.steps) + 1
        count = self.statement.size_of(name) * (1 if is_held else samples)
        is_large = count * samples * (self.problem.n + self.problem.m) > _MAX_RESPONSE_NUMBERS
        if not is_held and (is_large or self.source.is_used_once):
            return partial(self._response, first_input, name)
        table = self._responses(first_input, name, np.eye(count)).T.copy()
        return table.dot

    def _response(self, first_input: FirstInput, name: str, values: Array) -> Array:
        return self._responses(first_input, name, values[None])[0]

    def _responses(self, first_input: FirstInput, name: str, value_sets: Array) -> Array:
        """Return the change of the vector for each row of `value_sets`, which is a held value or a whole preview.

        The other signals are zero. `full_signals` turns the user's signals into those of the problem, which may have
        more states than the plant.
        """
        problem = self.problem
        count = len(value_sets)
        samples = int(self.steps) + 1
        signals = {other: np.zeros((count, samples, self.statement.size_of(other))) for other in SIGNALS}
        signals[name][:] = value_sets.reshape(count, -1, self.statement.size_of(name))
        reference, input_reference, drift = full_signals(self.statement, problem, signals)
        centres = reference[:, -1, : problem.layout.n] if self.source.end_follows_reference else None
        references = np.concatenate([reference, input_reference], axis=2)
        return first_input.responses(references[:, :-1], drift[:, :-1], centres)

    def _input(self, vector: Array) -> Array | None:
        return vector


def input_table(source: TableSource) -> InputTable | None:
    """Return the table of a window, or None if its first input needs a full solve.

    Under limits, only the window's program can give one. Without limits, a short window uses its program too, since
    one run of the recursions gives all the responses. Any other affine law gets them from new designs.
    """
    with contextlib.suppress(*_REPORTED_BY_THE_FULL_SOLVE):
        solution = source.solve({})
        law = solution.ask(attrgetter("law"))
        if isinstance(law, LimitedLaw):
            growing = GrowingFirstInput(law, 0)
            growing.grow()  # At once, since without it each change of a signal poses a new problem.
            return (
                None if growing.current is None else _ProgramTable(source, solution, growing.current, growing)
            )
        is_short = solution.horizon * solution.problem.m <= MAX_DENSE_INPUTS
        if is_short and (first_input := _without_limits(solution)) is not None:
            return _ProgramTable(source, solution, first_input, growing=None)
        if solution.affine:
            return _AffineTable(source, solution)
    return None


def _without_limits(solution: Solution) -> FirstInput | None:
    """Return the map of a quadratic problem without limits, which is a program with no rows, or None if it has none."""
    problem = solution.problem
    law = solution.ask(attrgetter("law"))
    if not isinstance(law, QuadraticLaw) or not is_affordable(solution.horizon, problem.n, problem.m):
        return None
    # A law has no quick inputs if doubles are not accurate enough for it, and the program is in doubles too.
    if solution.ask(methodcaller("quick_inputs", np.zeros(problem.n), 0)) is None:
        return None
    quadratic = solution.terminal.quadratic
    assert quadratic is not None
    program = Program.of(problem, 0, int(solution.horizon), EndCost.of(quadratic, Region()))
    signals = replace(Parameters.stated(program, problem, 0), end_centres=program.end.centre)
    # There are no limits to impose, so the dense program needs only the first step.
    return FirstInput.of(ProgramSolver(program), signals, most_inputs=problem.m)


class _ProgramTable(InputTable):
    """A finite window with one quadratic terminal cost. The responses come from the recursions of its program.

    Under limits, `growing` is the source of `first_input`, and may later have one that imposes more steps.
    """

    def __init__(
        self,
        source: TableSource,
        solution: Solution,
        first_input: FirstInput,
        growing: GrowingFirstInput | None,
    ) -> None:
        super().__init__(source, solution, first_input.matrix, first_input.constant)
        self._first_input = first_input
        self._growing = growing

    def after_declining(self) -> InputTable:
        growing = self._growing
        if growing is None:
            return self
        growing.count_declined()
        if growing.current is None or growing.current is self._first_input:
            return self
        return _ProgramTable(self.source, self.solution, growing.current, growing)

    def _effect(self, name: str, is_held: bool) -> Effect | None:
        return self._effect_by_program(self._first_input, name, is_held)

    def _input(self, vector: Array) -> Array | None:
        return self._first_input.input_for(vector)


class _AffineTable(InputTable):
    """Any other affine law, such as that of the infinite horizon.

    The response to a held value is the feedforward of a new design, whose time hardly grows with the horizon. A
    preview needs every step, so it goes through the window's program, which is built when the first one comes.
    """

    def __init__(self, source: TableSource, solution: Solution) -> None:
        feedback = solution.feedback(1)
        super().__init__(source, solution, feedback.gains[0], feedback.offsets[0])

    @cached_property
    def _first_input(self) -> FirstInput | None:
        """The map of the window's program. It has no limits, so its vector is the input alone, as this table's is."""
        if self.source.is_used_once:  # The program would take longer than the one full solve that it saves.
            return None
        with contextlib.suppress(*_REPORTED_BY_THE_FULL_SOLVE), np.errstate(all="ignore"):
            return _without_limits(self.solution)
        return None

    def _effect(self, name: str, is_held: bool) -> Effect | None:
        if not is_held:
            first_input = self._first_input
            return None if first_input is None else self._effect_by_program(first_input, name, is_held)
        units = np.eye(self.statement.size_of(name))
        offsets = [self.source.solve({name: Series(name, [unit])}).feedback(1).offsets[0] for unit in units]
        table = (np.array(offsets) - self._constant).T
        return table.dot
