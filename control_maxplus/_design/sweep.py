"""Many infinite-horizon designs in one call."""

import math
from typing import Any

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from .._numerics.errors import ArgumentError, warnings_prefixed
from .._numerics.linalg import Array, chunks
from .._numerics.progress import Progress
from .._problem import arguments, plant
from .._riccati.stacked import designs
from .synthesis import maxplus_dlqr

_STACK = 2**16  # numbers in one stack of matrices, so that it stays in the cache
_MAX_STACKED_STATES = 16  # for more, a single design is no slower


def dlqr_sweep(
    A: ArrayLike, B: ArrayLike, Q: ArrayLike, R: ArrayLike, N: ArrayLike | None = None
) -> tuple[Array, Array, Array]:
    """`K, S, E` of many infinite-horizon designs, as `control.dlqr` would give for each.

    The last two axes of each argument are its matrix. Those before them broadcast, as in `numpy.linalg`.
    Each design is checked as a single one is.

    Parameters
    ----------
    A, B : array_like
        Discrete-time plants, of shapes (..., n, n) and (..., n, m).
    Q, R : array_like
        Symmetric weights. A scalar, or a stack of shape (..., 1, 1), gives multiples of the identity.
    N : array_like, optional
        Cross weights, of shape (..., n, m).

    Returns
    -------
    K, S, E : ndarray
        Of shapes (..., m, n), (..., n, n) and (..., n).

    Raises
    ------
    ConvergenceError, UnboundedError
        As from `maxplus_dlqr`, with the index of the design.

    Examples
    --------
    >>> import numpy as np, control_maxplus as cm
    >>> prices = np.reshape([0.1, 1, 10], (3, 1, 1))
    >>> cm.dlqr_sweep(1, 1, 1, prices)[0].ravel().round(4)
    array([0.9161, 0.618 , 0.2702])
    """
    matrices = [_stack(A, "A", plant.state_matrix)]
    n = matrices[0].shape[-1]
    matrices.append(_stack(B, "B", plant.input_matrix, n))
    m = matrices[1].shape[-1]
    matrices += [
        _weights(Q, "Q", n),
        _weights(R, "R", m),
        _stack(0 if N is None else N, "N", plant.cross_weight, (n, m)),
    ]
    try:
        shape = np.broadcast_shapes(*(X.shape[:-2] for X in matrices))
    except ValueError:
        shapes = ", ".join(f"{name} {X.shape[:-2]}" for name, X in zip("ABQRN", matrices, strict=True))
        raise ct.ControlDimension(f"the leading axes do not broadcast: {shapes}") from None
    count = math.prod(shape)
    if count * n * (n + m) > arguments.MAX_NUMBERS:
        raise ArgumentError(
            f"{count:,} designs exceed the limit of {arguments.MAX_NUMBERS:,} numbers; sweep them in parts"
        )

    stacks = [np.broadcast_to(X, (*(shape or (1,)), *X.shape[-2:])) for X in matrices]
    K, S, E = np.empty((count, m, n)), np.empty((count, n, n)), np.empty((count, n), complex)
    with Progress(count, "design", True) as bar:
        for block in chunks(count, max(1, _STACK // n**2)):
            index = np.unravel_index(np.arange(block.start, block.stop), shape or (1,))
            own, passed = [X[index] for X in stacks], np.zeros(len(index[0]), bool)
            if n <= _MAX_STACKED_STATES:
                K[block], S[block], E[block], passed = designs(*own)
            for i in np.flatnonzero(~passed):
                where = tuple(int(axis[i]) for axis in index)[: len(shape)]
                K[block.start + i], S[block.start + i], E[block.start + i] = _single(
                    [X[i] for X in own], where
                )
            bar.advance(len(passed))
    return K.reshape(*shape, m, n), S.reshape(*shape, n, n), E.reshape(*shape, n)


def _single(matrices: list[Array], index: tuple[int, ...]) -> tuple[Array, ...]:
    where = f"the design at index {index}: "
    try:
        with warnings_prefixed(where):
            return tuple(maxplus_dlqr(*matrices))
    except ValueError as error:
        raise type(error)(f"{where}{error}") from None


def _array(value: Any, name: str) -> Array:
    """Return the argument as an array. An entry that is not finite is named by the index of its design."""
    try:
        return arguments.real_array(value, name, copy=False)
    except ArgumentError as error:
        if (
            isinstance(value, np.ndarray)
            and value.dtype.kind == "f"
            and value.ndim > 2
            and "NaN" in str(error)
        ):
            index = tuple(np.argwhere(~np.isfinite(value))[0, :-2].tolist())
            raise ArgumentError(
                f"{name} holds NaN or inf at index {index}; check how it was computed"
            ) from None
        raise


def _stack(value: Any, name: str, read: Any, *size: Any) -> Array:
    array = _array(value, name)
    if array.ndim <= 2:
        return read(array, name, *size)
    read(np.zeros(array.shape[-2:]), name, *size)
    return array


def _weights(value: Any, name: str, n: int) -> Array:
    if _array(value, name).shape[-2:] == (1, 1):
        return _stack(value, name, arguments.weight, 1) * np.eye(n)
    array = _stack(value, name, arguments.weight, n)
    uneven = np.argwhere((array != array.mT).any(axis=(-2, -1))) if array.ndim > 2 else ()
    array = array.copy() if len(uneven) else array
    for index in map(tuple, np.array(uneven).tolist()):
        array[index] = arguments.weight(np.asarray(value)[index], f"{name} at index {index}", n)
    return array
