"""A convex set of final states y, as the solvers take it:

    E y = e,    A y <= b,    |C y - centre| <= radius  for each ball.

The linear part can also be written as slabs, lower <= normals @ y <= upper. An equality is a slab of
width zero, and a face is a slab with one infinite side.
"""

from dataclasses import dataclass

import numpy as np

from .._numerics.linalg import EPS, Array, squared_norm

# A constraint is met if it is missed by less than this fraction of the terms in it. The value is a heuristic:
# a smaller one rejects states that a solver has put on the boundary, and a larger one accepts real violations.
FEASIBLE = 1e-9
# The two sides of a slab are equal if they differ by no more than the few roundings that scale them.
_SAME_BOUND = 4 * EPS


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
        """Return the intersection."""
        if self.everywhere:
            return other
        if other.everywhere:
            return self
        n = self.normals()[0].shape[1]
        normals, lower, upper = map(np.concatenate, zip(self.slabs(n), other.slabs(n), strict=True))
        linear = polyhedron(normals, lower, upper)
        return Region(linear.equalities, linear.faces, self.balls + other.balls)

    def normals(self) -> list[Array]:
        """Matrices whose rows span all that the region depends on."""
        return [pair[0] for pair in (self.equalities, self.faces) if pair] + [ball.C for ball in self.balls]

    def slabs(self, n: int) -> tuple[Array, Array, Array]:
        """Return the equalities and faces as (normals, lower, upper), for n states."""
        no_rows = (np.zeros((0, n)), np.zeros(0))
        E, e = no_rows if self.equalities is None else self.equalities
        A, b = no_rows if self.faces is None else self.faces
        lower = np.concatenate([e, np.full(len(b), -np.inf)])
        upper = np.concatenate([e, b])
        return np.vstack([E, A]), lower, upper

    def through(self, C: Array) -> "Region":
        """Return the region of the states y whose outputs C y lie in this one."""
        equalities = faces = None
        if self.equalities is not None:
            E, e = self.equalities
            equalities = (E @ C, e)
        if self.faces is not None:
            A, b = self.faces
            faces = (A @ C, b)
        balls = tuple(Quadric(ball.C @ C, ball.centre, ball.radius) for ball in self.balls)
        return Region(equalities, faces, balls)

    def box(self, n: int) -> tuple[Array, Array]:
        """Return the lower and upper bounds, of shape (n, 1), from the slabs that involve one state only."""
        lower = np.full((n, 1), -np.inf)
        upper = np.full((n, 1), np.inf)
        for normal, low, high in zip(*self.slabs(n), strict=True):
            if np.count_nonzero(normal) != 1:
                continue
            i = np.flatnonzero(normal)[0]
            low, high = sorted((low / normal[i], high / normal[i]))
            lower[i] = np.maximum(lower[i], low)
            upper[i] = np.minimum(upper[i], high)
        return lower, upper

    def contains(self, y: Array, size: Array) -> Array:
        """Return which columns of y, of shape (n, count), lie in the region to within `FEASIBLE`.

        `size` holds the magnitudes of the terms that were summed to give y. The tolerance is relative to
        those, because y itself may have cancelled to zero.
        """
        inside = np.ones(y.shape[1], bool)
        if self.equalities is not None:
            E, e = self.equalities
            residual = E @ y - e[:, None]
            inside &= (np.abs(residual) <= _tolerance(E, e, size)).all(axis=0)
        if self.faces is not None:
            A, b = self.faces
            excess = A @ y - b[:, None]
            inside &= (excess <= _tolerance(A, b, size)).all(axis=0)
        for ball in self.balls:
            output_size = np.sqrt(squared_norm(np.abs(ball.C) @ size))
            allowed = ball.radius + FEASIBLE * (ball.radius + output_size)
            inside &= squared_norm(ball.C @ y - ball.centre[:, None]) <= allowed**2
        return inside


def _tolerance(A: Array, b: Array, size: Array) -> Array:
    """Return by how much each row of A y may miss b."""
    return FEASIBLE * (np.abs(A) @ size + np.abs(b[:, None]))


def slabs(normals: Array, lower: Array, upper: Array) -> Region:
    """Return the region lower <= normals @ y <= upper, taking each row as it stands."""
    equal = np.isclose(lower, upper, rtol=_SAME_BOUND, atol=0)
    has_upper = ~equal & (upper < np.inf)
    has_lower = ~equal & (lower > -np.inf)
    A = np.vstack([normals[has_upper], -normals[has_lower]])
    b = np.concatenate([upper[has_upper], -lower[has_lower]])
    equalities = (normals[equal], upper[equal]) if equal.any() else None
    faces = (A, b) if len(A) else None
    return Region(equalities, faces)


def merged(normals: Array, lower: Array, upper: Array) -> tuple[Array, Array, Array]:
    """Return the same slabs with parallel ones intersected, so that two faces which meet become an equality.

    Each row is divided by its first nonzero entry. Rows count as parallel if they are then exactly equal.
    """
    if not len(normals):
        return normals, lower, upper
    first_nonzero = (normals != 0).argmax(axis=1)
    leading = normals[np.arange(len(normals)), first_nonzero]
    leading = np.where(leading == 0, 1.0, leading)
    scaled_normals = normals / leading[:, None] + 0.0  # adding zero turns -0.0 into 0.0
    scaled_lower = np.where(leading > 0, lower, upper) / leading
    scaled_upper = np.where(leading > 0, upper, lower) / leading

    directions, direction_of_row = np.unique(scaled_normals, axis=0, return_inverse=True)
    tightest_lower = np.full(len(directions), -np.inf)
    tightest_upper = np.full(len(directions), np.inf)
    np.maximum.at(tightest_lower, direction_of_row.ravel(), scaled_lower)
    np.minimum.at(tightest_upper, direction_of_row.ravel(), scaled_upper)
    return directions, tightest_lower, tightest_upper


def polyhedron(normals: Array, lower: Array, upper: Array) -> Region:
    """Return the region lower <= normals @ y <= upper, with parallel rows merged."""
    return slabs(*merged(normals, lower, upper))
