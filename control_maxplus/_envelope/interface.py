"""What every solver of the remaining supremum takes and gives."""

from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from .._numerics.linalg import Array
from .._numerics.progress import Progress


@dataclass(frozen=True, eq=False)
class Shift:
    """(y - centre)' P (y - centre) / 2 + slope' (y - centre): the part of a payoff that the propagator holds."""

    P: Array
    centre: Array
    slope: Array | None = None


@dataclass(frozen=True, eq=False)
class Reach:
    """How the inputs move the final state."""

    L: Array  # of full column rank
    shift: Shift | None = None

    @property
    def W(self) -> Array:
        """The curvature in v of the effort and the shift together."""
        eye = np.eye(self.L.shape[1])
        return eye if self.shift is None else eye + self.L.T @ self.shift.P @ self.L


@dataclass(slots=True, eq=False)
class Batch:
    """Centres, as columns. A solver advances `progress` by their number."""

    centres: Array
    sizes: Array  # of the terms that were summed to give the centres, and so of their round-off
    progress: Progress
    base: Array | None = None  # what will be added to each value: a proof's gap is relative to the sum
    bounds: bool = False  # prove every state, however many there are

    @classmethod
    def at(cls, centres: Array) -> "Batch":
        return cls(centres, np.abs(centres), Progress())

    def __len__(self) -> int:
        return self.centres.shape[1]

    def __getitem__(self, which: Any) -> "Batch":
        arrays = {name: getattr(self, name) for name in ("centres", "sizes", "base")}
        return replace(self, **{name: X[..., which] for name, X in arrays.items() if X is not None})


class Flag:
    """What a solver has to say of one state, beside its value."""

    UNSETTLED = 1  # a search saw signs that it had not found the best
    BLIND = 2  # a search found no finite point, though there may be one
    OPEN = 4  # a proof did not close
    UNCONFIRMED = 8  # the limits are known to hold only on the steps that the discount leaves a weight
    OVERFLOW = 16  # the value is infinite only because it overflows


@dataclass(slots=True, eq=False)
class Optimum:
    """For each centre. The value is -inf where nothing is feasible, and inf where there is no bound."""

    values: Array
    v: Array  # the maximisers, as columns
    final_states: Array
    error_estimate: Array  # what round-off may have done to the value; inf if an infinite value is unproven
    upper_bounds: Array  # no input earns more; inf where nothing is proven
    flags: Array

    @classmethod
    def exact(cls, values: Array, moves: Array, ends: Array, error_estimate: Array) -> "Optimum":
        return cls(values, moves, ends, error_estimate, values.copy(), np.zeros(len(values), np.uint8))

    @classmethod
    def everywhere(cls, value: float, rank: int, centres: Array, error_estimate: float = 0.0) -> "Optimum":
        count = centres.shape[1]
        return cls.exact(
            np.full(count, value), np.zeros((rank, count)), centres.copy(), np.full(count, error_estimate)
        )

    def _arrays(self) -> tuple[Array, ...]:
        return self.values, self.v, self.final_states, self.error_estimate, self.upper_bounds, self.flags

    def __getitem__(self, which: Any) -> "Optimum":
        return Optimum(*(array[..., which] for array in self._arrays()))

    def __setitem__(self, which: Any, other: "Optimum") -> None:
        for array, new in zip(self._arrays(), other._arrays(), strict=True):
            array[..., which] = new

    def add(self, change: Array) -> None:
        self.values, self.upper_bounds = self.values + change, self.upper_bounds + change

    def keep_better(self, other: "Optimum") -> None:
        """Of two branches. The loser's doubt counts only as far as it could overturn the result."""
        wins, flags = other.values > self.values, self.flags | other.flags
        upper_bounds = np.maximum(self.upper_bounds, other.upper_bounds)
        loser = np.where(wins, self.error_estimate, other.error_estimate)
        lead = np.abs(other.values - self.values)
        self[wins] = other[wins]
        self.error_estimate = np.where(loser == np.inf, np.inf, np.fmax(self.error_estimate, loser - lead))
        self.upper_bounds, self.flags = upper_bounds, flags


class Solver(Protocol):
    exact: bool

    def solve(self, batch: Batch) -> Optimum: ...
