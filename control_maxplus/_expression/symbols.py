"""Stand-ins for numbers, which note on a `Tape` what Python and NumPy do with them."""

import math
import numbers
import sys
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from .tape import Tape, conversion_advice

# Functions of one argument that the graph holds as they are.
ELEMENTARY = (
    "absolute", "exp", "expm1", "log", "log1p", "cbrt", "sin", "cos", "tan", "arcsin", "arccos", "arctan",
    "sinh", "cosh", "tanh", "arcsinh", "arccosh", "arctanh", "sign", "floor", "rint",
)  # fmt: skip

_NUMBERS = float, int, np.bool_, numbers.Real
_MANY = np.ndarray, list, tuple


class Symbol:
    """A real number that is not known yet."""

    __slots__ = ("index", "tape")
    __hash__ = None  # type: ignore[assignment]
    shape = ()
    ndim = 0
    size = 1

    def __init__(self, tape: Tape, index: int) -> None:
        self.tape = tape
        self.index = index

    def __bool__(self) -> bool:
        return self.tape.decide(_truth(self).index)

    def __float__(self) -> float:
        raise self.tape.refuse(conversion_advice(sys._getframe(1)))

    def __int__(self) -> int:
        raise self.tape.refuse("it turns the state into an integer: use np.floor, and np.where for a table")

    def __format__(self, spec: str) -> str:
        return "symbol"

    def __round__(self, digits: int | None = None) -> Any:
        scale = 10.0 ** (digits or 0)
        return RULES["rint"](RULES["multiply"](self, scale)) / scale

    def astype(self, dtype: Any, **options: Any) -> "Symbol":
        if np.dtype(dtype) == float or (isinstance(self, Condition) and np.dtype(dtype).kind in "iu"):
            return Symbol(self.tape, self.index)
        raise self.tape.refuse(f"astype({np.dtype(dtype)}): keep to floats")

    def clip(self, min: Any = None, max: Any = None) -> Any:
        return _clip(self, min, max)

    def _itself(self, *args: Any, **options: Any) -> "Symbol":
        return self

    item = copy = conjugate = conj = squeeze = sum = prod = max = min = any = all = __pos__ = _itself
    T = real = property(_itself)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return _ufunc(ufunc, method, inputs, options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        return _function(function, args, options)


class Condition(Symbol):
    """The outcome of a comparison: 1 or 0."""

    __slots__ = ()


class SymbolArray(np.ndarray):
    """An object array on which NumPy's comparisons and extrema stay symbolic, where they would branch."""

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return _ufunc(ufunc, method, inputs, options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        return _function(function, args, options)

    def astype(self, dtype: Any, *args: Any, **options: Any) -> Any:
        return _each(lambda one: one.astype(dtype) if isinstance(one, Symbol) else one, self)

    def clip(self, min: Any = None, max: Any = None) -> Any:  # type: ignore[override]
        return _clip(self, min, max)


def variables(tape: Tape, n: int) -> SymbolArray:
    x = np.empty(n, object)
    for i in range(n):
        x[i] = Symbol(tape, tape.record("var", i))
    return x.view(SymbolArray)


def is_symbolic(x: Any) -> bool:
    if isinstance(x, list | tuple):
        return any(isinstance(one, Symbol) for one in x)
    if isinstance(x, np.ndarray):
        return x.dtype.kind == "O" and any(isinstance(one, Symbol) for one in x.flat)
    return isinstance(x, Symbol)


def operand(tape: Tape, value: Any) -> int:
    if isinstance(value, Symbol):
        if value.tape is not tape:
            raise tape.refuse(
                "it keeps states from one call to the next: make it depend on its argument alone"
            )
        return value.index
    if not isinstance(value, _NUMBERS):
        raise tape.refuse(f"arithmetic with a {type(value).__name__}: keep to real numbers")
    return tape.record("const", float(value) if value == value else math.nan)


def _recorder(name: str, on_numbers: Callable[..., Any], kind: type[Symbol] = Symbol) -> Callable[..., Any]:
    def record(*args: Any) -> Any:
        if len(args) == 2:  # nearly always, and worth its own line: a loop traces its function at every step
            a, b = args
            tape = a.tape if isinstance(a, Symbol) else b.tape if isinstance(b, Symbol) else None
            return (
                on_numbers(a, b)
                if tape is None
                else kind(tape, tape.record(name, operand(tape, a), operand(tape, b)))
            )
        for arg in args:
            if isinstance(arg, Symbol):
                return kind(arg.tape, arg.tape.record(name, *[operand(arg.tape, one) for one in args]))
        return on_numbers(*args)

    return record


def _truth(value: Any) -> Any:
    return value if isinstance(value, Condition | bool | np.bool_) else _not(_equal(value, 0))


def _add(a: Any, b: Any) -> Any:
    if isinstance(a, Condition) and isinstance(b, Condition):  # Python counts, and NumPy takes the union
        raise a.tape.refuse("a sum of two comparisons: use | for either, or np.sum to count")
    return _plus(a, b)


def _remainder(a: Any, b: Any) -> Any:
    rest = a - b * RULES["floor"](a / b)
    return _clip(rest, 0, b) if not isinstance(b, Symbol) and b > 0 else rest  # which tightens its bounds


_plus = _recorder("add", np.add)
_less = _recorder("less", np.less, Condition)
_not = _recorder("not", np.logical_not, Condition)
_less_equal = _recorder("less_equal", np.less_equal, Condition)
_equal = _recorder("equal", np.equal, Condition)
_both = _recorder("and", np.logical_and, Condition)
_choose = _recorder("where", lambda c, a, b: a if c else b)
_times = _recorder("multiply", np.multiply)
_power = _recorder("power", np.power)
_maximum = _recorder("max", np.maximum)

# What each of NumPy's ufuncs, by its name, does to single symbols and numbers.
RULES: dict[str, Callable[..., Any]] = {name: _recorder(name, getattr(np, name)) for name in ELEMENTARY}
RULES |= {
    name: _recorder(name, getattr(np, name))
    for name in ("subtract", "divide", "arctan2", "logaddexp", "minimum")
}
RULES |= {
    "add": _add,
    "multiply": _times,
    "power": _power,
    "float_power": _power,
    "negative": lambda a: _times(-1.0, a),
    "positive": lambda a: a,
    "conjugate": lambda a: a,
    "square": lambda a: _power(a, 2.0),
    "sqrt": lambda a: _power(a, 0.5),
    "reciprocal": lambda a: 1 / a,
    "hypot": lambda a, b: _power(a * a + b * b, 0.5),
    "fabs": abs,
    "ceil": lambda a: -RULES["floor"](-a),
    "trunc": lambda a: RULES["sign"](a) * RULES["floor"](abs(a)),
    "floor_divide": lambda a, b: RULES["floor"](a / b),
    "remainder": _remainder,
    "exp2": lambda a: _power(2.0, a),
    "log2": lambda a: RULES["log"](a) / math.log(2),
    "log10": lambda a: RULES["log"](a) / math.log(10),
    "deg2rad": lambda a: a * (math.pi / 180),
    "radians": lambda a: a * (math.pi / 180),
    "rad2deg": lambda a: a * (180 / math.pi),
    "degrees": lambda a: a * (180 / math.pi),
    "expit": lambda a: 1 / (1 + RULES["exp"](-a)),
    "heaviside": lambda a, at_zero: _choose(_equal(a, 0), at_zero, _less(0, a)),
    "maximum": _maximum,
    "fmax": _maximum,
    "fmin": RULES["minimum"],
    "less": _less,
    "less_equal": _less_equal,
    "greater": lambda a, b: _less(b, a),
    "greater_equal": lambda a, b: _less_equal(b, a),
    "equal": _equal,
    "not_equal": lambda a, b: _not(_equal(a, b)),
    "logical_not": lambda a: _not(_truth(a)),
    "logical_and": lambda a, b: _both(_truth(a), _truth(b)),
    "logical_or": lambda a, b: _not(_both(_not(_truth(a)), _not(_truth(b)))),
}
RULES |= {
    "invert": RULES["logical_not"],
    "bitwise_and": RULES["logical_and"],
    "bitwise_or": RULES["logical_or"],
}

_OPERATORS = {
    "add": "add", "sub": "subtract", "mul": "multiply", "truediv": "divide", "pow": "power", "mod": "remainder",
    "floordiv": "floor_divide", "and": "bitwise_and", "or": "bitwise_or",
}  # fmt: skip
_ONE_SIDED = {
    "lt": "less", "le": "less_equal", "gt": "greater", "ge": "greater_equal", "eq": "equal", "ne": "not_equal",
    "neg": "negative", "abs": "absolute", "invert": "invert", "floor": "floor", "ceil": "ceil", "trunc": "trunc",
}  # fmt: skip


def _operator(rule: Callable[..., Any], reflected: bool = False) -> Callable[..., Any]:
    def method(self: Symbol, other: Any = None) -> Any:
        if other is None:
            return rule(self)
        call = partial(_each, rule) if isinstance(other, _MANY) else rule
        return call(other, self) if reflected else call(self, other)

    return method


for _name, _rule in RULES.items():  # on a plain object array, np.sin calls each entry's own sin
    setattr(Symbol, _name, _operator(_rule))
for _name, _ufunc_name in (_OPERATORS | _ONE_SIDED).items():
    setattr(Symbol, f"__{_name}__", _operator(RULES[_ufunc_name]))
for _name, _ufunc_name in _OPERATORS.items():
    setattr(Symbol, f"__r{_name}__", _operator(RULES[_ufunc_name], reflected=True))


def _plain(value: Any) -> Any:
    """An object array that NumPy will not hand back to this module."""
    return np.asarray(value, object)


def _wrapped(result: Any) -> Any:
    if isinstance(result, np.ndarray) and result.dtype.kind == "O":
        return result.view(SymbolArray) if result.ndim else result[()]
    return result


def _each(rule: Callable[..., Any], *args: Any) -> Any:
    for arg in args:
        if isinstance(arg, _MANY):
            return _wrapped(np.frompyfunc(rule, len(args), 1)(*map(_plain, args)))
    return rule(*args)


def _ufunc(ufunc: np.ufunc, method: str, inputs: tuple[Any, ...], options: dict[str, Any]) -> Any:
    name = ufunc.__name__
    out = options.pop("out", None)
    rule = RULES.get(name)
    if options.get("where", True) is not True or not (rule or name in ("matmul", "vecdot")):
        symbol = next(one for arg in inputs for one in _plain(arg).flat if isinstance(one, Symbol))
        raise symbol.tape.refuse(f"{name} has no bounds here: write it with elementary functions")
    if rule is None:
        result = _wrapped(ufunc(*map(_plain, inputs)))
    elif method == "__call__":
        result = _each(rule, *inputs)
    elif method == "reduce":
        result = _reduce(_plus if name == "add" else rule, _plain(inputs[0]), options)
    else:
        options.pop("dtype", None)
        result = _wrapped(getattr(np.frompyfunc(rule, 2, 1), method)(*map(_plain, inputs), **options))
    if out is None or out[0] is None:
        return result
    out[0][...] = result
    return out[0]


def _reduce(rule: Callable[..., Any], array: Any, options: dict[str, Any]) -> Any:
    axis = options.get("axis", 0)
    initial = options.get("initial")
    axes = tuple(range(array.ndim)) if axis is None else tuple(np.atleast_1d(axis))
    moved = np.moveaxis(array, axes, range(len(axes)))
    layers = list(moved.reshape(-1, *moved.shape[len(axes) :]))
    if isinstance(initial, numbers.Real):
        layers.append(initial)
    result = reduce(lambda a, b: _each(rule, a, b), layers)
    return _wrapped(np.expand_dims(_plain(result), axes)) if options.get("keepdims") else _wrapped(result)


def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    for bound, rule in (
        (min if a_min is None else a_min, _maximum),
        (max if a_max is None else a_max, RULES["minimum"]),
    ):
        a = a if bound is None else _each(rule, a, bound)
    return a


def _where(condition: Any, a: Any, b: Any) -> Any:
    return _each(lambda c, a, b: _choose(_truth(c), a, b), condition, a, b)


def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = _where(condition, choice, default)
    return default


def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    x = _plain(x).view(SymbolArray)
    over = {"axis": axis, "keepdims": keepdims}
    if ord is not None and axis is None and x.ndim > 1:
        raise NotImplementedError("a matrix norm")
    if ord in (np.inf, -np.inf):
        return (np.maximum if ord > 0 else np.minimum).reduce(abs(x), **over)
    power = 2 if ord is None else ord
    return np.add.reduce(abs(x) ** power, **over) ** (1 / power)


_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.where: _where,
    np.select: _select,
    np.clip: _clip,
    np.linalg.norm: _norm,
    np.round: lambda a, decimals=0: _each(lambda one: round(one, decimals), a),
}


def _function(function: Any, args: tuple[Any, ...], options: dict[str, Any]) -> Any:
    if function in _FUNCTIONS:
        return _FUNCTIONS[function](*args, **options)
    boxed = (_plain(arg).view(SymbolArray) if isinstance(arg, Symbol) else arg for arg in args)
    return _wrapped(function._implementation(*boxed, **options))
