"""A concave quadratic plus a concave piecewise-linear payoff, on a polytope: a quadratic program."""

import numpy as np
from scipy.linalg import block_diag

from .._numerics.linalg import RANK_TOLERANCE, Array, positive, row_norms
from .._numerics.progress import Progress
from .._optimize.qp import Programs, unit_rows
from .._problem.region import FEASIBLE
from .forms import Hypograph
from .interface import Optimum
from .smooth import Smooth


def moved_by(A: Array, L: Array) -> Array:
    """A L, with rows that have cancelled to round-off set to zero: the inputs cannot move those."""
    AL = A @ L
    return AL * (row_norms(AL) > RANK_TOLERANCE * (np.abs(A) @ row_norms(L)))[:, None]


class Polyhedral:
    """The unknowns are the move, in coordinates of unit curvature, and the hypograph's variables."""

    exact = True

    def __init__(self, smooth: Smooth, faces: tuple[Array, Array] | None) -> None:
        self.smooth, curvature, n = smooth, smooth.curvature, len(smooth.L)
        graph = smooth.form.hypograph or Hypograph.zero(n)
        A, b = faces or (np.zeros((0, n)), np.zeros(0))
        self.A, self.b = np.vstack([-graph.A, A]), np.concatenate([graph.b, b])[:, None]

        weak = curvature.values < 1e-6
        self.axes = curvature.axes / np.sqrt(np.where(weak, 1.0, curvature.values))
        moved = moved_by(self.A, smooth.L) @ self.axes
        # Each variable of the hypograph is measured in the steepest slope that bounds it.
        steepness = row_norms(moved[: len(graph.b)])
        unit = (np.abs(graph.T) * steepness[:, None]).max(axis=0, initial=0.0)
        unit = np.where(unit > 0, unit, positive(unit.max(initial=0.0)))
        self.weights = (graph.weights * unit)[:, None]
        rows = np.hstack([moved, np.vstack([graph.T * unit, np.zeros((len(b), len(unit)))])])
        self.live = rows.any(axis=1)
        rows, self.lengths = unit_rows(rows[self.live])

        H = block_diag(np.diag(np.where(weak, curvature.values * ~curvature.flat, 1.0)), np.diag(0 * unit))
        self.programs = Programs(H, rows, np.eye(len(H))[:, H.diagonal() < 1])

    def solve(self, centres: Array, sizes: Array, progress: Progress) -> Optimum:
        count, rank = centres.shape[1], len(self.axes)
        room, slack = self.b - self.A @ centres, FEASIBLE * (np.abs(self.b) + np.abs(self.A) @ sizes)
        gradient = np.vstack(
            [self.axes.T @ self.smooth.gradient(centres), np.repeat(self.weights, count, axis=1)]
        )
        if self.live.any():
            z, status = self.programs.solve(
                gradient, room[self.live] / self.lengths, slack[self.live] / self.lengths, progress
            )
        else:
            slides = np.abs(self.programs.flat.T @ gradient) > 1e-9 * np.abs(gradient).max(
                axis=0, initial=0.0
            )
            z, status = gradient, slides.any(axis=0).astype(int)
            progress.advance(count)
        moves = self.axes @ z[:rank]
        values = self.smooth.value(centres, moves) + self.weights[:, 0] @ z[rank:]
        values[status > 0] = np.inf
        values[(status < 0) | (room + slack < 0)[~self.live].any(axis=0)] = -np.inf
        return Optimum.proven(values, moves)
