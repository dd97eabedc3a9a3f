"""The quadratic part of a value, with the doubt that an error in its Hessian puts on it."""

import math
from functools import cached_property

import numpy as np

from .._numerics.linalg import Array, entry_sizes, quadratic_form
from .._numerics.precise import rounded, unit_roundoff
from .interface import TRUSTED, Decision, beyond_floating_point, scale_of

_MANY = 256  # states. For so many, it pays to ask whether the form can cancel at all


class QuadraticValue:
    """x'Px / 2. `sizes` are the roots of the terms that were summed to give P, if they exceed its own entries."""

    def __init__(self, P: Array, error: float, running_size: Array, sizes: Array | None = None) -> None:
        self.P, self.error = P, max(error, 4 * unit_roundoff(P))
        self.sizes = np.array([entry_sizes(P) + running_size if sizes is None else sizes, running_size])

    def __call__(self, x: Array) -> tuple[Array, Array, Array]:
        """The values; the terms that are summed in them; and the running payoff's share of those."""
        terms = self.sizes.dot(np.abs(rounded(x)))
        terms *= terms
        return quadratic_form(self.P, x) / 2, terms[0], terms[1]

    @cached_property
    def _worst_doubt(self) -> float:
        if not self.sizes[0].all():
            return math.inf
        curvature = np.linalg.eigvalsh(rounded(self.P) / np.outer(self.sizes[0], self.sizes[0]))
        least = max(curvature[0], -curvature[-1])
        return 2 * len(self.P) * self.error / least if least > 0 else math.inf

    def decision(self, x: Array, constant: Array | float = 0) -> Decision:
        bounded = x.shape[1] > _MANY and self._worst_doubt < TRUSTED
        values, *terms = (quadratic_form(self.P / 2, x),) if bounded else self(x)
        values = rounded(values + constant if np.any(constant) else values)
        if not np.isfinite(values).all():
            raise beyond_floating_point()
        if bounded:
            return Decision(values, np.full(len(values), self._worst_doubt))
        return Decision(values, self.error * terms[0] / scale_of(values, terms[1], terms[0]))
