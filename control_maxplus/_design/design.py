"""A statement with its terminal cost and target: the solution from step 0, and those of later windows."""

from functools import partial

import numpy as np

from .._envelope.argument import parse_payoff, shown, with_input
from .._laws import AdaptivePrecision
from .._numerics.cache import BoundedCache
from .._numerics.errors import warn
from .._numerics.linalg import Array
from .._paper.dual_route import DualRoute
from .._paper.kernels import Kernels
from .._problem.statement import Statement
from .._riccati.flow import Flow
from .controller import Schedule
from .solution import Solution
from .terminal import Targets, TerminalCost, final_reference, terminal_of


class Design:
    """With `dual`, values come by the paper's route through those kernels."""

    def __init__(
        self,
        statement: Statement,
        flow: Flow,
        payoff: TerminalCost,
        target: Targets,
        effort: float,
        progress: bool,
        dual: Kernels | None = None,
    ) -> None:
        problem = flow.problem
        self.statement, self.target = statement, list(target) if isinstance(target, list | tuple) else target
        terminal = terminal_of(statement, problem, flow.horizon, payoff, target, effort)
        self._matrix = (
            None
            if payoff is None or callable(payoff)
            else np.array(payoff.toarray() if hasattr(payoff, "toarray") else payoff)
        )
        self._typed = payoff if self._matrix is None else self._matrix
        self.solution = Solution(
            flow, terminal, progress, AdaptivePrecision if dual is None else partial(DualRoute, dual)
        )
        function = None if payoff is None else with_input(terminal.typed)
        if function is not None and function.gains_from_input(terminal.probes, problem.convention.sign):
            warn(
                f"{terminal.name} is a function f(x, u), and is taken at u = 0. Some other u does better, so "
                "control.optimal, which optimises over it, would give another answer. Pass a function of x alone",
                UserWarning,
            )

    def schedule(self, receding: bool) -> Schedule:
        windows = BoundedCache(2**19)

        def window(start: int) -> Solution:
            if start not in windows:
                windows[start] = self._window(start) if start else self.solution
            return windows[start]

        return Schedule(self.solution, window, self.statement.period, receding, self._reference)

    def _window(self, start: int) -> Solution:
        first = self.solution
        flow, terminal = Flow(self.statement.problem(first.horizon, start), first.horizon), first.terminal
        if self._matrix is not None:
            terminal = terminal.with_payoff(
                parse_payoff(self._matrix, flow.problem, final_reference(flow.problem, flow.horizon))
            )
        return Solution(flow, terminal, False)

    def _reference(self, step: int) -> Array:
        series = self.statement.data.get("reference")
        return np.zeros(self.statement.n) if series is None else series.take(step, 1)[0]

    def describe(self) -> list[str]:
        """Lines for a repr: what was typed, and how it is solved."""
        solution, statement = self.solution, self.statement
        lines = [] if self._typed is None else [f"{solution.terminal.name}: {shown(self._typed)}"]
        if self.target is not None:
            many = isinstance(self.target, list) and len(self.target) > 3
            lines.append(f"target: {f'any of {len(self.target)}' if many else repr(self.target)}")  # type: ignore[arg-type]
        if keywords := statement.keywords():
            lines.append(f"with {', '.join(keywords)}")
        if solution.exact:
            return [*lines, "solved exactly"]
        terminal = solution.terminal
        if all(piece.graph is not None for piece in terminal.pieces):
            return [*lines, "solved by branch and bound; bounds(x) gives the proof"]
        reasons = "; ".join(dict.fromkeys(terminal.tracer.obstacles)) or "it is Opaque"
        return [*lines, f"solved by search, without a proof. The function was not read: {reasons}"]
