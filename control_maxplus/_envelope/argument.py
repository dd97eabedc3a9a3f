"""A payoff or a terminal cost as the user typed it, as a payoff of the maximisation."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from .._numerics.errors import ArgumentError
from .._numerics.linalg import Array
from .._problem import arguments
from .._problem.problem import Problem
from ..payoffs import Quadratic
from ..payoffs._base import Constant, Payoff, Plain
from ..targets._sets import _Target


def read_payoff(value: Any, problem: Problem) -> Payoff:
    words = problem.convention
    if value is None:
        return Constant(0.0)
    if isinstance(value, _Target):
        raise ArgumentError(f"{words.terminal} is a target; pass it as target=")
    if not callable(value):
        if isinstance(value, str | dict):
            raise ArgumentError(
                f"{words.terminal} must be None, a matrix, a function of the state or one of cm.payoffs"
            )
        matrix = arguments.weight(value, words.terminal, problem.n)
        return words.sign * Quadratic(matrix) if matrix.any() else Constant(0.0)
    if not isinstance(value, Payoff):
        value = Plain(
            _ZeroInput(value, problem.m) if _takes_input(value, words.terminal) else value, words.terminal
        )
    value._check(problem.n)
    return value if words.scale == 1 else value / words.scale


def _takes_input(function: Callable[..., Any], name: str) -> bool:
    """Whether the function is f(x, u), as in control.optimal, and not f(x)."""
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return False
    for count in (1, 2):
        try:
            signature.bind(*[None] * count)
        except TypeError:
            continue
        return count == 2
    raise ArgumentError(f"{name} must be a function f(x) or f(x, u), but its signature is {signature}")


class _ZeroInput:
    """f(x, u) at the final state, where the input is zero."""

    def __init__(self, function: Callable[..., Any], m: int) -> None:
        self.function, self.m, self.__name__ = function, m, getattr(function, "__name__", "function")

    def __call__(self, x: Array) -> Any:
        return self.function(x, np.zeros((self.m, *x.shape[1:])))
