"""The base of the payoffs, and the nodes that their arithmetic builds."""

import math
import numbers
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .._expression.function import BatchFunction, evaluate
from .._expression.symbols import SymbolArray, is_symbolic
from .._expression.tape import Untraceable
from .._numerics.errors import ArgumentError
from .._numerics.linalg import Array
from .._problem import arguments

MAX_TERMS = 100_000  # in one payoff, counted as often as they occur
_MAX_DEPTH = 150  # of nesting, well inside Python's limit on recursion

Function: TypeAlias = Callable[..., Any]


class Payoff:
    """The base of every terminal cost or payoff in this module, for annotations and `isinstance`.

    A payoff is a function of the state that supports ``-f``, ``c * f``, ``f + c`` and ``f + g``.

    Examples
    --------
    >>> import control_maxplus as cm
    >>> cost = 3 * cm.payoffs.Norm(1) + 1
    >>> isinstance(cost, cm.payoffs.Payoff), cost([1, -1])
    (True, 7.0)
    """

    __array_ufunc__ = None  # so that a NumPy scalar on the left defers to the methods below
    _size: int | None = None  # the number of states, where the payoff itself fixes it
    _costly = False  # each value is itself a search
    _untraced = False  # it holds a plain function
    _terms = 1
    _depth = 0

    def _values(self, x: Array) -> Array:
        """The values at the columns of x."""
        raise NotImplementedError

    def _symbolic(self, x: Any) -> Any:
        """The value at one state of symbols."""
        raise Untraceable(f"{self!r} is only ever called with numbers")

    def _range(self) -> tuple[float, float]:
        """Bounds that hold at every state."""
        return -math.inf, math.inf

    def _check(self, n: int) -> None:
        """Raise `control.ControlDimension` unless this can be a function of n states."""

    def _inherit(self, parts: Iterable["Payoff"], deeper: Iterable[bool]) -> None:
        self._terms = 0
        for part, step in zip(parts, deeper, strict=False):
            self._size = self._size or part._size
            self._costly |= part._costly
            self._untraced |= part._untraced
            self._terms += part._terms
            self._depth = max(self._depth, part._depth + step)
        if self._terms > MAX_TERMS or self._depth > _MAX_DEPTH:
            raise ArgumentError(
                f"a payoff may have {MAX_TERMS:,} terms, nested {_MAX_DEPTH} deep, and this has {self._terms:,}, "
                f"nested {self._depth} deep. Gather like terms, as in 2 * f for f + f"
            )

    def __call__(self, x: ArrayLike) -> float | Array:
        """The value at one state, or at each of a batch with the states along its first axis."""
        if is_symbolic(x):
            self._check(len(state := np.asarray(x, object).ravel()))
            return self._symbolic(state.view(SymbolArray))
        columns, shape = arguments.states(x, self._size)
        self._check(len(columns))
        return arguments.shaped(evaluate(self._values, columns, "the payoff"), shape)

    def __mul__(self, factor: float) -> "Payoff":
        if not _is_number(factor):
            return NotImplemented
        return Scaled(self, arguments.number(factor, "a payoff's factor"))

    def __add__(self, other: float | Function) -> "Payoff":
        if callable(other):
            return Sum(self, other)
        if not _is_number(other):
            return NotImplemented
        return Scaled(self, 1.0, arguments.number(other, "a payoff's offset"))

    __rmul__ = __mul__
    __radd__ = __add__

    def __neg__(self) -> "Payoff":
        return Scaled(self, -1.0)

    def __truediv__(self, divisor: float) -> "Payoff":
        return self * (1 / divisor)

    def __sub__(self, other: float | Function) -> "Payoff":
        return self + (-as_payoff(other, "the payoff") if callable(other) else -other)

    def __rsub__(self, other: float | Function) -> "Payoff":
        return -self + other


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) or (isinstance(value, np.ndarray) and value.ndim == 0)


