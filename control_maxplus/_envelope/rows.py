"""The linear rows that a form and a target put on the final state."""

from dataclasses import dataclass

import numpy as np

from .._numerics.linalg import RANK_TOLERANCE, Array, row_norms
from .._problem.region import Quadric, Region
from .forms import Form

# An optimum on the edge of a function's own allowed set stays this far inside, relative to the terms,
# so that it survives being replayed.
INSIDE = 1e-10


@dataclass(frozen=True, eq=False)
class FinalRows:
    """lower <= A y <= upper."""

    A: Array
    lower: Array
    upper: Array
    margins: Array
    balls: tuple[Quadric, ...]

    @classmethod
    def of(cls, form: Form, region: Region) -> "FinalRows":
        n, own = len(form.slope), form.region
        A, lower, upper = map(np.concatenate, zip(region.slabs(n), own.slabs(n), strict=True))
        margins = INSIDE * (np.arange(len(A)) >= len(A) - len(own.slabs(n)[0])) * (lower < upper)
        shrunk = (
            Quadric(b.C, b.centre, b.radius - INSIDE * (b.radius + np.abs(b.centre).max())) for b in own.balls
        )
        return cls(A, lower, upper, margins, (*region.balls, *shrunk))


def moved_by(A: Array, L: Array) -> Array:
    """A L, with rows that have cancelled to round-off set to zero: the inputs cannot move those."""
    AL = A @ L
    return AL * (row_norms(AL) > RANK_TOLERANCE * (np.abs(A) @ row_norms(L)))[:, None]


def finite_size(lower: Array, upper: Array) -> Array:
    """The size of each row's own bounds."""
    return np.maximum(*(np.where(np.isfinite(side), np.abs(side), 0.0) for side in (lower, upper)))
