"""Symbols: stand-ins for numbers, which record on a `Tape` what Python and NumPy do with them.

A user's function is traced by calling it on an array of symbols. An operation reaches the tape by one of
three routes, and all three end in the table `RULES`, which holds the scalar rule for each of NumPy's ufuncs:

    x[0] + 1, abs(x[0])         Python's operators, which `_install_methods` adds to `Symbol`
    np.sin(x), x < 1, x.sum()   NumPy's ufuncs and their reductions, through `_apply_ufunc`
    np.where(...), np.dot(...)  NumPy's other functions, through `_apply_function`

A rule takes symbols or numbers. If no argument is a symbol, it computes a number and records nothing.
A policy traces its function again at every step, so the scalar rules must stay cheap.
"""

import math
import numbers
import sys
from collections.abc import Callable
from functools import partial, reduce
from typing import Any, TypeAlias

import numpy as np

from .tape import Tape, conversion_advice

Rule: TypeAlias = Callable[..., Any]

# Functions of one argument that the graph holds as they are.
ELEMENTARY = (
    "absolute", "exp", "expm1", "log", "log1p", "cbrt", "sin", "cos", "tan", "arcsin", "arccos", "arctan",
    "sinh", "cosh", "tanh", "arcsinh", "arccosh", "arctanh", "sign", "floor", "rint",
)  # fmt: skip

# The concrete types come first, because a test against an abstract base class is slow.
_NUMBER_TYPES = float, int, np.bool_, numbers.Real
_ARRAY_TYPES = np.ndarray, list, tuple


