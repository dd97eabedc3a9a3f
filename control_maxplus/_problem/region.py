"""A convex set of final states, as the solvers take it."""

from dataclasses import dataclass

import numpy as np

from .._numerics.linalg import EPS, Array, squared_norm

# A constraint is met if it is missed by less than this fraction of the terms in it.
FEASIBLE = 1e-9


@dataclass(frozen=True, eq=False)
class Quadric:
    """The states with |C y - centre| <= radius."""

    C: Array
    centre: Array
    radius: float


@dataclass(frozen=True, eq=False)
class Region:
    """The states that meet every constraint given. With none, the whole space."""

    equalities: tuple[Array, Array] | None = None  # E y = e
    faces: tuple[Array, Array] | None = None  # A y <= b
    balls: tuple[Quadric, ...] = ()

    @property
    def everywhere(self) -> bool:
        return self.equalities is None and self.faces is None and not self.balls

    def __and__(self, other: "Region") -> "Region":
        if self.everywhere or other.everywhere:
            return other if self.everywhere else self
        n = (self.normals() + other.normals())[0].shape[1]
        flat = polyhedron(*map(np.concatenate, zip(self.slabs(n), other.slabs(n), strict=True)))
        return Region(flat.equalities, flat.faces, self.balls + other.balls)

    def normals(self) -> list[Array]:
        """Matrices whose rows span all that the region depends on."""
        return [pair[0] for pair in (self.equalities, self.faces) if pair] + [ball.C for ball in self.balls]

    def slabs(self, n: int) -> tuple[Array, Array, Array]:
        """The equalities and faces as lower <= normals @ y <= upper."""
        (E, e), (A, b) = (pair or (np.zeros((0, n)), np.zeros(0)) for pair in (self.equalities, self.faces))
        return np.vstack([E, A]), np.concatenate([e, np.full(len(b), -np.inf)]), np.concatenate([e, b])

    def through(self, C: Array) -> "Region":
        """The states whose outputs C y lie in this region."""
        flat = (pair and (pair[0] @ C, pair[1]) for pair in (self.equalities, self.faces))
        return Region(next(flat), next(flat), tuple(Quadric(b.C @ C, b.centre, b.radius) for b in self.balls))

    def box(self, n: int) -> tuple[Array, Array]:
        """The bounds that the region puts on single states, as columns."""
        lower, upper = np.full((n, 1), -np.inf), np.full((n, 1), np.inf)
        for normal, low, high in zip(*self.slabs(n), strict=True):
            if np.count_nonzero(normal) == 1:
                i = np.flatnonzero(normal)[0]
                low, high = sorted((low / normal[i], high / normal[i]))
                lower[i], upper[i] = np.maximum(lower[i], low), np.minimum(upper[i], high)
        return lower, upper

    def contains(self, y: Array, size: Array) -> Array:
        """Which columns lie in the region. `size` is that of the terms that were summed to give y."""
        inside = np.ones(y.shape[1], bool)
        for constraint, miss in ((self.equalities, np.abs), (self.faces, np.positive)):
            if constraint is not None:
                A, b = constraint[0], constraint[1][:, None]
                inside &= (miss(A @ y - b) <= FEASIBLE * (np.abs(A) @ size + np.abs(b))).all(axis=0)
        for ball in self.balls:
            allowed = ball.radius + FEASIBLE * (ball.radius + np.sqrt(squared_norm(np.abs(ball.C) @ size)))
            inside &= squared_norm(ball.C @ y - ball.centre[:, None]) <= allowed**2
        return inside


def slabs(normals: Array, lower: Array, upper: Array) -> Region:
    """The region lower <= normals @ y <= upper."""
    equal = np.isclose(lower, upper, rtol=4 * EPS, atol=0)
    above, below = ~equal & (upper < np.inf), ~equal & (lower > -np.inf)
    A, b = np.vstack([normals[above], -normals[below]]), np.concatenate([upper[above], -lower[below]])
    return Region((normals[equal], upper[equal]) if equal.any() else None, (A, b) if len(A) else None)


def merged(normals: Array, lower: Array, upper: Array) -> tuple[Array, Array, Array]:
    """The same slabs, with parallel ones made one, so that two faces which meet are seen as an equality."""
    if not len(normals):
        return normals, lower, upper
    lead = normals[np.arange(len(normals)), (normals != 0).argmax(axis=1)]
    lead = np.where(lead == 0, 1.0, lead)
    unique, slab = np.unique(normals / lead[:, None] + 0.0, axis=0, return_inverse=True)
    low, high = np.full(len(unique), -np.inf), np.full(len(unique), np.inf)
    np.maximum.at(low, slab.ravel(), np.where(lead > 0, lower, upper) / lead)
    np.minimum.at(high, slab.ravel(), np.where(lead > 0, upper, lower) / lead)
    return unique, low, high


def polyhedron(normals: Array, lower: Array, upper: Array) -> Region:
    return slabs(*merged(normals, lower, upper))
