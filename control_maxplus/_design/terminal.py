"""The terminal cost and the target as the user typed them, joined into a `Terminal`."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .._envelope import Terminal
from .._envelope.argument import parse_payoff, with_input
from .._numerics.errors import warn
from .._numerics.linalg import Array
from .._optimize.search.budget import Budget
from .._problem.problem import Problem
from .._problem.statement import Statement
from ..payoffs._base import Function
from ..targets import Target
from ..targets._sets import regions_of

TerminalCost: TypeAlias = Function | ArrayLike | None
Targets: TypeAlias = Target | Sequence[Target] | None


def terminal_of(
    statement: Statement,
    problem: Problem,
    horizon: float,
    payoff: TerminalCost,
    target: Targets,
    effort: float = 1.0,
    trace: bool = True,
) -> Terminal:
    """Return the terminal cost of `problem`, with the regions in any one of which the final state may lie.

    Each region is a target cut by the terminal constraints. Unless `trace`, a function is evaluated but not traced.
    """
    regions = [statement.final]
    if target is not None:
        regions = [region & statement.final for region in regions_of(target, problem.n)]
    typed = parse_payoff(payoff, problem, final_reference(problem, horizon))
    why_untraced = None if trace else "it is only evaluated"
    return Terminal(typed, problem.n, regions, Budget(effort), problem.convention.terminal, why_untraced)


def final_reference(problem: Problem, horizon: float) -> Array | None:
    """Return the state about which a matrix given as the terminal cost is taken, or None for the origin."""
    if problem.reference is None:
        return None
    return problem.state_origin(0 if horizon == np.inf else int(horizon))


def warn_if_an_input_does_better(terminal: Terminal, problem: Problem) -> None:
    """Warn of a terminal function f(x, u) that some input improves, as it is taken at u = 0."""
    function = with_input(terminal.typed)
    if function is not None and function.gains_from_input(terminal.probes, problem.convention.sign):
        warn(
            f"{terminal.name} is a function f(x, u), and is taken at u = 0. Some other u does better, so "
            "control.optimal, which optimises over it, would give another answer. Pass a function of x alone",
            UserWarning,
        )


def copy_of_matrix(payoff: TerminalCost) -> TerminalCost:
    """Return a matrix as a dense copy, which the user cannot change later, and anything else as it is."""
    if payoff is None or callable(payoff):
        return payoff
    return np.array(payoff.toarray() if hasattr(payoff, "toarray") else payoff)
