"""What every law provides. States are columns, and values are those of the maximisation."""

from abc import ABC, abstractmethod
from collections.abc import Iterable

import numpy as np

from .._numerics.errors import ArgumentError
from .._numerics.linalg import Array
from .._numerics.progress import Progress

# One step of a plan: input = gain @ x + offset.
Feedback = tuple[Array, Array | float]


class Law(ABC):
    exact = True
    linear = True  # input = gain @ x, so that `hessian` and `gain` exist

    @abstractmethod
    def value(self, x: Array, progress: Progress) -> Array: ...

    def hessian(self) -> Array:
        raise _not_linear()

    def gain(self, step: int) -> Array:
        raise _not_linear()

    @abstractmethod
    def plan(self, x0: Array, steps: int, progress: Progress) -> Iterable[Feedback]:
        """The first steps of the optimal inputs from one state."""

    def inputs(self, x: Array, step: int, progress: Progress, costates: Array | None = None) -> Array:
        return self.gain(step) @ x

    def costates(self, x: Array, step: int, progress: Progress) -> Array | None:
        """What `inputs` would search for. It stays the same all along an optimal trajectory."""
        return None

    def feasible(self, x: Array, step: int) -> Array:
        """From which states `inputs` exist."""
        return np.ones(x.shape[1], bool)

    def offset(self) -> float:
        raise ArgumentError(
            "offset belongs to the infinite horizon, where the value is a quadratic plus a constant; "
            "on a finite horizon use value(x)"
        )


def _not_linear() -> ArgumentError:
    return ArgumentError(
        "K, S and E do not exist: on a finite horizon the law is not linear for this terminal payoff or "
        "target. Use policy(x), value(x) or iosystem(); or, for a quadratic about the origin, pass its matrix"
    )
