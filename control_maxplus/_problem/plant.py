"""A plant as people pass it: a system, a pair of matrices, or either by step."""

from dataclasses import dataclass
from typing import Any, TypeAlias

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from .._numerics.errors import ArgumentError
from .._numerics.linalg import Array
from . import arguments
from .problem import Signals
from .varying import Series, Varying

Matrix: TypeAlias = "ArrayLike | Varying"
System: TypeAlias = "ct.StateSpace | tuple[Matrix, Matrix] | list[Matrix] | Varying"
Plant = tuple[Array, Array, Signals | None]
_SAME_DT = 1e-9  # relative: sampling times that were computed in two ways


def is_pair(value: Any) -> bool:
    """Whether this is (A, B), as opposed to a 2 x 2 matrix typed as two rows."""
    if not isinstance(value, tuple | list) or len(value) != 2:
        return False
    return not all(np.iterable(row) and len(row) == 2 and not np.iterable(row[0]) for row in value)  # type: ignore[index, arg-type]


def is_system(value: Any) -> bool:
    """Whether the first argument of a design call is the whole plant, and not A alone."""
    if isinstance(value, Varying):
        value = (
            Series("sys", None, False, value.values, _as_it_is).take(0, 1)
            if callable(value.values)
            else value.values
        )
        value = value[0]
    return isinstance(value, ct.InputOutputSystem) or is_pair(value)


def _as_it_is(value: Any, name: str) -> Any:
    return value


def read_system(sys: Any, name: str = "sys") -> Plant:
    """One constant plant."""
    signals = None
    if isinstance(sys, ct.StateSpace):
        if sys.isctime(strict=True):
            raise ArgumentError(
                f"{name} is a continuous-time system; discretise it first with sys.sample(dt)"
            )
        kinds = (
            ("x", sys.state_index, sys.nstates),
            ("u", sys.input_index, sys.ninputs),
            ("y", sys.output_index, sys.noutputs),
        )
        labels = [_labels(*kind) for kind in kinds]
        signals = Signals(np.array(sys.C, float), np.array(sys.D, float), sys.dt or True, *labels)
        sys = sys.A, sys.B
    elif isinstance(sys, ct.TransferFunction):
        also = ", and discretise it with sys.sample(dt)" if sys.isctime(strict=True) else ""
        raise ArgumentError(
            f"{name} is a transfer function and has no states; convert it with control.ss(sys){also}"
        )
    elif not isinstance(sys, tuple | list) or len(sys) != 2:
        raise ArgumentError(
            f"{name} must be a discrete-time StateSpace or a pair (A, B), not {type(sys).__name__}; "
            "build one with control.ss, or with control.linearize from a nonlinear system"
        )
    of = "" if name == "sys" else f" of {name}"
    A = state_matrix(sys[0], f"A{of}")
    return A, input_matrix(sys[1], f"B{of}", len(A)), signals


def _labels(prefix: str, index: dict[str, int], count: int) -> list[str]:
    """python-control keeps only the last of a repeated label, so the others go by their number."""
    if len(index) == count:
        return list(index)
    named = {position: label for label, position in index.items()}
    return [named.get(i, f"{prefix}[{i}]") for i in range(count)]


def state_matrix(value: Any, name: str, n: int | None = None) -> Array:
    A = arguments.matrix(value, name)
    if A.size == 1:
        A = A.reshape(1, 1)
    if A.ndim != 2 or A.shape[0] != A.shape[1] or A.size == 0 or n not in (None, len(A)):
        size = "at least one state" if n is None else f"{n} states"
        raise ct.ControlDimension(f"{name} must be a square matrix of {size}, not of shape {A.shape}")
    return A


def input_matrix(value: Any, name: str, n: int, m: int | None = None) -> Array:
    B = arguments.matrix(value, name)
    if B.ndim < 2:
        B = B.reshape((1, -1) if n == 1 else (-1, 1))
    if len(B) != n or B.size == 0 or m not in (None, B.shape[1]):
        raise ct.ControlDimension(
            f"{name} must have {n} rows, as A has, and a column for each input, not shape {B.shape}"
        )
    return B


def cross_weight(value: Any, name: str, shape: tuple[int, int]) -> Array:
    if value is None:
        return np.zeros(shape)
    N = arguments.matrix(value, name)
    if N.ndim == 0 and (N == 0 or shape[0] == shape[1]):
        return N * np.eye(*shape)
    if N.ndim == 1 and 1 in shape and N.size == max(shape):
        return N.reshape(shape)
    if N.shape != shape:
        raise ct.ControlDimension(f"{name} must have shape {shape}, states by inputs, not {N.shape}")
    return N


@dataclass(frozen=True, eq=False)
class LikeTheFirst:
    """Reads the plant of a later step, which must have the shapes and the sampling time of the first."""

    first: Plant

    def __call__(self, sys: Any, name: str) -> Plant:
        plant = read_system(sys, name)
        (_, B, signals), (_, first_B, first_signals) = plant, self.first
        shapes = [
            (one.shape, None if of is None else len(of.C))
            for one, of in ((B, signals), (first_B, first_signals))
        ]
        if shapes[0] != shapes[1]:
            raise ct.ControlDimension(f"{name} must have as many states, inputs and outputs as at step 0")
        if (
            signals is not None
            and first_signals is not None
            and not np.isclose(signals.dt, first_signals.dt, _SAME_DT, 0)
        ):
            raise ArgumentError(
                f"{name} has the sampling time {signals.dt}, and at step 0 it is {first_signals.dt}; "
                "sample every step alike"
            )
        return plant
