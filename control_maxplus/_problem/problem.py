"""What the user typed, as one checked and immutable problem.

Inside the package every problem is a maximisation,

    sup  sum (x'Phi x / 2 + x'N w - w'R w / 2) + payoff(x_K),

and `Convention` is the one place that knows how a cost maps onto it.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import control as ct
import numpy as np

from .._numerics.errors import ArgumentError
from .._numerics.linalg import Array, positive, semidefinite_root, spectral_radius, squared_norm
from . import arguments


@dataclass(frozen=True)
class Convention:
    """How the user's numbers and words relate to the maximisation."""

    sign: float  # the user's S, Phi, N and terminal matrix are `sign` times ours
    scale: float  # the user's values are `scale` times ours
    state_weight: str
    terminal: str
    value: str


PAYOFF = Convention(1.0, 1.0, "Phi", "payoff", "value")
COST = Convention(-1.0, -2.0, "Q", "terminal_cost", "cost")


@dataclass(frozen=True, eq=False)
class Signals:
    """All that a `StateSpace` has beside A and B. The system itself does not pickle."""

    C: Array
    D: Array
    dt: Any
    states: list[str]
    inputs: list[str]
    outputs: list[str]

    @property
    def period(self) -> float:
        return float(self.dt)


@dataclass(frozen=True, eq=False)
class Problem:
    A: Array
    B: Array
    Phi: Array
    N: Array
    R: Array
    convention: Convention = PAYOFF
    plant: Signals | None = None  # None for a bare pair (A, B)
    integrators: int = 0  # how many of the last states are those of integral action

    @property
    def n(self) -> int:
        return len(self.A)

    @property
    def m(self) -> int:
        return self.B.shape[1]

    def same_as(self, other: "Problem") -> bool:
        matrices = ("A", "B", "Phi", "N", "R")
        equal = all(np.array_equal(getattr(self, name), getattr(other, name)) for name in matrices)
        return equal and self.convention == other.convention

    @cached_property
    def cost_root(self) -> Array | None:
        """J, where the running payoff is -|J [w; x]|^2 / 2. None if it can be positive."""
        return semidefinite_root(np.block([[self.R, -self.N.T], [-self.N, -self.Phi]]))

    @property
    def concave(self) -> bool:
        return self.cost_root is not None

    @cached_property
    def signals(self) -> Signals:
        """The plant's signals, with the integrators among the states."""
        n, extra = self.n - self.integrators, self.integrators
        plant = self.plant or Signals(
            np.eye(n), np.zeros((n, self.m)), True, _labels("x", n), _labels("u", self.m), _labels("y", n)
        )
        C = np.hstack([plant.C, np.zeros((len(plant.C), extra))])
        return replace(plant, C=C, states=plant.states + _labels("integral", extra))

    @cached_property
    def weights(self) -> Array:
        """The size that each diagonal entry of a Riccati matrix can be expected to have.

        It follows a change of units as such an entry does, so it gives shifts and tolerances
        their scale: how much Phi sees of the state, or else how dear the state is to move.
        """
        A = self.A / max(1.0, spectral_radius(self.A))
        own = np.abs(self.Phi.diagonal())
        for i in np.flatnonzero((own == 0) & self.Phi.any(axis=0)):
            own[i] = (self.Phi[i] ** 2 / positive(own)).max()
        seen = _gramian_diagonal(A.T, np.diag(np.sqrt(own)))
        if seen.all():
            return seen
        price = positive(np.abs(self.R.diagonal()) + seen @ self.B**2)
        return np.where(seen > 0, seen, 1 / positive(_gramian_diagonal(A, self.B / np.sqrt(price))))


def _gramian_diagonal(A: Array, B: Array) -> Array:
    """Each state's entry in the reachability Gramian, over the first steps that reach it."""
    total, block = squared_norm(B.T), B
    for _ in range(len(A) - 1):
        block = A @ block
        step = squared_norm(block.T)
        if not step[total == 0].any():
            break
        total = total + step
    return total


def _labels(prefix: str, count: int) -> list[str]:
    return [f"{prefix}[{i}]" for i in range(count)]


