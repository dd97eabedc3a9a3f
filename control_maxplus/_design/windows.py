"""The problems that one design stands for: its own, and those of other runs of steps or with other signals.

A receding controller solves a window of the data that moves on at every step. A query that brings its own references
or drift solves the rest of the horizon with those. Either is answered as a new design would answer it.

The first input is all that a loop needs. Where it can, `first_inputs.py` gives it without posing a new problem.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._numerics.cache import BoundedCache
from .._numerics.linalg import Array
from .._problem.posing import posed
from .._problem.statement import SIGNALS, Statement
from .._problem.varying import Series, common_period
from .._riccati.flow import Flow
from .first_inputs import InputTable, TableSource, input_table
from .solution import Solution
from .terminal import Targets, TerminalCost, terminal_of

LiveSignals = dict[str, Series]  # by the keyword, in place of the design's own

# A guess at the numbers that a solved window holds, which sets how many are kept.
_NUMBERS_IN_A_WINDOW = 2**19


class Window(NamedTuple):
    """A run of steps of the design's data."""

    start: int
    steps: float
    elapsed: int = 0  # the steps of the control horizon that have passed before it


class Windows:
    """Solves windows of a statement, and keeps the latest. `first` is the solution of the design itself."""

    def __init__(self, statement: Statement, first: Solution, payoff: TerminalCost, target: Targets) -> None:
        self.statement = statement
        self.first = first
        self.payoff = payoff
        self._target = target
        # A matrix weighs the distance from the final reference, which moves with the window.
        self._end_follows_reference = payoff is not None and not callable(payoff)
        self._own_signals = {name: statement.data[name] for name in SIGNALS if name in statement.data}
        self._period_of_matrices = common_period(
            [series for series in statement.series if series.name not in SIGNALS]
        )
        self._terminal = first.terminal
        self._solutions = BoundedCache(_NUMBERS_IN_A_WINDOW)
        self._tables = BoundedCache(_NUMBERS_IN_A_WINDOW)

    def rest(self, step: int) -> Window:
        """Return the window from this step to the end of the design's horizon."""
        elapsed = 0 if self.statement.control_horizon is None else step
        return Window(step, self.first.horizon - step, elapsed)

    def signal_at(self, name: str, step: int, signals: LiveSignals) -> Array:
        """Return a reference or the drift at one step."""
        series = signals.get(name) or self._own_signals.get(name)
        return np.zeros(self.statement.size_of(name)) if series is None else series.take(step, 1)[0]

    def solution(self, window: Window, signals: LiveSignals) -> Solution:
        """Return the solution whose step 0 is the first of the window."""
        self._refresh()
        statement = self.statement
        key = (_phase(window, statement.with_signals(signals).period), *map(_identity, signals.values()))
        if key == (Window(0, self.first.horizon),):
            return self.first
        if None in key:
            return self._solved(statement, window, signals)
        if key not in self._solutions:
            self._solutions[key] = self._solved(statement, window, signals)
        return self._solutions[key]

    def first_input(self, x: Array, window: Window, signals: LiveSignals) -> Array | None:
        """Return the user's first input, (m, 1), from one visible state, as a column, or None if `solution` must be asked."""
        self._refresh()
        key = _phase(window, self._period_of_matrices)
        if key not in self._tables:
            self._tables[key] = self._new_table(window)
        table: InputTable | None = self._tables[key]
        if table is None:
            return None
        x = table.problem.full_states(x)
        inputs = table.first_input(x[:, 0], window.start, self._own_signals | signals)
        if inputs is None:
            self._tables[key] = table.after_declining()
            return None
        return table.problem.plant_inputs(inputs[:, None], x, 0)

    def _new_table(self, window: Window) -> InputTable | None:
        without_signals = self.statement.with_signals(dict.fromkeys(SIGNALS))
        solve = partial(self._solved, without_signals, window)
        is_shrinking = window.steps < self.first.horizon
        is_forgotten_before_it_recurs = self._period_of_matrices > self._tables.capacity
        is_used_once = is_shrinking or is_forgotten_before_it_recurs
        return input_table(TableSource(without_signals, solve, self._end_follows_reference, is_used_once))

    def _refresh(self) -> None:
        """Forget everything if the user's terminal function has changed."""
        self.first.refresh()
        if self.first.terminal is not self._terminal:
            self._terminal = self.first.terminal
            self._solutions.clear()
            self._tables.clear()

    def _solved(self, statement: Statement, window: Window, signals: LiveSignals) -> Solution:
        """Return a new solution. It shares the design's prepared programs and, if that still fits, its terminal cost."""
        problem = posed(statement.with_signals(signals), window.steps, window.start, window.elapsed)
        flow = Flow(problem, window.steps)
        flow.programs = self.first.flow.programs
        terminal = self.first.terminal
        # Where the soft limits vary, windows may have different numbers of slacks.
        if self._end_follows_reference or problem.n != terminal.n:
            effort = terminal.budget.effort
            terminal = terminal_of(
                statement.terminal_region, problem, window.steps, self.payoff, self._target, effort
            )
        return Solution(flow, terminal, self.first.progress)


def _phase(window: Window, period: float) -> Window:
    """Return the earliest window that has the same data, if those repeat with this period."""
    return window if period == math.inf else Window(window.start % int(period), window.steps, window.elapsed)


def _identity(series: Series) -> tuple[Any, ...] | None:
    """Return a key that is equal for equal signals, or None for a function, which may give other values next time."""
    if series.function is not None:
        return None
    return (
        series.name,
        series.periodic,
        None if series.constant else series.first,
        np.asarray(series.values).tobytes(),
    )
