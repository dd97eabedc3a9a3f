"""Single arguments as people type them, turned into checked copies."""

import math
import numbers
from typing import Any

import control as ct
import numpy as np

from .._numerics.errors import ArgumentError
from .._numerics.linalg import EPS, Array, cholesky, symmetric

MAX_NUMBERS = 10**8  # in one array that the package makes: 800 MB
_MAX_STEPS = 10**308  # so that a count of steps is also a float
_MAX_BATCH = 2**31  # numbers in one argument: 17 GB
# How far from symmetric a weight may be, relative to its entries: a hundred round-offs of single
# precision, or what a chain of double-precision products leaves.
_SINGLE_ASYMMETRY = 1e-5
_DOUBLE_ASYMMETRY = 1e-9


def real_array(value: Any, name: str, *, infinite: bool = False, copy: bool = True) -> Array:
    """A float array of the value, free of NaN and, unless allowed, of infinities."""
    if type(value) is np.ndarray and value.dtype == float and value.size <= _MAX_BATCH:
        array = value.copy() if copy else value
    else:
        array = _converted(value, name, copy)
    if np.count_nonzero(np.isfinite(array)) < array.size and (not infinite or np.isnan(array).any()):
        raise ArgumentError(f"{name} holds NaN{'' if infinite else ' or inf'}; check how it was computed")
    return array


def _converted(value: Any, name: str, copy: bool) -> Array:
    sparse = hasattr(value, "toarray")
    size = math.prod(value.shape) if sparse or isinstance(value, np.ndarray) else 0
    if size > (MAX_NUMBERS if sparse else _MAX_BATCH):
        raise _too_large(value, name)
    if _is_masked(value):
        raise ArgumentError(f"{name} has masked entries; fill them in, or leave them out")
    try:
        array = np.asarray(value.toarray() if sparse else value)
        if array.dtype.kind == "c" and not array.imag.any():
            array = array.real
        if value is None or array.dtype.kind not in "biufO":
            raise TypeError
        return array.astype(float, copy=copy)
    except OverflowError:
        raise ArgumentError(f"{name} holds a number beyond floating point; rescale it") from None
    except MemoryError:
        raise _too_large(value, name) from None
    except (TypeError, ValueError):
        raise ArgumentError(
            f"{name} must be a real number or a rectangular array of them, not {_abridged(value)}"
        ) from None


