"""Keeps a search inside a convex target, by pulling every point back along a ray.

With y = c + L v, the target is a convex set of moves v. Given a move p well inside it, the retraction is

    v  ->  p + (v - p) / max(1, excess),      excess = the least t >= 0 with p + (v - p) / t in the target.

It leaves the target's own points alone and maps all others to its boundary. So an unconstrained search of
the retracted objective finds the constrained maximum. The excess is the largest over the faces and balls.
"""

import numpy as np

from .._numerics.linalg import EPS, TINY, Array, positive, row_norms, squared_norm
from .._numerics.progress import Progress
from .._optimize.qp import OPTIMAL, Instances, QuadraticProgram
from .._problem.region import Quadric, Region
from .convex import Convex
from .forms import Form
from .interface import Batch, Optimum, Reach
from .rows import moved_by
from .secular import SecularEquation
from .smooth import Curvature, Smooth

# Heuristics. A point stays inside by this share of the terms of each constraint. Less would let round-off in
# c + L v carry it out, where the payoff may be undefined, and more would lose value on the boundary.
_CLEAR = 16 * EPS
# The margin of p is divided by _SHRINK until it fits. The last of the tries has 3e-11 of the first margin.
_SHRINK = 5
_TRIES = 16


class Retraction:
    """The target of one batch of centres, in the coordinates v. `nearest` says which can reach it."""

    def __init__(self, region: Region, L: Array, batch: Batch) -> None:
        """Find p (`inside`) for each centre that can reach the region, and the room about it.

        Measured from p, the faces are A (v - p) <= room, where the rows of A have unit length. A ball
        |C y - centre| <= radius is kept as C L, its residual at p, and radius^2 - |residual|^2.
        """
        self.L = L
        self._effort = Form(0.0, np.zeros(len(L)))
        quiet = Batch(batch.centres, batch.sizes, Progress())
        self.nearest = self._nearest(region, quiet)
        self.feasible = self.nearest.values > -np.inf
        quiet = quiet[self.feasible]
        nearest = self.nearest.v[:, self.feasible]

        A, _, b = region.slabs(len(L))
        moved = moved_by(A, L)
        live = moved.any(axis=1)
        lengths = row_norms(moved[live])[:, None]
        self.A = moved[live] / lengths
        room = (b[:, None] - A @ quiet.centres)[live] / lengths
        if not region.balls:
            self.inside = _clear_of_faces(self.A, room, nearest)
        else:
            self.inside = self._clear_of_all(region, quiet, nearest)
        ends = quiet.centres + L @ self.inside
        sizes = quiet.sizes + np.abs(L) @ np.abs(self.inside)
        slanted = np.count_nonzero(A, axis=1)[:, None] > 1  # a bound on one state is kept by clipping
        clearance = _CLEAR * (slanted * (np.abs(A) @ sizes + np.abs(b)[:, None]))[live] / lengths
        self.room = np.maximum(room - self.A @ self.inside - clearance, 0)
        # A polytope with no interior leaves the search only the point that it starts from.
        self.cramped = (self.room <= 0).any(axis=0)
        self.balls = []
        for ball in region.balls:
            miss = ball.C @ ends - ball.centre[:, None]
            radius = ball.radius - _CLEAR * (ball.radius + np.sqrt(squared_norm(np.abs(ball.C) @ sizes)))
            self.balls.append((ball.C @ L, miss, np.maximum(radius**2 - squared_norm(miss), 0)))

    def _nearest(self, region: Region, batch: Batch) -> Optimum:
        """Return the move of least effort into the region. Its value is -inf if there is none."""
        if region.faces or len(region.balls) > 1:
            return Convex(self._effort, region, Reach(self.L)).solve(batch)
        smooth = Smooth([self._effort], None)
        ball = region.balls[0]
        return SecularEquation(
            smooth, Curvature(smooth, self.L), self.L, ball.C, ball.centre, ball.radius
        ).solve(batch)

    def _clear_of_all(self, region: Region, batch: Batch, nearest: Array) -> Array:
        """Return p, (d, count), for a region with balls: the shortest move into a shrunken region.

        The balls lose a share of their radii, at first a half, and the faces move in by a like distance.
        A centre that can reach no shrunken region keeps its `nearest` move.
        """
        inside = nearest.copy()
        pending = np.arange(len(batch))
        share = 0.5
        for _ in range(_TRIES):
            if not pending.size:
                break
            faces = None
            if region.faces:
                A, b = region.faces
                depth = min(ball.radius / (np.linalg.norm(ball.C @ self.L) + TINY) for ball in region.balls)
                faces = A, b - share * depth * row_norms(moved_by(A, self.L))
            balls = tuple(Quadric(ball.C, ball.centre, (1 - share) * ball.radius) for ball in region.balls)
            found = self._nearest(Region(None, faces, balls), batch[pending])
            fits = found.values > -np.inf
            inside[:, pending[fits]] = found.v[:, fits]
            pending = pending[~fits]
            share = share / _SHRINK
        return inside

    def __call__(self, v: Array, owner: Array) -> Array:
        """Retract the moves v, (d, S, k), where `owner`, (S,), gives the centre of each row.

        For a face the excess is A (v - p) / room. For a ball it is the positive root of a quadratic.
        """
        inside = self.inside[:, owner, None]
        ray = v - inside
        excess = (np.tensordot(self.A, ray, 1) / (self.room[:, owner, None] + TINY)).max(axis=0, initial=0.0)
        for CL, miss, room in self.balls:  # the positive root of |miss + moved / excess| = radius
            moved = np.tensordot(CL, ray, 1)
            room = room[owner, None]
            half = np.einsum("is,isk->sk", miss[:, owner], moved)
            excess = np.maximum(
                excess, (half + np.sqrt(half**2 + room * squared_norm(moved))) / (room + TINY)
            )
        return np.where(excess > 1, inside + ray / np.maximum(excess, 1), v)


def _clear_of_faces(A: Array, room: Array, nearest: Array) -> Array:
    """Return p, (d, count): the shortest v with A v <= room - margin, for the first margin that fits.

    A is (faces, d) and `room` is (faces, count). If no margin fits, the `nearest` move is kept.
    """
    inside = nearest.copy()
    pending = np.arange(room.shape[1])
    if not len(A):
        return inside
    program = QuadraticProgram(np.ones(A.shape[1]), A, 0.0)
    margin = positive(np.sqrt(squared_norm(nearest)) + np.abs(room).min(axis=0)) / 2
    for _ in range(_TRIES):
        if not pending.size:
            break
        upper = room[:, pending] - margin[pending]
        found = program.solve(
            Instances(0 * inside[:, pending], upper - np.inf, upper, np.abs(upper)), Progress()
        )
        fits = (found.status == OPTIMAL) & (found.error_estimate < np.inf)
        inside[:, pending[fits]] = found.z[:, fits]
        pending = pending[~fits]
        margin = margin / _SHRINK
    return inside
