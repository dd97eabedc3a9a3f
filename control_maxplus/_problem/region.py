"""A target as the solvers take it."""

from dataclasses import dataclass

import numpy as np

from .._numerics.linalg import Array, squared_norm

# A constraint is met if it is missed by less than this fraction of the terms in it.
FEASIBLE = 1e-9


@dataclass(frozen=True, eq=False)
class Region:
    """The states that meet every constraint given. With none, the whole space."""

    equalities: tuple[Array, Array] | None = None  # E y = e
    faces: tuple[Array, Array] | None = None  # A y <= b
    ball: tuple[Array, float] | None = None  # centre and radius

    @property
    def everywhere(self) -> bool:
        return self.equalities is None and self.faces is None and self.ball is None

    def contains(self, y: Array, size: Array) -> Array:
        """Which columns lie in the region. `size` is that of the terms that were summed to give y."""
        inside = np.ones(y.shape[1], bool)
        for constraint, miss in ((self.equalities, np.abs), (self.faces, np.positive)):
            if constraint is not None:
                A, b = constraint[0], constraint[1][:, None]
                inside &= (miss(A @ y - b) <= FEASIBLE * (np.abs(A) @ size + np.abs(b))).all(axis=0)
        if self.ball is not None:
            centre, radius = self.ball
            allowed = radius + FEASIBLE * (radius + np.sqrt(squared_norm(size)))
            inside &= squared_norm(y - centre[:, None]) <= allowed**2
        return inside


def slabs(normals: Array, lower: Array, upper: Array) -> Region:
    """The region lower <= normals @ y <= upper."""
    equal = np.isclose(lower, upper, rtol=1e-15, atol=0)
    above, below = ~equal & (upper < np.inf), ~equal & (lower > -np.inf)
    A, b = np.vstack([normals[above], -normals[below]]), np.concatenate([upper[above], -lower[below]])
    return Region((normals[equal], upper[equal]) if equal.any() else None, (A, b) if len(A) else None)