class Symbol:
    """A real number that is not known yet: the result of entry `index` of a tape.

    It has the attributes of a NumPy scalar. Its arithmetic is added by `_install_methods`.
    """

    __slots__ = ("index", "tape")
    __hash__ = None  # type: ignore[assignment]
    shape = ()
    ndim = 0
    size = 1

    def __init__(self, tape: Tape, index: int) -> None:
        self.tape = tape
        self.index = index

    def __bool__(self) -> bool:
        """Let the tape choose a branch. `trace.py` calls the function again for the other one."""
        condition = _as_condition(self)
        return self.tape.decide(condition.index)

    def __float__(self) -> float:
        caller = sys._getframe(1)
        raise self.tape.refuse(conversion_advice(caller))

    def __int__(self) -> int:
        raise self.tape.refuse("it turns the state into an integer: use np.floor, and np.where for a table")

    def __format__(self, spec: str) -> str:
        """Accept any format, so that a function that prints its argument can still be traced."""
        return "symbol"

    def __round__(self, digits: int | None = None) -> Any:
        scale = 10.0 ** (digits or 0)
        scaled = _multiply(self, scale)
        return RULES["rint"](scaled) / scale

    def astype(self, dtype: Any, **options: Any) -> "Symbol":
        """Allow the conversions that keep the value: to float, and from a condition to an integer."""
        target = np.dtype(dtype)
        condition_to_integer = isinstance(self, Condition) and target.kind in "iu"
        if target == np.float64 or condition_to_integer:
            return Symbol(self.tape, self.index)
        raise self.tape.refuse(f"astype({target}): keep to floats")

    def clip(self, min: Any = None, max: Any = None) -> Any:
        return _clip(self, min, max)

    def _itself(self, *args: Any, **options: Any) -> "Symbol":
        return self

    # These array methods leave a single real number as it is.
    item = copy = conjugate = conj = squeeze = sum = prod = max = min = any = all = __pos__ = _itself
    T = real = property(_itself)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return _apply_ufunc(ufunc, method, inputs, options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        return _apply_function(function, args, options)


class Condition(Symbol):
    """The outcome of a comparison: 1 where it holds, and 0 elsewhere."""

    __slots__ = ()


class SymbolArray(np.ndarray):
    """An object array of symbols and numbers, whose comparisons and extrema stay symbolic.

    On a plain object array, NumPy asks for the truth of each comparison, and every one is then a branch.
    """

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return _apply_ufunc(ufunc, method, inputs, options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        return _apply_function(function, args, options)

    def astype(self, dtype: Any, *args: Any, **options: Any) -> Any:
        return _elementwise(lambda entry: entry.astype(dtype) if isinstance(entry, Symbol) else entry, self)

    def clip(self, min: Any = None, max: Any = None) -> Any:  # type: ignore[override]
        return _clip(self, min, max)


def variables(tape: Tape, n: int) -> SymbolArray:
    """Return the argument on which a function of n numbers is traced, of shape (n,)."""
    x = np.empty(n, object)
    for i in range(n):
        x[i] = Symbol(tape, tape.record("var", i))
    return x.view(SymbolArray)


def is_symbolic(x: Any) -> bool:
    """Return whether x is a symbol, or an array, list or tuple with a symbol among its entries."""
    if isinstance(x, list | tuple):
        return any(isinstance(entry, Symbol) for entry in x)
    if isinstance(x, np.ndarray):
        return x.dtype.kind == "O" and any(isinstance(entry, Symbol) for entry in x.flat)
    return isinstance(x, Symbol)


def operand(tape: Tape, value: Any) -> int:
    """Return the index of a symbol on this tape. A number is first recorded as a constant."""
    if isinstance(value, Symbol):
        if value.tape is not tape:
            raise tape.refuse(
                "it keeps states from one call to the next: make it depend on its argument alone"
            )
        return value.index
    if not isinstance(value, _NUMBER_TYPES):
        raise tape.refuse(f"arithmetic with a {type(value).__name__}: keep to real numbers")
    if value != value:
        # Tuples that hold NaN are equal only if it is the same object, and traces are compared for equality.
        return tape.record("const", math.nan)
    return tape.record("const", float(value))


# ---- Rules for single symbols and numbers


def _primitive(name: str, on_numbers: Rule, result_type: type[Symbol] = Symbol) -> Rule:
    """Return the rule that records the operation `name`, or calls `on_numbers` if it is given no symbol."""

    def record(*args: Any) -> Any:
        if len(args) == 2:  # Most operations are binary, so this case is written out for speed.
            a, b = args
            if isinstance(a, Symbol):
                tape = a.tape
            elif isinstance(b, Symbol):
                tape = b.tape
            else:
                return on_numbers(a, b)
            return result_type(tape, tape.record(name, operand(tape, a), operand(tape, b)))
        for arg in args:
            if isinstance(arg, Symbol):
                tape = arg.tape
                indices = [operand(tape, value) for value in args]
                return result_type(tape, tape.record(name, *indices))
        return on_numbers(*args)

    return record


_plus = _primitive("add", np.add)
_multiply = _primitive("multiply", np.multiply)
_power = _primitive("power", np.power)
_maximum = _primitive("max", np.maximum)
_minimum = _primitive("minimum", np.minimum)
_choose = _primitive("where", lambda condition, a, b: a if condition else b)
_less = _primitive("less", np.less, Condition)
_less_equal = _primitive("less_equal", np.less_equal, Condition)
_equal = _primitive("equal", np.equal, Condition)
_not = _primitive("not", np.logical_not, Condition)
_and = _primitive("and", np.logical_and, Condition)


def _as_condition(value: Any) -> Any:
    """Return a value's truth. As in Python, a number is true unless it is zero."""
    if isinstance(value, Condition | bool | np.bool_):
        return value
    return _not(_equal(value, 0))


def _add(a: Any, b: Any) -> Any:
    # True + True is 2 in Python and True in NumPy, and a symbol cannot tell which of the two it stands for.
    if isinstance(a, Condition) and isinstance(b, Condition):
        raise a.tape.refuse("a sum of two comparisons: use | for either, or np.sum to count")
    return _plus(a, b)


def _remainder(a: Any, b: Any) -> Any:
    remainder = a - b * RULES["floor"](a / b)
    if not isinstance(b, Symbol) and b > 0:
        # The remainder lies in [0, b] already, but interval arithmetic cannot see that from the difference.
        return _clip(remainder, 0, b)
    return remainder


def _logical_not(a: Any) -> Any:
    return _not(_as_condition(a))


def _logical_and(a: Any, b: Any) -> Any:
    return _and(_as_condition(a), _as_condition(b))


def _logical_or(a: Any, b: Any) -> Any:
    neither = _and(_logical_not(a), _logical_not(b))
    return _not(neither)


# The rule for each of NumPy's ufuncs, by its name. Most are written in terms of a few primitives.
RULES: dict[str, Rule] = {
    name: _primitive(name, getattr(np, name))
    for name in (*ELEMENTARY, "subtract", "divide", "arctan2", "logaddexp")
}
RULES |= {
    # Arithmetic
    "add": _add,
    "multiply": _multiply,
    "negative": lambda a: _multiply(-1.0, a),
    "positive": lambda a: a,
    "conjugate": lambda a: a,
    "reciprocal": lambda a: 1 / a,
    "fabs": abs,
    # Powers and logarithms
    "power": _power,
    "float_power": _power,
    "square": lambda a: _power(a, 2.0),
    "sqrt": lambda a: _power(a, 0.5),
    "hypot": lambda a, b: _power(a * a + b * b, 0.5),
    "exp2": lambda a: _power(2.0, a),
    "log2": lambda a: RULES["log"](a) / math.log(2),
    "log10": lambda a: RULES["log"](a) / math.log(10),
    "expit": lambda a: 1 / (1 + RULES["exp"](-a)),
    # Rounding and steps
    "ceil": lambda a: -RULES["floor"](-a),
    "trunc": lambda a: RULES["sign"](a) * RULES["floor"](abs(a)),
    "floor_divide": lambda a, b: RULES["floor"](a / b),
    "remainder": _remainder,
    "heaviside": lambda a, at_zero: _choose(_equal(a, 0), at_zero, _less(0, a)),
    # Angles
    "deg2rad": lambda a: a * (math.pi / 180),
    "radians": lambda a: a * (math.pi / 180),
    "rad2deg": lambda a: a * (180 / math.pi),
    "degrees": lambda a: a * (180 / math.pi),
    # Extrema
    "maximum": _maximum,
    "fmax": _maximum,
    "minimum": _minimum,
    "fmin": _minimum,
    # Comparisons
    "less": _less,
    "less_equal": _less_equal,
    "greater": lambda a, b: _less(b, a),
    "greater_equal": lambda a, b: _less_equal(b, a),
    "equal": _equal,
    "not_equal": lambda a, b: _not(_equal(a, b)),
    # Logic. The operators ~, & and | are taken in their logical sense.
    "logical_not": _logical_not,
    "invert": _logical_not,
    "logical_and": _logical_and,
    "bitwise_and": _logical_and,
    "logical_or": _logical_or,
    "bitwise_or": _logical_or,
}


# ---- Python's operators

# The ufunc behind each special method. Those in the first table also have a reflected form, such as __radd__.
_REFLECTED_OPERATORS = {
    "add": "add", "sub": "subtract", "mul": "multiply", "truediv": "divide", "pow": "power", "mod": "remainder",
    "floordiv": "floor_divide", "and": "bitwise_and", "or": "bitwise_or",
}  # fmt: skip
_OTHER_OPERATORS = {
    "lt": "less", "le": "less_equal", "gt": "greater", "ge": "greater_equal", "eq": "equal", "ne": "not_equal",
    "neg": "negative", "abs": "absolute", "invert": "invert", "floor": "floor", "ceil": "ceil", "trunc": "trunc",
}  # fmt: skip


def _as_method(rule: Rule, reflected: bool = False) -> Rule:
    """Return a rule of one or two arguments as a method of `Symbol`. The other operand may be an array."""

    def method(self: Symbol, other: Any = None) -> Any:
        if other is None:
            return rule(self)
        operation = partial(_elementwise, rule) if isinstance(other, _ARRAY_TYPES) else rule
        if reflected:
            return operation(other, self)
        return operation(self, other)

    return method


def _install_methods() -> None:
    """Give `Symbol` its operators, and a method for each ufunc.

    The latter serve plain object arrays, on which np.sin, for example, calls each entry's method `sin`.
    """
    for name, rule in RULES.items():
        setattr(Symbol, name, _as_method(rule))
    for operator, name in _REFLECTED_OPERATORS.items():
        setattr(Symbol, f"__{operator}__", _as_method(RULES[name]))
        setattr(Symbol, f"__r{operator}__", _as_method(RULES[name], reflected=True))
    for operator, name in _OTHER_OPERATORS.items():
        setattr(Symbol, f"__{operator}__", _as_method(RULES[name]))


_install_methods()


# ---- NumPy's ufuncs


def _unwrap(value: Any) -> Any:
    """Return a plain object array, whose operations NumPy does not dispatch back to this module."""
    return np.asarray(value, object)


def _wrap(result: Any) -> Any:
    """Return an object array as a `SymbolArray`, or as its entry if it has no axes. Pass on anything else."""
    if not isinstance(result, np.ndarray) or result.dtype.kind != "O":
        return result
    if result.ndim == 0:
        return result[()]
    return result.view(SymbolArray)


def _elementwise(rule: Rule, *args: Any) -> Any:
    """Apply a scalar rule to its arguments, broadcasting them if any is an array."""
    for arg in args:
        if isinstance(arg, _ARRAY_TYPES):
            vectorized = np.frompyfunc(rule, len(args), 1)
            return _wrap(vectorized(*map(_unwrap, args)))
    return rule(*args)


def _apply_ufunc(ufunc: np.ufunc, method: str, inputs: tuple[Any, ...], options: dict[str, Any]) -> Any:
    """Return ``getattr(ufunc, method)(*inputs, **options)`` for inputs that hold symbols.

    Raises `Untraceable` if the ufunc has no rule, or is given a mask by ``where=``.
    """
    name = ufunc.__name__
    out = options.pop("out", None)
    rule = RULES.get(name)
    is_masked = options.get("where", True) is not True
    is_supported = rule is not None or name in ("matmul", "vecdot")
    if is_masked or not is_supported:
        entries = (entry for arg in inputs for entry in _unwrap(arg).flat)
        symbol = next(entry for entry in entries if isinstance(entry, Symbol))
        raise symbol.tape.refuse(f"{name} has no bounds here: write it with elementary functions")

    if rule is None:  # NumPy forms a matrix product of objects from their own + and *.
        result = _wrap(ufunc(*map(_unwrap, inputs)))
    elif method == "__call__":
        result = _elementwise(rule, *inputs)
    elif method == "reduce":
        # np.sum counts conditions, so it is free of the ambiguity that `_add` refuses.
        result = _reduce(_plus if name == "add" else rule, _unwrap(inputs[0]), options)
    else:  # Another method of a binary ufunc, such as accumulate or outer.
        options.pop("dtype", None)
        operation = getattr(np.frompyfunc(rule, 2, 1), method)
        result = _wrap(operation(*map(_unwrap, inputs), **options))

    if out is None or out[0] is None:
        return result
    out[0][...] = result
    return out[0]


def _reduce(rule: Rule, array: Any, options: dict[str, Any]) -> Any:
    """Fold an object array by a binary rule, with the options axis, initial and keepdims of `ufunc.reduce`."""
    axis = options.get("axis", 0)
    axes = tuple(range(array.ndim)) if axis is None else tuple(np.atleast_1d(axis))
    reduced_axes_first = np.moveaxis(array, axes, range(len(axes)))
    result_shape = reduced_axes_first.shape[len(axes) :]
    slices = list(reduced_axes_first.reshape(-1, *result_shape))
    initial = options.get("initial")
    if isinstance(initial, numbers.Real):
        slices.append(initial)
    result = reduce(partial(_elementwise, rule), slices)
    if options.get("keepdims"):
        result = np.expand_dims(_unwrap(result), axes)
    return _wrap(result)


# ---- NumPy's other functions. The parameters keep NumPy's names, since callers may pass them by keyword.


def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    lower = min if a_min is None else a_min
    upper = max if a_max is None else a_max
    if lower is not None:
        a = _elementwise(_maximum, a, lower)
    if upper is not None:
        a = _elementwise(_minimum, a, upper)
    return a


def _where(condition: Any, a: Any, b: Any) -> Any:
    return _elementwise(lambda c, a, b: _choose(_as_condition(c), a, b), condition, a, b)


def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    cases = list(zip(condlist, choicelist, strict=True))
    result = default
    for condition, choice in reversed(cases):  # The first condition that holds wins, so it goes outermost.
        result = _where(condition, choice, result)
    return result


def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: Any = False) -> Any:
    x = _unwrap(x).view(SymbolArray)
    if ord is not None and axis is None and x.ndim > 1:
        raise NotImplementedError("a matrix norm")
    if ord in (np.inf, -np.inf):
        extremum = np.maximum if ord > 0 else np.minimum
        return extremum.reduce(abs(x), axis=axis, keepdims=keepdims)
    power = 2 if ord is None else ord
    total = np.add.reduce(abs(x) ** power, axis=axis, keepdims=keepdims)
    return total ** (1 / power)


def _round(a: Any, decimals: int = 0) -> Any:
    return _elementwise(lambda entry: round(entry, decimals), a)


# NumPy's own versions of these would branch on a symbol, or convert it to a float.
_REPLACEMENTS: dict[Any, Rule] = {
    np.where: _where,
    np.select: _select,
    np.clip: _clip,
    np.linalg.norm: _norm,
    np.round: _round,
}


def _apply_function(function: Any, args: tuple[Any, ...], options: dict[str, Any]) -> Any:
    """Call the replacement of a NumPy function if it has one, and otherwise NumPy's own code, undispatched."""
    if function in _REPLACEMENTS:
        return _REPLACEMENTS[function](*args, **options)
    arrays = (_unwrap(arg).view(SymbolArray) if isinstance(arg, Symbol) else arg for arg in args)
    return _wrap(function._implementation(*arrays, **options))