def _is_masked(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(_is_masked(item) for item in value if not isinstance(item, float | int))
    return hasattr(value, "mask") and np.ma.is_masked(value)


def _too_large(value: Any, name: str) -> ArgumentError:
    shape = f", of shape {value.shape}," if hasattr(value, "shape") else ""
    return ArgumentError(
        f"{name}{shape} is too large to hold as a dense array; reduce the model, or pass a batch in parts"
    )


def _abridged(value: Any) -> str:
    if isinstance(value, int) and value.bit_length() > 200:
        return "an integer of over 60 digits"
    text = " ".join(repr(value).split())
    return text if len(text) < 60 else f"{text[:57]}..."


def number(value: Any, name: str) -> float:
    array = real_array(value, name)
    if array.size != 1:
        raise ArgumentError(f"{name} must be one number, not an array of shape {array.shape}")
    return array.item()


def positive_number(value: Any, name: str) -> float:
    result = number(value, name)
    if result <= 0:
        raise ArgumentError(f"{name} must be positive, not {result:g}")
    return result


def vector(value: Any, name: str, *, infinite: bool = False) -> Array:
    """A scalar (kept 0-d, to stand for every entry) or a flat vector."""
    array = real_array(value, name, infinite=infinite)
    if array.size == 0 or array.size != max(array.shape, default=1):
        raise ct.ControlDimension(f"{name} must be a number or a vector, not of shape {array.shape}")
    return array.ravel() if array.ndim else array


def sized(entries: Array, n: int, name: str) -> Array:
    """What `vector` returned, at length n."""
    if entries.ndim and len(entries) != n:
        raise ct.ControlDimension(f"{name} has {len(entries)} entries, where {n} are expected")
    return entries if entries.ndim else np.full(n, entries)


def rows(value: Any, name: str, columns: int | None = None) -> Array:
    """A matrix, of which a flat vector is one row."""
    array = np.atleast_2d(real_array(value, name))
    if array.ndim > 2 or array.size == 0 or columns not in (None, array.shape[1]):
        expected = "" if columns is None else f" with {columns} columns, one for each state"
        raise ct.ControlDimension(f"{name} must be a matrix{expected}, not of shape {array.shape}")
    return array


def matrix(value: Any, name: str) -> Array:
    """A matrix, a vector or a scalar: anything but a stack."""
    array = real_array(value, name)
    if array.ndim > 2 and array.size > 1:
        raise ct.ControlDimension(
            f"{name} has shape {array.shape}, and must be one matrix. If it changes with the step, pass "
            f"Varying({name}); for many separate designs, use dlqr_sweep"
        )
    return array


def weight(value: Any, name: str, n: int | None = None) -> Array:
    """A symmetric matrix. A scalar is that multiple of I, or stays 0-d where n is not known yet."""
    array = matrix(value, name)
    if array.size == 1 and (array.ndim < 2 or n == 1):
        return array.reshape(()) if n is None else array.item() * np.eye(n)
    size = len(array) if n is None else n
    if array.shape != (size, size) or size == 0:
        hint = f"; for a diagonal matrix pass np.diag({name})" if array.ndim == 1 else ""
        raise ct.ControlDimension(
            f"{name} must be a scalar or a {size} x {size} matrix, not of shape {array.shape}{hint}"
        )
    if not np.count_nonzero(array != array.T):
        return array
    precision = _SINGLE_ASYMMETRY if getattr(value, "dtype", None) == np.float32 else _DOUBLE_ASYMMETRY
    root, entries = np.sqrt(np.abs(array.diagonal())), np.abs(array)
    allowed = precision * np.maximum(np.outer(root, root), entries) + 4 * EPS * entries.max()
    if (np.abs(array - array.T) > allowed).any():
        raise ArgumentError(f"{name} must be symmetric; ({name} + {name}.T) / 2 has the same quadratic form")
    return symmetric(array)


def whole_number(value: Any, name: str, *, infinite: bool = False) -> Any:
    """An int from 0 up, or `math.inf` where that is allowed."""
    if type(value) is int and 0 <= value < _MAX_STEPS:
        return value
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        if infinite and value == math.inf:
            return math.inf
        if 0 <= value < _MAX_STEPS and value == math.floor(value):  # type: ignore[operator]
            return int(math.floor(value))
    also = ", or math.inf" if infinite else ""
    raise ArgumentError(
        f"{name} must be a whole number of steps from 0 up to 1e308{also}, not {_abridged(value)}"
    )


def basis(space: Any, M: Any, n: int | None) -> tuple[int, Array | None]:
    """The space's number, and M if one was given."""
    if isinstance(space, bool) or not isinstance(space, numbers.Real) or space not in (1, 2, 3):
        raise ArgumentError(
            f"space must be 1 (convex payoffs), 2 (semiconvex) or 3 (any), not {_abridged(space)}"
        )
    if M is not None:
        M = weight(M, "M", n)
        if cholesky(np.atleast_2d(M)) is None:
            raise ArgumentError("M must be positive definite; try a positive number, or M=None")
    return (1, 2, 3).index(space) + 1, M


def states(value: Any, n: int | None, name: str = "x") -> tuple[Array, tuple[int, ...]]:
    """States as the columns of a matrix that must not be written to, and the shape of the batch."""
    array = real_array(value, name, copy=False)
    if array.ndim == 0 or (n == 1 and array.ndim == 1 and len(array) != 1):
        array = array[None]
    if len(array) == 0 or n not in (None, len(array)):
        hint = f"; try {name}.T" if array.ndim == 2 and array.shape[1] == n else ""
        raise ct.ControlDimension(
            f"{name} must hold the {n or 'n'} states along its first axis, not have shape {array.shape}{hint}"
        )
    return array.reshape(len(array), array.size // len(array)), array.shape[1:]


def state(value: Any, n: int, name: str) -> Array:
    """One state."""
    columns, shape = states(value, n, name)
    if columns.shape[1] != 1:
        raise ct.ControlDimension(f"{name} must be one state of {n} entries, not a batch of shape {shape}")
    return columns[:, 0]


def effort(value: Any) -> float:
    result = value if isinstance(value, float) else number(value, "effort")
    if not 0.1 <= result <= 1000:
        raise ArgumentError(f"effort must be from 0.1 to 1000, not {result:g}; the default is 1")
    return result


def shaped(values: Array, shape: tuple[int, ...]) -> Any:
    """One value for each state of a batch: a float for a single state."""
    return values.reshape(shape) if shape else float(values[0])


def show(state: Array) -> str:
    """A state for an error message."""
    return np.array2string(np.ravel(state), precision=6, separator=", ", threshold=20)


def length(entries: Array) -> int | None:
    """The length of what `vector` returned, or None for a scalar."""
    return len(entries) if entries.ndim else None


def brief(value: Any, digits: int = 6) -> str:
    """An array for a repr: its entries if they are few, or else its shape."""
    array = np.asarray(value)
    if array.size > 9:
        return f"<{' x '.join(map(str, array.shape))}>"
    return " ".join(
        np.array2string(array, separator=", ", formatter={"float": f"{{:.{digits}g}}".format}).split()
    )
