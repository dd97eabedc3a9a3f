"""The base of the structured payoffs, and the nodes that their arithmetic builds."""

import numbers
from collections.abc import Callable
from typing import Any

import numpy as np

from .._expression.function import BatchFunction, evaluate
from .._numerics.errors import ArgumentError
from .._numerics.linalg import Array
from .._problem import arguments


class Payoff:
    """A function of the state that supports ``-f``, ``c * f``, ``f + c`` and ``f + g``."""

    __array_ufunc__ = None  # so that a NumPy scalar on the left defers to the methods below
    _size: int | None = None  # the number of states, where the payoff itself fixes it
    _costly = False  # each value is itself a search

    def _values(self, x: Array) -> Array:
        """The values at the columns of x."""
        raise NotImplementedError

    def _check(self, n: int) -> None:
        """Raise `control.ControlDimension` unless this can be a function of n states."""

    def __call__(self, x: Any) -> Any:
        columns, shape = arguments.states(x, self._size)
        self._check(len(columns))
        return arguments.shaped(evaluate(self._values, columns, "the payoff"), shape)

    def __mul__(self, factor: float) -> "Payoff":
        if not _is_number(factor):
            return NotImplemented
        return Scaled(self, arguments.number(factor, "a payoff's factor"))

    def __add__(self, other: "float | Callable[..., Any]") -> "Payoff":
        if callable(other):
            return Sum(self, other)
        if not _is_number(other):
            return NotImplemented
        return Scaled(self, 1.0, arguments.number(other, "a payoff's offset"))

    __rmul__, __radd__ = __mul__, __add__

    def __neg__(self) -> "Payoff":
        return Scaled(self, -1.0)

    def __truediv__(self, divisor: float) -> "Payoff":
        return self * (1 / divisor)

    def __sub__(self, other: "float | Callable[..., Any]") -> "Payoff":
        return self + (-as_payoff(other, "the payoff") if callable(other) else -other)

    def __rsub__(self, other: "float | Callable[..., Any]") -> "Payoff":
        return -self + other


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) or (isinstance(value, np.ndarray) and value.ndim == 0)


class Plain(Payoff):
    """A function of which nothing is known but its values."""

    def __init__(self, function: Callable[..., Any], name: str) -> None:
        self.batch = BatchFunction(function, name)

    def _values(self, x: Array) -> Array:
        return self.batch(x)

    def __repr__(self) -> str:
        return getattr(self.batch.function, "__name__", type(self.batch.function).__name__)


class Scaled(Payoff):
    """factor * inner + offset."""

    inner: Payoff
    factor: float
    offset: float

    def __init__(self, inner: Payoff, factor: float, offset: float = 0.0) -> None:
        if isinstance(inner, Scaled):
            factor, offset = factor * inner.factor, factor * inner.offset + offset
            inner = inner.inner
        self.inner, self.factor, self.offset, self._size = inner, factor, offset, inner._size
        self._costly = inner._costly

    def _values(self, x: Array) -> Array:
        if not self.factor:
            return np.full(x.shape[1], self.offset)
        return self.factor * self.inner._values(x) + self.offset

    def _check(self, n: int) -> None:
        self.inner._check(n)

    def __repr__(self) -> str:
        factor = {1: "", -1: "-"}.get(self.factor, f"{self.factor:g} * ")  # type: ignore[call-overload]
        offset = f" {'-' if self.offset < 0 else '+'} {abs(self.offset):g}" if self.offset else ""
        return f"{factor}{self.inner!r}{offset}"


class Combination(Payoff):
    """Several payoffs, folded by one operation."""

    _fold: np.ufunc

    def __init__(self, *pieces: Any) -> None:
        name = type(self).__name__
        if len(pieces) == 1 and not callable(pieces[0]) and np.iterable(pieces[0]):
            pieces = tuple(pieces[0])
        if not pieces:
            raise ArgumentError(f"{name} needs at least one piece")
        self.pieces = tuple(
            Constant(arguments.number(piece, f"a piece of {name}"))
            if _is_number(piece)
            else as_payoff(piece, f"a piece of {name}")
            for piece in pieces
        )
        self._size = next((piece._size for piece in self.pieces if piece._size), None)

    def _values(self, x: Array) -> Array:
        values = self.pieces[0]._values(x)
        for piece in self.pieces[1:]:
            values = self._fold(values, piece._values(x))
        return values

    def _check(self, n: int) -> None:
        for piece in self.pieces:
            piece._check(n)

    def __repr__(self) -> str:
        few = len(self.pieces) <= 3
        return f"{type(self).__name__}({', '.join(map(repr, self.pieces)) if few else f'{len(self.pieces)} pieces'})"


class Sum(Combination):
    _fold = np.add


class Constant(Payoff):
    def __init__(self, value: float) -> None:
        self.value = value

    def _values(self, x: Array) -> Array:
        return np.full(x.shape[1], self.value)

    def __repr__(self) -> str:
        return f"{self.value:g}"


def as_payoff(function: Any, name: str) -> Payoff:
    if isinstance(function, Payoff):
        return function
    if not callable(function):
        raise ArgumentError(
            f"{name} must be a function of the state or one of cm.payoffs, not {type(function).__name__}"
        )
    return Plain(function, name)
