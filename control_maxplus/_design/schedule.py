"""Which problem, and which step of it, a controller solves at each step of a simulation."""

import math

import numpy as np

from .._envelope.argument import parse_payoff
from .._numerics.cache import BoundedCache
from .._numerics.linalg import Array
from .._problem.statement import Statement
from .._riccati.flow import Flow
from .solution import Solution
from .terminal import TerminalCost, final_reference

# A guess at the numbers that a solved window holds, which sets how many are kept. A longer period is solved afresh.
_NUMBERS_IN_A_WINDOW = 2**19


class Schedule:
    """Step k of a simulation uses step k of `first`, or if `receding`, step 0 of the window that starts at k."""

    def __init__(self, statement: Statement, first: Solution, payoff: TerminalCost, receding: bool) -> None:
        self.first = first
        self.receding = receding
        self.period = statement.period  # of the data; inf if they never repeat
        # Whether every step has the same law.
        self.steady = self.period == 1 and (receding or first.horizon == math.inf)
        self._statement = statement
        self._payoff = payoff
        self._windows = BoundedCache(_NUMBERS_IN_A_WINDOW)

    def window(self, step: int) -> Solution:
        """Return the solution over one horizon of the data, from this step on."""
        start = step if self.period == math.inf else step % int(self.period)
        if start == 0:
            return self.first
        if start not in self._windows:
            self._windows[start] = self._solve_window(start)
        return self._windows[start]

    def _solve_window(self, start: int) -> Solution:
        horizon = self.first.horizon
        problem = self._statement.problem(horizon, start)
        terminal = self.first.terminal
        if self._payoff is not None and not callable(self._payoff):
            # A matrix weighs the distance from the final reference, which moves with the window.
            payoff = parse_payoff(self._payoff, problem, final_reference(problem, horizon))
            terminal = terminal.with_payoff(payoff)
        return Solution(Flow(problem, horizon), terminal, progress=False)

    def reference(self, step: int) -> Array:
        """Return the reference at this step, which the integrators subtract from the state."""
        series = self._statement.data.get("reference")
        if series is None:
            return np.zeros(self._statement.n)
        return series.take(step, 1)[0]