def is_pair(value: Any) -> bool:
    """Whether this is (A, B), as opposed to a 2 x 2 matrix typed as two rows."""
    if not isinstance(value, tuple | list) or len(value) != 2:
        return False
    return not all(np.iterable(row) and len(row) == 2 and not np.iterable(row[0]) for row in value)  # type: ignore[index, arg-type]


def _read_plant(sys: Any) -> tuple[Array, Array, Signals | None]:
    signals = None
    if isinstance(sys, ct.StateSpace):
        if sys.isctime(strict=True):
            raise ArgumentError("sys is a continuous-time system; discretise it first with sys.sample(dt)")
        labels = list(sys.state_labels), list(sys.input_labels), list(sys.output_labels)
        signals = Signals(np.array(sys.C, float), np.array(sys.D, float), sys.dt or True, *labels)
        sys = sys.A, sys.B
    elif isinstance(sys, ct.TransferFunction):
        also = ", and discretise it with sys.sample(dt)" if sys.isctime(strict=True) else ""
        raise ArgumentError(
            f"sys is a transfer function and has no states; convert it with control.ss(sys){also}"
        )
    elif not isinstance(sys, tuple | list) or len(sys) != 2:
        raise ArgumentError(
            f"sys must be a discrete-time StateSpace or a pair (A, B), not {type(sys).__name__}; "
            "build one with control.ss, or with control.linearize from a nonlinear system"
        )
    A, B = arguments.real_array(sys[0], "A"), arguments.real_array(sys[1], "B")
    if A.size == 1:
        A = A.reshape(1, 1)
    if A.ndim != 2 or A.shape[0] != A.shape[1] or A.size == 0:
        raise ct.ControlDimension(f"A must be a square matrix of at least one state, not of shape {A.shape}")
    if B.ndim < 2:
        B = B.reshape((1, -1) if len(A) == 1 else (-1, 1))
    if B.ndim != 2 or len(B) != len(A) or B.size == 0:
        raise ct.ControlDimension(
            f"B must have {len(A)} rows, as A has, and a column for each input, not shape {B.shape}"
        )
    return A, B, signals


def payoff_problem(sys: Any, Phi: Any, gamma: Any) -> Problem:
    """The paper's problem."""
    A, B, signals = _read_plant(sys)
    Phi, gamma = arguments.weight(Phi, "Phi", len(A)), arguments.positive_number(gamma, "gamma")
    if not 1e-150 < gamma < 1e150:
        raise ArgumentError(f"gamma = {gamma:g} cannot be squared in floating point; rescale the inputs")
    return Problem(A, B, Phi, np.zeros(B.shape), gamma**2 * np.eye(B.shape[1]), PAYOFF, signals)


def cost_problem(args: tuple[Any, ...], N: Any, integral_action: Any) -> Problem:
    """dlqr's problem, from the positional arguments of either of its call forms."""
    if args and not (isinstance(args[0], ct.InputOutputSystem) or is_pair(args[0])):
        args = (args[:2], *args[2:])
    if len(args) not in (3, 4) or (len(args) == 4 and N is not None):
        raise ArgumentError("expected the arguments (sys, Q, R[, N]) or (A, B, Q, R[, N])")
    A, B, signals = _read_plant(args[0])
    extra = 0
    if integral_action is not None:
        C = arguments.rows(integral_action, "integral_action", len(A))
        extra = len(C)
        A = np.block([[A, np.zeros((len(A), extra))], [C, np.eye(extra)]])
        B = np.vstack([B, np.zeros((extra, B.shape[1]))])
    Q, R = arguments.weight(args[1], "Q", len(A)), arguments.weight(args[2], "R", B.shape[1])
    N = _cross_weight(args[3] if len(args) == 4 else N, B.shape)
    return Problem(A, B, COST.sign * Q, COST.sign * N, R, COST, signals, extra)


def _cross_weight(N: Any, shape: tuple[int, ...]) -> Array:
    if N is None:
        return np.zeros(shape)
    N = arguments.real_array(N, "N")
    if N.ndim == 0 and (N == 0 or shape[0] == shape[1]):
        return N * np.eye(shape[0], shape[1])
    if N.ndim == 1 and 1 in shape and N.size == max(shape):
        return N.reshape(shape)
    if N.shape != shape:
        raise ct.ControlDimension(f"N must have shape {shape}, states by inputs, not {N.shape}")
    return N
