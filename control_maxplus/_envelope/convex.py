"""A concave form on a convex region: a quadratic or a conic program."""

from typing import Any

import numpy as np
from scipy import sparse

from .._numerics.linalg import EPS, Array, inner, positive, row_norms, squared_norm
from .._optimize.conic import ConicProgram
from .._optimize.qp import INFEASIBLE, OUT_OF_REACH, UNBOUNDED, Instances, ProgramSolution, QuadraticProgram
from .._problem.region import FEASIBLE, Region
from .forms import Form, Hypograph
from .interface import Batch, Optimum, Reach
from .rows import FinalRows, finite_size, moved_by
from .smooth import Curvature, Smooth

_WEAK = 1e-6  # a direction with less curvature is not scaled up to 1, which would swamp the others
_DENSE_VARIABLES = 200  # of a hypograph. With more, the sparse solver is the faster
_SECOND_OPINION = 1e-8  # a dense answer with this relative doubt is solved again by the conic solver


class Convex:
    """The unknowns are the move, in coordinates of unit curvature, and the changes in the hypograph's variables.

    The rows are the hypograph's, and then the region's.
    """

    exact = True

    def __init__(self, form: Form, region: Region, reach: Reach) -> None:
        self.reach, self.smooth, self.graph = reach, Smooth([form], reach.shift), form.hypograph
        self.rows, self.cones = FinalRows.of(form, region), form.cones
        self.curvature: Curvature | None = None
        self.axes: Array | None = None
        self.L, self.h = reach.L, np.ones(reach.L.shape[1])
        if len(self.smooth.C):
            self.curvature = curvature = Curvature(self.smooth, reach.L)
            weak = curvature.values < _WEAK
            self.axes = curvature.axes / np.sqrt(np.where(weak, 1.0, curvature.values))
            self.L, self.h = reach.L @ self.axes, np.where(weak, curvature.values * ~curvature.flat, 1.0)
        self.unit = np.zeros(0)  # of the hypograph's variables
        self._lay_out()

    def _lay_out(self) -> None:
        graph, rows = self.graph, self.rows
        times = lambda A: self._whitened(moved_by(A, self.reach.L))
        blocks, lower, upper = [times(rows.A)], [rows.lower], [rows.upper]
        if graph is not None:
            blocks, lower, upper = (
                [times(-graph.A), *blocks],
                [np.full(len(graph.b), -np.inf), *lower],
                [0 * graph.b, *upper],
            )
            self.unit = _units(graph, row_norms(blocks[0]))
        self.conic = bool(self.cones or rows.balls) or len(self.unit) > _DENSE_VARIABLES
        A = (
            sparse.vstack([sparse.csr_array(block) for block in blocks], "csr")
            if self.conic
            else np.vstack(blocks)
        )
        if graph is not None:
            T = sparse.vstack(
                [graph.T * self.unit, sparse.csr_array((A.shape[0] - len(graph.b), len(self.unit)))]
            )
            A = sparse.hstack([A, T], "csr") if self.conic else np.hstack([A, T.toarray()])
            self.h = np.concatenate([self.h, graph.curvature * self.unit**2])
        lengths = np.sqrt((A * A).sum(axis=1)) if self.conic else row_norms(A)
        self.lower, self.upper = np.concatenate(lower)[:, None], np.concatenate(upper)[:, None]
        self.bound_sizes = finite_size(self.lower, self.upper)
        self.live: Any = slice(None) if lengths.all() else np.flatnonzero(lengths)
        self.dead, self.lengths = np.flatnonzero(lengths == 0), lengths[self.live, None]
        self.A = (
            sparse.diags_array(1 / self.lengths[:, 0]) @ A[self.live]
            if self.conic
            else A[self.live] / self.lengths
        )
        self.program = None if self.conic else QuadraticProgram(self.h, self.A, FEASIBLE)
        self._cones: ConicProgram | None = None

    def _whitened(self, M: Any) -> Any:
        return M if self.axes is None else M @ self.axes

    def solve(self, batch: Batch) -> Optimum:
        centres, graph, rank = batch.centres, self.graph, self.L.shape[1]
        t, lower, upper, sizes = self._bounds(batch)
        live, lengths = self.live, self.lengths
        problems = Instances(
            self._gradient(batch, t), lower[live] / lengths, upper[live] / lengths, sizes[live] / lengths
        )
        found = self._solutions(problems, batch)

        moves = found.z[:rank] if self.axes is None else self.axes.dot(found.z[:rank])
        ends, effort = centres + self.reach.L.dot(moves), squared_norm(moves) / 2
        values = (self.smooth.constants if self.smooth.constant else self.smooth.at(ends)[0]) - effort
        if graph is not None:
            t = t + self.unit[:, None] * found.z[rank : len(self.h)]
            values += graph.weights @ t - graph.curvature @ (t * t) / 2
        for C, centre in self.cones:
            values -= np.sqrt(squared_norm(C @ ends - centre[:, None]))
        error_estimate = (
            found.error_estimate
            if self.curvature is None
            else found.error_estimate + self.curvature.error_estimate(2 * effort)
        )
        if found.status.any():
            values[found.status == UNBOUNDED], values[found.status == INFEASIBLE] = np.inf, -np.inf
        if self.dead.size:
            excess = (np.maximum(lower, -upper) - FEASIBLE * sizes)[self.dead]
            missed, proven = (
                (excess > 0).any(axis=0),
                (excess > OUT_OF_REACH * self._dead_reach()).any(axis=0),
            )
            values[missed], error_estimate[missed] = -np.inf, np.where(proven, 0.0, np.inf)[missed]
        return Optimum.exact(values, moves, ends, error_estimate)

    def _dead_reach(self) -> Array:
        """How far the inputs may in truth move the rows that were taken for fixed."""
        reach, first = np.zeros(len(self.lower)), 0 if self.graph is None else len(self.graph.b)
        A, L = self.rows.A, self.reach.L
        reach[first : first + len(A)] = row_norms(A @ L) + EPS * (np.abs(A) @ row_norms(L))
        return reach[self.dead, None]

    def _bounds(self, batch: Batch) -> tuple[Array, Array, Array, Array]:
        """The hypograph's variables at v = 0; and each row's bounds and size, measured from there."""
        rows, graph, t = self.rows, self.graph, self.unit
        size = np.abs(rows.A) @ batch.sizes
        margins = rows.margins[:, None] * (size + finite_size(rows.lower, rows.upper)[:, None])
        level = rows.A @ batch.centres + margins
        if graph is not None:
            t, clearance = graph.solution(graph.A @ batch.centres + graph.b[:, None])
            level = np.vstack([-clearance, level])
            size = np.vstack([np.abs(graph.A) @ batch.sizes + np.abs(graph.b)[:, None], size])
        return t, self.lower - level, self.upper - level, size + self.bound_sizes

    def _gradient(self, batch: Batch, t: Array) -> Array:
        g = np.zeros((self.L.shape[1], len(batch)))
        if not self.smooth.constant:
            g = self.L.T @ self.smooth.at(batch.centres)[1]
        if self.graph is None:
            return g
        return np.vstack(
            [g, self.unit[:, None] * (self.graph.weights[:, None] - self.graph.curvature[:, None] * t)]
        )

    def _solutions(self, problems: Instances, batch: Batch) -> ProgramSolution:
        count = len(batch)
        if not problems.g.size or not (self.conic or len(self.A)):
            return self._unconstrained(problems.g, batch)
        if self.program is None:
            return self._by_cones(problems, batch)
        found = self.program.solve(problems, batch.progress)
        if count > 1 or not found.error_estimate[0] <= _SECOND_OPINION * squared_norm(found.z)[0]:
            which = np.flatnonzero(
                found.error_estimate
                > _SECOND_OPINION * (squared_norm(found.z) + np.abs(inner(found.z, problems.g)))
            )
            if which.size:
                other = self._by_cones(problems[which], Batch.at(batch.centres[:, which]))
                better = other.error_estimate < found.error_estimate[which]
                which = which[better]
                found.z[:, which], found.status[which], found.error_estimate[which] = (
                    other.z[:, better],
                    other.status[better],
                    other.error_estimate[better],
                )
        return found

    def _unconstrained(self, g: Array, batch: Batch) -> ProgramSolution:
        """No row can be moved: a plain quadratic, unless a ball is missed."""
        batch.progress.advance(len(batch))
        slides = (np.abs(g[self.h == 0]) > FEASIBLE * np.abs(g).max(axis=0, initial=0.0)).any(axis=0)
        inside = Region(balls=self.rows.balls).contains(batch.centres, batch.sizes)
        status = np.where(inside, UNBOUNDED * slides, INFEASIBLE)
        z = g * (self.h > 0)[:, None] / positive(self.h)[:, None]
        return ProgramSolution(z, status, np.zeros(len(batch)), np.zeros((0, len(batch))))

    def _by_cones(self, problems: Instances, batch: Batch) -> ProgramSolution:
        """Each 2-norm adds one more unknown, which bounds it."""
        count, extra = len(batch), len(self.cones)
        tips = [(C, centre, 0.0) for C, centre in self.cones] + [
            (b.C, b.centre, b.radius) for b in self.rows.balls
        ]
        if self._cones is None:
            self._cones = self._conic_program([C for C, _, _ in tips])
        offsets = [
            part
            for C, c, radius in tips
            for part in (np.full((1, count), radius), C @ batch.centres - c[:, None])
        ]
        padded = Instances(
            np.vstack([problems.g, np.full((extra, count), -1.0)]),
            problems.lower,
            problems.upper,
            problems.sizes,
        )
        found = self._cones.solve(padded, np.vstack([np.zeros((0, count)), *offsets]), batch.progress)
        found.z = found.z[: len(self.h)]
        return found

    def _conic_program(self, matrices: list[Array]) -> ConicProgram:
        extra, n = len(self.cones), self.L.shape[0]
        H = sparse.diags_array(np.concatenate([self.h, np.zeros(extra)]))
        A = sparse.hstack([sparse.csr_array(self.A), sparse.csr_array((self.A.shape[0], extra))])
        blocks = [len(C) + 1 for C in matrices]
        stacked = np.vstack([np.zeros((0, n)), *(part for C in matrices for part in (np.zeros(n), C))])
        places = np.cumsum([0, *blocks])[:extra], len(self.unit) + np.arange(extra)
        bounds = sparse.csr_array((np.ones(extra), places), (len(stacked), len(self.unit) + extra))
        return ConicProgram(
            H,
            A,
            sparse.hstack([sparse.csr_array(stacked) @ sparse.csr_array(self.L), bounds]),
            blocks,
            FEASIBLE,
        )


def _units(graph: Hypograph, steepness: Array) -> Array:
    """Each variable is measured in the steepest slope that bounds it; a squared one has at most unit curvature."""
    unit, children = np.zeros(len(graph.parent)), np.flatnonzero(graph.parent >= 0)
    np.maximum.at(unit, graph.owner, steepness)
    np.maximum.at(unit, graph.owner[graph.parent[children]], unit[children])
    unit = np.where(unit > 0, unit, positive(unit.max()))
    return np.where(graph.curvature > 0, positive(graph.curvature) ** -0.5, unit)
