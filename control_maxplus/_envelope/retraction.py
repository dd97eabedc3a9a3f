"""A target inside the search: every point tried is pulled back into it, toward a point well inside."""

import numpy as np

from .._numerics.linalg import Array, Factor, positive, squared_norm
from .._numerics.progress import Progress
from .._optimize.qp import Programs, unit_rows
from .._problem.region import Region
from .forms import Form
from .interface import Reach
from .polyhedral import Polyhedral, moved_by
from .secular import SecularEquation
from .smooth import Smooth


class Retraction:
    """The target of one batch of centres, in the coordinates v."""

    def __init__(self, region: Region, L: Array, centres: Array, sizes: Array) -> None:
        self.ball, effort = region.ball is not None, Smooth(Form(0.0, np.zeros(len(L))), Reach(L))
        if region.ball is not None:
            centre, radius = region.ball
            nearest = SecularEquation(effort, np.eye(len(L)), centre, radius).solve(
                centres, sizes, Progress()
            )
            self.feasible = nearest.values > -np.inf
            miss = centres[:, self.feasible] - centre[:, None]
            # The nearest point of a smaller ball, halfway between this one and the least that can be reached.
            least = np.sqrt(squared_norm(miss - L @ Factor(L, np.ones(len(L))).solve(miss)))
            smaller = SecularEquation(effort, np.eye(len(L)), 0 * centre, (least + radius) / 2)
            self.inside = smaller.solve(miss, np.abs(miss), Progress()).moves
            self.A, self.miss = L, miss + L @ self.inside
            self.room = np.maximum(radius**2 - squared_norm(self.miss), 0)
        else:
            assert region.faces is not None
            nearest = Polyhedral(effort, region.faces).solve(centres, sizes, Progress())
            self.feasible = nearest.values > -np.inf
            A, b = region.faces
            moved = moved_by(A, L)
            live = moved.any(axis=1)
            self.A, lengths = unit_rows(moved[live])
            room = (b[:, None] - A @ centres[:, self.feasible])[live] / lengths
            self.inside = _well_inside(self.A, room, nearest.moves[:, self.feasible])
            self.room = np.maximum(room - self.A @ self.inside, 0)
        # A polytope with no interior leaves the search only the point that it starts from.
        self.cramped = False if self.ball else (self.room <= 0).any(axis=0)

    def __call__(self, v: Array, owner: Array) -> Array:
        inside = self.inside[:, owner, None]
        ray = v - inside
        moved = np.tensordot(self.A, ray, 1)
        if self.ball:  # the positive root of |miss + moved / excess| = radius
            half, room = np.einsum("is,isk->sk", self.miss[:, owner], moved), self.room[owner, None]
            excess = (half + np.sqrt(half**2 + room * squared_norm(moved))) / (room + 1e-300)
        else:
            excess = (moved / (self.room[:, owner, None] + 1e-300)).max(axis=0, initial=0.0)
        return np.where(excess > 1, inside + ray / np.maximum(excess, 1), v)


def _well_inside(A: Array, room: Array, nearest: Array) -> Array:
    """The nearest point that is clear of every face, by the widest margin that fits."""
    inside, pending = nearest.copy(), np.arange(room.shape[1])
    if not len(A):
        return inside
    programs = Programs(np.eye(A.shape[1]), A, np.zeros((A.shape[1], 0)))
    margin = positive(np.sqrt(squared_norm(nearest)) + np.abs(room).min(axis=0)) / 2
    for _ in range(16):
        bounds = room[:, pending] - margin[pending]
        moves, status = programs.solve(0 * inside[:, pending], bounds, 0 * bounds, Progress())
        inside[:, pending[status == 0]] = moves[:, status == 0]
        pending, margin = pending[status != 0], margin / 5
        if not pending.size:
            break
    return inside