class Plain(Payoff):
    """A function as the user wrote it."""

    _untraced = True

    def __init__(self, function: Function, name: str) -> None:
        self.batch = BatchFunction(function, name)

    def _values(self, x: Array) -> Array:
        return self.batch(x)

    def _symbolic(self, x: Any) -> Any:
        return np.asarray(self.batch.function(x), object).item()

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
        self.inner = inner
        self.factor = factor
        self.offset = offset
        self._inherit([inner], [False])

    def _values(self, x: Array) -> Array:
        if not self.factor:
            return np.full(x.shape[1], self.offset)
        return self.factor * self.inner._values(x) + self.offset

    def _symbolic(self, x: Any) -> Any:
        return self.factor * self.inner._symbolic(x) + self.offset if self.factor else self.offset

    def _range(self) -> tuple[float, float]:
        low, high = sorted(self.factor * end if self.factor else 0.0 for end in self.inner._range())
        return low + self.offset, high + self.offset

    def _check(self, n: int) -> None:
        self.inner._check(n)

    def __repr__(self) -> str:
        factor = {1: "", -1: "-"}.get(self.factor, f"{self.factor:g} * ")  # type: ignore[call-overload]
        offset = f" {'-' if self.offset < 0 else '+'} {abs(self.offset):g}" if self.offset else ""
        inner = f"({self.inner!r})" if factor and isinstance(self.inner, Sum) else repr(self.inner)
        return f"{factor}{inner}{offset}"


class Combination(Payoff):
    """Several payoffs, folded by one operation. Building a long one piece by piece takes linear time."""

    _fold: np.ufunc

    def __init__(self, *pieces: float | Function | Iterable[float | Function]) -> None:
        name = f"a piece of {type(self).__name__}"
        given: tuple[Any, ...] = pieces
        if len(given) == 1 and not callable(given[0]) and np.iterable(given[0]):
            given = tuple(given[0])
        if not given:
            raise ArgumentError(f"{type(self).__name__} needs at least one piece")
        self._parts = [
            Constant(arguments.number(one, name)) if _is_number(one) else as_payoff(one, name)
            for one in given
        ]
        self._inherit(self._parts, [not self._merges(part) for part in self._parts])

    def _merges(self, part: Payoff) -> bool:
        return type(part) is type(self)

    @cached_property
    def pieces(self) -> tuple[Payoff, ...]:
        """The pieces, with any of the same kind as this replaced by their own."""
        pieces = []
        pending = self._parts[::-1]
        while pending:
            part = pending.pop()
            if self._merges(part):
                pending += self._opened(part)[::-1]
            else:
                pieces.append(part)
        return tuple(pieces)

    def _opened(self, part: Any) -> list[Payoff]:
        return part._parts

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.pieces,)

    def _values(self, x: Array) -> Array:
        values = self.pieces[0]._values(x)
        for piece in self.pieces[1:]:
            values = self._fold(values, piece._values(x))
        return values

    def _symbolic(self, x: Any) -> Any:
        terms = np.empty(len(self.pieces), object)
        terms[:] = [piece._symbolic(x) for piece in self.pieces]
        return self._fold.reduce(terms.view(SymbolArray))

    def _range(self) -> tuple[float, float]:
        with np.errstate(invalid="ignore"):
            low, high = self._fold.reduce([piece._range() for piece in self.pieces])
        return float(np.fmax(low, -math.inf)), float(np.fmin(high, math.inf))

    def _check(self, n: int) -> None:
        for piece in self.pieces:
            piece._check(n)

    def __repr__(self) -> str:
        few = len(self.pieces) <= 3
        return f"{type(self).__name__}({', '.join(map(repr, self.pieces)) if few else f'{len(self.pieces)} pieces'})"


class Sum(Combination):
    _fold = np.add

    def _merges(self, part: Payoff) -> bool:
        return isinstance(part.inner if isinstance(part, Scaled) else part, Sum)

    def _opened(self, part: Any) -> list[Payoff]:
        if not isinstance(part, Scaled):
            return part._parts
        scaled: list[Payoff] = [Scaled(one, part.factor) for one in part.inner._parts]  # type: ignore[attr-defined]
        return [*scaled[:-1], Scaled(scaled[-1], 1.0, part.offset)]

    def __repr__(self) -> str:
        if len(self.pieces) > 3:
            return f"a sum of {len(self.pieces)} terms"
        return " + ".join(map(repr, self.pieces)).replace("+ -", "- ")


class Constant(Payoff):
    def __init__(self, value: float) -> None:
        self.value = value

    def _values(self, x: Array) -> Array:
        return np.full(x.shape[1], self.value)

    def _symbolic(self, x: Any) -> Any:
        return self.value

    def _range(self) -> tuple[float, float]:
        return self.value, self.value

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
