"""A target inside the search: every point tried is pulled back into it, toward a point well inside."""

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

_CLEAR = 16 * EPS  # of its terms: a point stays this far inside, so that round-off cannot carry it out
_TRIES = 16  # margins, each a fifth of the last


class Retraction:
    """The target of one batch of centres, in the coordinates v. `nearest` says which can reach it."""

    def __init__(self, region: Region, L: Array, batch: Batch) -> None:
        self.L, self._effort = L, Form(0.0, np.zeros(len(L)))
        quiet = Batch(batch.centres, batch.sizes, Progress())
        self.nearest = self._nearest(region, quiet)
        self.feasible = self.nearest.values > -np.inf
        quiet, nearest = quiet[self.feasible], self.nearest.v[:, self.feasible]

        A, _, b = region.slabs(len(L))
        moved = moved_by(A, L)
        live = moved.any(axis=1)
        lengths = row_norms(moved[live])[:, None]
        self.A, room = moved[live] / lengths, (b[:, None] - A @ quiet.centres)[live] / lengths
        if not region.balls:
            self.inside = _clear_of_faces(self.A, room, nearest)
        else:
            self.inside = self._clear_of_all(region, quiet, nearest)
        ends, sizes = quiet.centres + L @ self.inside, quiet.sizes + np.abs(L) @ np.abs(self.inside)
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
        if region.faces or len(region.balls) > 1:
            return Convex(self._effort, region, Reach(self.L)).solve(batch)
        smooth, ball = Smooth([self._effort], None), region.balls[0]
        return SecularEquation(
            smooth, Curvature(smooth, self.L), self.L, ball.C, ball.centre, ball.radius
        ).solve(batch)

    def _clear_of_all(self, region: Region, batch: Batch, nearest: Array) -> Array:
        """The nearest point of the region, shrunk by the most that leaves it in reach."""
        inside, pending, share = nearest.copy(), np.arange(len(batch)), 0.5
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
            pending, share = pending[~fits], share / 5
        return inside

    def __call__(self, v: Array, owner: Array) -> Array:
        inside = self.inside[:, owner, None]
        ray = v - inside
        excess = (np.tensordot(self.A, ray, 1) / (self.room[:, owner, None] + TINY)).max(axis=0, initial=0.0)
        for CL, miss, room in self.balls:  # the positive root of |miss + moved / excess| = radius
            moved, room = np.tensordot(CL, ray, 1), room[owner, None]
            half = np.einsum("is,isk->sk", miss[:, owner], moved)
            excess = np.maximum(
                excess, (half + np.sqrt(half**2 + room * squared_norm(moved))) / (room + TINY)
            )
        return np.where(excess > 1, inside + ray / np.maximum(excess, 1), v)


def _clear_of_faces(A: Array, room: Array, nearest: Array) -> Array:
    """The nearest point that is clear of every face, by the widest margin that fits."""
    inside, pending = nearest.copy(), np.arange(room.shape[1])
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
        pending, margin = pending[~fits], margin / 5
    return inside
