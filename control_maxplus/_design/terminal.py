"""The terminal cost and the target as the user typed them, joined into a `Terminal`."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .._envelope import Terminal
from .._envelope.argument import parse_payoff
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
    read: bool = True,
) -> Terminal:
    regions = (
        [statement.final]
        if target is None
        else [region & statement.final for region in regions_of(target, problem.n)]
    )
    typed = parse_payoff(payoff, problem, final_reference(problem, horizon))
    return Terminal(
        typed,
        problem.n,
        regions,
        Budget(effort),
        problem.convention.terminal,
        None if read else "it is only evaluated",
    )


def final_reference(problem: Problem, horizon: float) -> Array | None:
    return (
        None if problem.reference is None else problem.state_origin(0 if horizon == np.inf else int(horizon))
    )
