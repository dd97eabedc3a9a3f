"""Limits along the way, from bounds and from the constraint objects of `control.optimal` and SciPy."""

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

_ON_A_BOUND = 1e-13  # relative: a few hundred round-offs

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
        if ((lower > upper) | (lower == np.inf) | (upper == -np.inf)).any():
            raise ArgumentError(f"{name} cannot be met: every lower bound must be at most its upper bound")
        used = np.isfinite(lower) | np.isfinite(upper)
        return cls(G[used], lower[used], upper[used], (name.partition(" ")[0],) * int(used.sum()))

    @classmethod
    def joined(cls, parts: Sequence["LimitRows"], width: int) -> "LimitRows":
        if len(parts) == 1:
            return parts[0]
        return cls(
            np.vstack([np.zeros((0, width)), *(part.G for part in parts)]),
            np.concatenate([[], *(part.lower for part in parts)]),
            np.concatenate([[], *(part.upper for part in parts)]),
            tuple(name for part in parts for name in part.names),
        )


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
        width = max(len(rows.G) for rows in steps)
        if not width:
            return None
        G, bound = np.zeros((len(steps), width, n + m)), np.full((len(steps), width), np.inf)
        lower, upper = -bound, bound
        for k, rows in enumerate(steps):
            count = len(rows.G)
            G[k, :count], lower[k, :count], upper[k, :count] = rows.G, rows.lower, rows.upper
        return cls(G, lower, upper, [rows.names for rows in steps], n)

    @cached_property
    def on_input(self) -> Array:
        """The rows that hold at steps 0 to K - 1. The others hold at steps 1 to K."""
        return np.count_nonzero(self.G[:, :, self.n :], axis=2) > 0

    @cached_property
    def on_state(self) -> Array:
        return np.count_nonzero(self.G[:, :, : self.n], axis=2) > 0

    @cached_property
    def box(self) -> tuple[Array, Array]:
        """The bounds on single states and inputs, each of shape (steps, n + m)."""
        alone = (self.G != 0) & (np.count_nonzero(self.G, axis=2) == 1)[:, :, None]
        factor = np.where(alone, self.G, 1.0)
        ends = self.lower[:, :, None] / factor, self.upper[:, :, None] / factor
        lower, upper = np.where(alone, np.minimum(*ends), -np.inf), np.where(alone, np.maximum(*ends), np.inf)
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
        """For each argument that a run from step 0 breaks, the first such step and the largest excess."""
        count = len(inputs)
        index = np.arange(count + 1) % len(self.G)
        signals = np.hstack([states, np.vstack([inputs, np.zeros(inputs.shape[1])])])[:, :, None]
        G = self.G[index]
        values, sizes = (G @ signals)[:, :, 0], np.abs(G) @ np.abs(signals).max(axis=0)
        excess = np.maximum(values - self.upper[index], self.lower[index] - values)
        excess[0, ~self.on_input[0]] = excess[-1, self.on_input[index[-1]]] = 0
        found: dict[str, tuple[int, float]] = {}
        for k, row in np.argwhere(excess > FEASIBLE * sizes[:, :, 0]):
            name = self.names[index[k]][row]
            first, worst = found.get(name, (int(k), 0.0))
            found[name] = first, max(worst, float(excess[k, row]))
        return found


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
        """Read `input_limits` or `state_limits`. `reference` is that of the same signals, with the step first."""
        lower, upper = read_bounds(value, name)
        G = np.eye(self.width)
        if name == "input_limits":
            G = G[-self.m :]
        else:
            whole = self.n + self.integrators in (arguments.length(lower), arguments.length(upper))
            G = G[: self.n + whole * self.integrators]
        lower, upper = sized_bounds(lower, upper, len(G), name)
        warn_of_scipy_layout(value, name, lower, upper, reference)
        return LimitRows.of(G, lower, upper, name)

    def __call__(self, value: Any, name: str) -> LimitRows:
        """`constraints`: one, or a list."""
        single = isinstance(value, tuple) and len(value) == 4 and isinstance(value[0], type)
        members = (
            [] if value is None else value if isinstance(value, list | tuple) and not single else [value]
        )
        return LimitRows.joined([self._constraint(member, name) for member in members], self.width)

    def terminal(self, value: Any) -> Region:
        rows, n = self(value, "terminal_constraints"), self.n + self.integrators
        if rows.G[:, n:].any():
            raise ArgumentError(
                "terminal_constraints involves the input, and there is none at the final step. Constrain the "
                "state alone, and pass limits on the input as constraints= or input_limits="
            )
        return polyhedron(rows.G[:, :n], rows.lower, rows.upper)

    def _constraint(self, member: Any, name: str) -> LimitRows:
        if isinstance(member, LinearConstraint):
            member = LinearConstraint, member.A, member.lb, member.ub
        elif isinstance(member, NonlinearConstraint):
            member = NonlinearConstraint, member.fun, member.lb, member.ub
        if name == "constraints":
            refuse_bare_function(member, name)
        if not (isinstance(member, tuple) and len(member) == 4 and isinstance(member[0], type)):
            raise ArgumentError(
                f"{name} must hold constraints from control.optimal, such as input_range_constraint, or "
                f"scipy.optimize.LinearConstraint on [x; u], not {type(member).__name__}"
            )
        G, offset = (
            self._affine(member[1], name) if callable(member[1]) else (arguments.rows(member[1], name), 0)
        )
        if self.integrators and G.shape[1] == self.n + self.m:
            G = np.insert(G, [self.n] * self.integrators, 0, axis=1)
        if G.shape[1] != self.width:
            raise ct.ControlDimension(
                f"{name} must have {self.n + self.m} columns, for the states and then the inputs, not {G.shape[1]}"
            )
        lower, upper = (np.squeeze(side) for side in read_bounds(member[2:], f"the bounds of {name}"))
        lower, upper = (
            arguments.sized(side, len(G), f"a bound of {name}") - offset for side in (lower, upper)
        )
        return LimitRows.of(G, lower, upper, name)

    def _affine(self, function: Callable[..., Any], name: str) -> tuple[Array, Array]:
        """Return the matrix and the offset of a linear function: f(x, u), as control.optimal calls it, or f(x)."""
        for n in dict.fromkeys((self.n, self.n + self.integrators)):
            found = self.linearize(lambda z, n=n: function(z[:n], z[n:]), n + self.m)  # type: ignore[misc]
            if found := found or self._of_one_argument(function, name, n):
                return found
        raise ArgumentError(
            f"{name} holds a function that is not linear, or cannot be called as f(x, u) or f(x) with this plant's "
            "states and inputs. Only linear constraints are taken: use a polytope inside the set, or control.optimal"
        )

    def _of_one_argument(self, function: Callable[..., Any], name: str, n: int) -> tuple[Array, Array] | None:
        """The one argument may be the state, or [x; u] as for `LinearConstraint`. It must not matter which."""
        of_state = self.linearize(lambda z: function(z[:n]), n + self.m)
        of_both = None if name == "terminal_constraints" else self.linearize(function, n + self.m)
        if of_state and of_both and not all(map(np.array_equal, of_state, of_both)):
            raise ArgumentError(
                f"{name} holds a function of one argument, which could be the state or [x; u], and the two give "
                "different limits. Write it as f(x, u)"
            )
        return of_state or of_both
