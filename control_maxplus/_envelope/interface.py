"""What every solver of the remaining supremum takes and gives."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from .._numerics.linalg import Array
from .._numerics.progress import Progress


@dataclass(frozen=True, eq=False)
class Reach:
    """How the inputs move the final state."""

    L: Array  # of full column rank
    shift: Array | None = None

    @property
    def W(self) -> Array:
        """The curvature in v of the effort and the shift together."""
        eye = np.eye(self.L.shape[1])
        return eye if self.shift is None else eye + self.L.T @ self.shift @ self.L


@dataclass(eq=False)
class Optimum:
    """For each centre. The value is -inf where nothing is feasible, and inf where there is no bound."""

    values: Array
    moves: Array  # the maximising v, as columns
    unsettled: Array  # a search saw signs that it had not found the best
    blind: Array  # a search found no finite point, though there may be one

    @classmethod
    def proven(cls, values: Array, moves: Array) -> "Optimum":
        return cls(values, moves, np.zeros(len(values), bool), np.zeros(len(values), bool))

    @classmethod
    def everywhere(cls, value: float, rank: int, count: int) -> "Optimum":
        return cls.proven(np.full(count, value), np.zeros((rank, count)))

    def repeated(self, count: int) -> "Optimum":
        """This one centre's optimum, `count` times."""
        return Optimum(*(array.repeat(count, axis=-1) for array in vars(self).values()))

    def __getitem__(self, which: Array) -> "Optimum":
        return Optimum(*(array[..., which] for array in vars(self).values()))

    def __setitem__(self, which: Array | slice, other: "Optimum") -> None:
        for array, new in zip(vars(self).values(), vars(other).values(), strict=True):
            array[..., which] = new


class Solver(Protocol):
    exact: bool

    def solve(self, centres: Array, sizes: Array, progress: Progress) -> Optimum:
        """`sizes` bounds the terms that were summed to give the centres, and so their round-off.

        Advances `progress` by the number of centres.
        """
        ...
