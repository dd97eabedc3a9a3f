"""Limits along the way, from bounds and from the constraint objects of `control.optimal` and SciPy.

Every limit becomes rows lower <= G [x; u] <= upper on the true states and inputs. Over K steps, a row that
involves the input holds at steps 0 to K - 1. A row on the state alone holds at steps 1 to K, because the
initial state is given.

`LimitReader` turns an argument into the `LimitRows` of one step, and `Limits` stacks those of all steps.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import control as ct
import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize
from scipy.optimize import LinearConstraint, NonlinearConstraint

from .._numerics.errors import ArgumentError
from .._numerics.linalg import Array
from . import arguments
from .bounds import read_bounds, sized_bounds, warn_of_scipy_layout
from .region import FEASIBLE, Region, polyhedron
from .varying import refuse_bare_function

# An input within this fraction of a bound, about 450 round-offs, is reported as on it. The value is a heuristic:
# a smaller one leaves saturated inputs just short of their bounds, and a larger one moves free inputs.
_ON_A_BOUND = 1e-13

# Given a function of [x; u] and its length: the matrix and the offset, or None if it is not affine.
Linearizer = Callable[[Callable[[Array], Any], int], tuple[Array, Array] | None]
Bounds: TypeAlias = "tuple[Any, Any] | Sequence[Any] | optimize.Bounds"
Constraint: TypeAlias = "LinearConstraint | NonlinearConstraint | tuple[type, Any, ArrayLike, ArrayLike]"
Constraints: TypeAlias = "Constraint | Sequence[Constraint]"


@dataclass(frozen=True, eq=False)
class LimitRows:
    """lower <= G [x; u] <= upper."""

    G: Array
    lower: Array
    upper: Array
    names: tuple[str, ...]  # of the argument that each row came from

    @classmethod
    def of(cls, G: Array, lower: Array, upper: Array, name: str) -> "LimitRows":
        """Check that each row can be met, and drop the rows that have no finite bound."""
        impossible = (lower > upper) | (lower == np.inf) | (upper == -np.inf)
        if impossible.any():
            raise ArgumentError(f"{name} cannot be met: every lower bound must be at most its upper bound")
        bounded = np.isfinite(lower) | np.isfinite(upper)
        argument = name.partition(" ")[0]  # without any "at step k"
        names = (argument,) * int(bounded.sum())
        return cls(G[bounded], lower[bounded], upper[bounded], names)

    @classmethod
    def joined(cls, parts: Sequence["LimitRows"], width: int) -> "LimitRows":
        """Return the rows of all the parts, of which there may be none. `width` is the length of [x; u]."""
        if len(parts) == 1:
            return parts[0]
        G = np.vstack([np.zeros((0, width)), *(part.G for part in parts)])
        lower = np.concatenate([[], *(part.lower for part in parts)])
        upper = np.concatenate([[], *(part.upper for part in parts)])
        names = tuple(name for part in parts for name in part.names)
        return cls(G, lower, upper, names)


@dataclass(frozen=True, eq=False)
class Limits:
    """The rows of each step, padded with free ones to a common number. Step k has those at index k % len."""

    G: Array  # (steps, rows, n + m)
    lower: Array
    upper: Array
    names: list[tuple[str, ...]]
    n: int

    @classmethod
    def of(cls, steps: Sequence[LimitRows], n: int, m: int) -> "Limits | None":
        """Stack the rows of each step. Return None if no step has any."""
        most_rows = max(len(rows.G) for rows in steps)
        if not most_rows:
            return None
        G = np.zeros((len(steps), most_rows, n + m))
        upper = np.full((len(steps), most_rows), np.inf)
        lower = -upper
        for k, rows in enumerate(steps):
            count = len(rows.G)
            G[k, :count] = rows.G
            lower[k, :count] = rows.lower
            upper[k, :count] = rows.upper
        return cls(G, lower, upper, [rows.names for rows in steps], n)

    @cached_property
    def on_input(self) -> Array:
        """Which rows involve the input, of shape (steps, rows)."""
        return np.count_nonzero(self.G[:, :, self.n :], axis=2) > 0

    @cached_property
    def on_state(self) -> Array:
        """Which rows involve the state, of shape (steps, rows)."""
        return np.count_nonzero(self.G[:, :, : self.n], axis=2) > 0

    @cached_property
    def box(self) -> tuple[Array, Array]:
        """The lower and upper bounds, of shape (steps, n + m), from the rows that involve one signal only."""
        single_signal = np.count_nonzero(self.G, axis=2) == 1
        is_bound = (self.G != 0) & single_signal[:, :, None]
        coefficient = np.where(is_bound, self.G, 1.0)
        # A negative coefficient exchanges the two ends.
        one_end = self.lower[:, :, None] / coefficient
        other_end = self.upper[:, :, None] / coefficient
        lower = np.where(is_bound, np.minimum(one_end, other_end), -np.inf)
        upper = np.where(is_bound, np.maximum(one_end, other_end), np.inf)
        return lower.max(axis=1), upper.min(axis=1)

    @cached_property
    def input_box(self) -> tuple[Array, Array]:
        return self.box[0][:, self.n :], self.box[1][:, self.n :]

    def clip(self, inputs: Array, step: int) -> Array:
        """Inputs, as columns, moved onto their bounds at this step."""
        lower, upper = self.input_box
        k = step % len(lower)
        return np.minimum(np.maximum(inputs, lower[k, :, None]), upper[k, :, None])

    def snap_inputs(self, inputs: Array, steps: Array) -> Array:
        """Return inputs of shape (..., steps, m), with any that is beyond a bound or within round-off of it on it."""
        lower, upper = (side[steps % len(side)] for side in self.input_box)
        inputs = np.where(inputs <= lower + _ON_A_BOUND * np.abs(lower), lower, inputs)
        return np.where(inputs >= upper - _ON_A_BOUND * np.abs(upper), upper, inputs)

    def clip_states(self, states: Array, steps: Array) -> Array:
        """Return states of shape (..., steps, n), with any that round-off has carried past a bound on it."""
        lower, upper = (side[steps % len(side), : self.n] for side in self.box)
        return np.minimum(np.maximum(states, lower), upper)

    def broken(self, states: Array, inputs: Array) -> dict[str, tuple[int, float]]:
        """Return, for each argument that a run from step 0 violates, the first such step and the largest excess.

        `states` has shape (K + 1, n) and `inputs` (K, m). The tolerance of a row is `FEASIBLE` times the size
        of its terms, with each signal at its largest over the run.
        """
        index = np.arange(len(inputs) + 1) % len(self.G)
        G = self.G[index]
        padded_inputs = np.vstack([inputs, np.zeros(inputs.shape[1])])
        signals = np.hstack([states, padded_inputs])[:, :, None]
        values = (G @ signals)[:, :, 0]
        sizes = np.abs(G) @ np.abs(signals).max(axis=0)
        excess = np.maximum(values - self.upper[index], self.lower[index] - values)
        # The initial state is not limited, and the final step has no input.
        excess[0, ~self.on_input[0]] = 0
        excess[-1, self.on_input[index[-1]]] = 0

        violations: dict[str, tuple[int, float]] = {}
        for k, row in np.argwhere(excess > FEASIBLE * sizes[:, :, 0]):
            name = self.names[index[k]][row]
            first_step, largest = violations.get(name, (int(k), 0.0))
            violations[name] = (first_step, max(largest, float(excess[k, row])))
        return violations


@dataclass(frozen=True)
class LimitReader:
    """Reads limits for a plant of `n` states, with `integrators` more after them, and `m` inputs."""

    n: int
    integrators: int
    m: int
    linearize: Linearizer

    @property
    def width(self) -> int:
        return self.n + self.integrators + self.m

    def bounds(self, value: Any, name: str, reference: Array | None = None) -> LimitRows:
        """Read `input_limits` or `state_limits`. `reference` is that of the same signals, with the step first.

        State limits apply to the integrators only if they have entries for them.
        """
        lower, upper = read_bounds(value, name)
        all_states = self.n + self.integrators
        identity = np.eye(self.width)
        if name == "input_limits":
            G = identity[all_states:]
        elif all_states in (arguments.length(lower), arguments.length(upper)):
            G = identity[:all_states]
        else:
            G = identity[: self.n]
        lower, upper = sized_bounds(lower, upper, len(G), name)
        warn_of_scipy_layout(value, name, lower, upper, reference)
        return LimitRows.of(G, lower, upper, name)

    def __call__(self, value: Any, name: str) -> LimitRows:
        """Read one constraint, a list of them, or None."""
        if value is None:
            members: list[Any] = []
        elif isinstance(value, list | tuple) and not _is_constraint_tuple(value):
            members = list(value)
        else:
            members = [value]
        return LimitRows.joined([self._constraint(member, name) for member in members], self.width)

    def terminal(self, value: Any) -> Region:
        """Read `terminal_constraints` as a region of final states."""
        rows = self(value, "terminal_constraints")
        n = self.n + self.integrators
        if rows.G[:, n:].any():
            raise ArgumentError(
                "terminal_constraints involves the input, and there is none at the final step. Constrain the "
                "state alone, and pass limits on the input as constraints= or input_limits="
            )
        return polyhedron(rows.G[:, :n], rows.lower, rows.upper)

    def _constraint(self, member: Any, name: str) -> LimitRows:
        """Read one constraint, lower <= G [x; u] + offset <= upper, given by a matrix or by a function.

        If G has no columns for the integrators, it gets zeros there.
        """
        _, mapping, stated_lower, stated_upper = _as_constraint_tuple(member, name)
        offset: Array | int = 0
        if callable(mapping):
            G, offset = self._affine(mapping, name)
        else:
            G = arguments.rows(mapping, name)
        if self.integrators and G.shape[1] == self.n + self.m:
            G = np.insert(G, [self.n] * self.integrators, 0, axis=1)
        if G.shape[1] != self.width:
            raise ct.ControlDimension(
                f"{name} must have {self.n + self.m} columns, for the states and then the inputs, not {G.shape[1]}"
            )
        lower, upper = read_bounds((stated_lower, stated_upper), f"the bounds of {name}")
        lower = arguments.sized(np.squeeze(lower), len(G), f"a bound of {name}")
        upper = arguments.sized(np.squeeze(upper), len(G), f"a bound of {name}")
        return LimitRows.of(G, lower - offset, upper - offset, name)

    def _affine(self, function: Callable[..., Any], name: str) -> tuple[Array, Array]:
        """Return the matrix and the offset of a linear function: f(x, u), as control.optimal calls it, or f(x).

        The state is tried without the integrators first, and then with them.
        """
        state_counts = [self.n, self.n + self.integrators] if self.integrators else [self.n]
        for n in state_counts:
            affine_map = self._of_two_arguments(function, n)
            if affine_map is None:
                affine_map = self._of_one_argument(function, name, n)
            if affine_map is not None:
                return affine_map
        raise ArgumentError(
            f"{name} holds a function that is not linear, or cannot be called as f(x, u) or f(x) with this plant's "
            "states and inputs. Only linear constraints are taken: use a polytope inside the set, or control.optimal"
        )

    def _of_two_arguments(self, function: Callable[..., Any], n: int) -> tuple[Array, Array] | None:
        return self.linearize(lambda z: function(z[:n], z[n:]), n + self.m)

    def _of_one_argument(self, function: Callable[..., Any], name: str, n: int) -> tuple[Array, Array] | None:
        """The one argument may be the state, or [x; u] as for `LinearConstraint`. It must not matter which."""
        of_state = self.linearize(lambda z: function(z[:n]), n + self.m)
        of_both = None if name == "terminal_constraints" else self.linearize(function, n + self.m)
        if of_state and of_both and not all(map(np.array_equal, of_state, of_both)):
            raise ArgumentError(
                f"{name} holds a function of one argument, which could be the state or [x; u], and the two give "
                "different limits. Write it as f(x, u)"
            )
        return of_both if of_state is None else of_state


def _is_constraint_tuple(value: Any) -> bool:
    """Whether this is one constraint of `control.optimal`: (type, matrix or function, lower, upper)."""
    return isinstance(value, tuple) and len(value) == 4 and isinstance(value[0], type)


def _as_constraint_tuple(member: Any, name: str) -> tuple[Any, ...]:
    """Return a constraint in the form of `control.optimal`, or raise if it is not a constraint."""
    if isinstance(member, LinearConstraint):
        return LinearConstraint, member.A, member.lb, member.ub
    if isinstance(member, NonlinearConstraint):
        return NonlinearConstraint, member.fun, member.lb, member.ub
    if name == "constraints":
        refuse_bare_function(member, name)
    if not _is_constraint_tuple(member):
        raise ArgumentError(
            f"{name} must hold constraints from control.optimal, such as input_range_constraint, or "
            f"scipy.optimize.LinearConstraint on [x; u], not {type(member).__name__}"
        )
    return member
