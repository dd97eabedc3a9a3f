"""An upper bound on each box for  f(y) - effort - penalty,  and a promising point in it."""

from dataclasses import dataclass

import numpy as np

from .._expression.graph import Graph
from .._expression.intervals import Enclosure, Evaluation
from .._numerics.linalg import EPS, RANK_TOLERANCE, TINY, Array, inner, positive, row_norms, squared_norm
from .._problem.region import Region
from .boxes import Boxes
from .search.objective import Objective

# Rounding is not directed, so a bound that is a sum is raised by this share of its terms.
_MARGIN = 256 * EPS
# A combination of states is made an axis only if this much of it is new.
_INDEPENDENT = 1e-3
_DEFINITE = 1e-9  # the least curvature of the effort that is used as such


@dataclass(slots=True, eq=False)
class BoxBounds:
    upper_bound: Array
    gain: Array  # as in `Boxes`
    points: Array  # (d, count), in the region where that could be arranged
    middles: Array  # the values at the middles; -inf outside the region


class Relaxation:
    """Boxes are laid along combinations of states that the graph or the region is written in.

    A kink or a face is then parallel to their sides. In those coordinates z, the move is v = back @ (z - centres).
    """

    def __init__(self, graph: Graph, region: Region, objective: Objective) -> None:
        (self.graph, rows), L, y = graph.factored, objective.L, objective.centres
        normals, _, limits = region.slabs(len(L))
        if region.equalities is not None:
            normals, limits = normals[len(region.equalities[1]) :], limits[len(region.equalities[1]) :]
        axes, forward = _axes(rows, normals, L)
        self.centres, self.scales, self.back = axes @ y, row_norms(forward), np.linalg.inv(forward)
        self.forward = forward
        self.rows, self.offsets = self._in_z(rows, axes, L, y)
        self.cuts = objective.cuts

        self.low, self.high = np.full(self.centres.shape, -np.inf), np.full(self.centres.shape, np.inf)
        self.faces, self.room = np.zeros((0, len(axes))), self.centres[:0]
        if len(normals):
            faces, offsets = self._in_z(normals, axes, L, y)
            self._set_faces(faces, limits[:, None] - offsets)
        self.balls = []
        for ball in region.balls:
            C, offsets = self._in_z(ball.C, axes, L, y)
            self.balls.append((C, offsets - ball.centre[:, None], ball.radius))
        self._set_effort(objective)

    def _set_faces(self, faces: Array, room: Array) -> None:
        """Those that are parallel to the boxes' sides become bounds."""
        entries = np.count_nonzero(faces, axis=1)
        self.faces, self.room = faces[entries > 1], room[entries > 1]
        for face, bound in zip(faces[entries == 1], room[entries == 1], strict=True):
            i = np.flatnonzero(face)[0]
            side, tighter = (self.high, np.minimum) if face[i] > 0 else (self.low, np.maximum)
            side[i] = tighter(side[i], bound / face[i])

    def _in_z(self, rows: Array, axes: Array, L: Array, y: Array) -> tuple[Array, Array]:
        """C and offsets with rows @ y = offsets + C z. A multiple of an axis comes out exactly."""
        C = rows @ L @ self.back
        reach = np.abs(C) * self.scales
        C[reach <= RANK_TOLERANCE / 100 * (np.abs(rows) @ row_norms(L))[:, None]] = 0
        offsets = rows @ y - C @ self.centres
        leads = (axes != 0).argmax(axis=1)
        factors = rows[:, leads] / axes[np.arange(len(axes)), leads]
        same = (rows[:, None] == factors[:, :, None] * axes).all(axis=2)
        multiples = same.any(axis=1)
        C[multiples], offsets[multiples] = np.where(same, factors, 0.0)[multiples], 0
        return C, offsets

    def _set_effort(self, objective: Objective) -> None:
        """With d = z - centres, the effort is |R d|^2 / 2 - |N d|^2 / 2 - linear' d."""
        back, d = self.back, len(self.back)
        curvature, axes = (np.ones(d), np.eye(d)) if objective.W is None else np.linalg.eigh(objective.W)
        roots = np.sqrt(np.abs(curvature))[:, None] * axes.T @ back
        self.R = np.asarray(np.linalg.qr(roots * (curvature > 0)[:, None], mode="r"))
        self.N = roots[curvature < 0]
        self.W = self.R.T @ self.R - self.N.T @ self.N
        self.linear = None if objective.linear_term is None else back.T @ objective.linear_term
        self.unroot = np.linalg.inv(self.R) if curvature.min() > _DEFINITE else None
        self.spreads = None if self.unroot is None else row_norms(self.unroot)[:, None]

    def values(self, z: Array, owner: Array) -> Array:
        """At single points; -inf outside the region."""
        values = self.graph(self.offsets.take(owner, axis=1) + self.rows @ z) - self._effort(z, owner)[0]
        if self.cuts is not None:
            values -= self.cuts.penalty(self.moves(z, owner)[:, :, None], owner)[:, 0]
        if self.constrained:
            values[self._constraints(z, owner)[0].max(axis=0) > 0] = -np.inf
        return values

    @property
    def constrained(self) -> bool:
        return bool(len(self.faces) or self.balls)

    def moves(self, z: Array, owner: Array) -> Array:
        return self.back @ (z - self.centres.take(owner, axis=1))

    def _effort(self, z: Array, owner: Array) -> tuple[Array, Array]:
        """Its value and gradient."""
        d = z - self.centres.take(owner, axis=1)
        rooted = self.R @ d
        effort, gradient = squared_norm(rooted) / 2, self.R.T @ rooted
        if len(self.N):
            effort, gradient = effort - squared_norm(self.N @ d) / 2, gradient - self.N.T @ (self.N @ d)
        if self.linear is not None:
            effort, gradient = effort - inner(self.linear[:, owner], d), gradient - self.linear[:, owner]
        return effort, gradient

    def _constraints(self, z: Array, owner: Array) -> tuple[Array, Array]:
        """Convex functions that are at most zero in the region: their values, and gradients (rows, d, count)."""
        values = [self.faces @ z - self.room[:, owner]]
        gradients = [np.broadcast_to(self.faces[:, :, None], (*self.faces.shape, len(owner)))]
        for C, offsets, radius in self.balls:
            miss = offsets[:, owner] + C @ z
            distance = np.sqrt(squared_norm(miss))
            values.append((distance - radius)[None])
            gradients.append((C.T @ miss / (distance + TINY))[None])
        return np.concatenate(values), np.concatenate(gradients)

    def bound(self, boxes: Boxes, side: int = 0) -> BoxBounds:
        """With a `side`, only for the part of each box on that side of its first kink or jump."""
        low, high, owner = boxes.low, boxes.high, boxes.owner
        run = Evaluation(self.rows, self.offsets.take(owner, axis=1), low, high, side)
        f, middle, radius = run.of(self.graph), (low + high) / 2, run.radius
        (effort, pull), model = self._effort(middle, owner), _Model.of(f, run)
        middles, terms = (
            f.middle - effort,
            np.abs(f.middle) + np.abs(effort) + inner(np.abs(model.slope) + np.abs(pull), radius),
        )
        if self.cuts is not None:
            middles -= self.cuts.penalty(self.moves(middle, owner)[:, :, None], owner)[:, 0]
            terms += model.charge(*self._cut(middle, radius, owner, model.slope - pull), radius)
        if self.constrained:
            excess, normals = self._constraints(middle, owner)
            middles[excess.max(axis=0) > 0] = -np.inf
            terms += model.restrict(excess, normals, radius, pull)
        if side:
            guard = _Model.of(run.guard, run)
            terms += model.restrict(-guard.level[None], -guard.slope[None], radius, pull)

        centred, points = self._best_of_model(model.slope, effort, pull, middle, radius)
        centred += model.level + _MARGIN * terms
        natural = model.top - self._least_effort(middle - self.centres.take(owner, axis=1), radius, owner)
        upper_bound = np.fmin(
            np.fmin(np.where(centred > -np.inf, centred, np.inf), natural), boxes.upper_bound
        )
        points = np.fmin(np.fmax(points, low), high)
        if side:  # onto the side, by what the guard is sure to be
            surely = 2 * run.guard.middle - guard.level + inner(guard.slope, points - middle)
            points = _pushed(points, np.maximum(-surely, 0), -guard.slope, boxes)
        for _ in range(3 * self.constrained):
            excess, normals = self._constraints(points, owner)
            worst, each = excess.argmax(axis=0), np.arange(len(boxes))
            points = _pushed(points, np.maximum(excess[worst, each], 0), normals[worst, :, each].T, boxes)
        return BoxBounds(
            upper_bound,
            model.gain + np.abs(self.W.diagonal())[:, None] * radius * radius / 8,
            points,
            middles,
        )

    def _best_of_model(
        self, slope: Array, effort: Array, pull: Array, middle: Array, radius: Array
    ) -> tuple[Array, Array]:
        """A bound on  slope' (z - middle) - effort(z)  over each box, and about where that is greatest."""
        rise = slope - pull
        tangent = inner(np.abs(rise), radius) - effort
        if self.unroot is None:
            step = rise / positive(self.W.diagonal())[:, None]
            return tangent + squared_norm(np.abs(self.N) @ radius) / 2, middle + np.where(
                step == step, step, 0
            )
        # In the coordinates R (z - middle) the model is a sum of parabolas, each on a range of its own.
        peak, span = self.unroot.T @ rise, np.abs(self.R) @ radius
        best = np.minimum(np.abs(peak), span)
        step = self.unroot @ peak
        return np.minimum(inner(best, np.abs(peak) - best / 2) - effort, tangent), middle + np.where(
            step == step, step, 0
        )

    def _least_effort(self, d: Array, radius: Array, owner: Array) -> Array:
        centre, span = np.abs(self.R @ d), np.abs(self.R) @ radius
        least = squared_norm(np.maximum(centre - span, 0)) / 2
        if self.linear is None and not len(self.N) and self.unroot is not None:
            alone = np.maximum(np.abs(d) - radius, 0) / self.spreads
            return np.maximum(least, alone.max(axis=0) ** 2 / 2)
        least -= squared_norm(np.abs(self.N @ d) + np.abs(self.N) @ radius) / 2
        if self.linear is not None:
            least -= inner(self.linear[:, owner], d) + inner(np.abs(self.linear[:, owner]), radius)
        return least

    def _cut(self, middle: Array, radius: Array, owner: Array, rise: Array) -> tuple[Array, Array]:
        """An affine function under the penalty: the highest cut, leaning toward the one that it meets."""
        assert self.cuts is not None
        slopes, each = self.cuts.slopes[:, :, owner], np.arange(len(owner))
        values = self.cuts.offsets[:, owner] + (slopes * self.moves(middle, owner)).sum(axis=1)
        slopes, top = self.back.T @ slopes, values.argmax(axis=0)
        value, slope = values[top, each], slopes[top, :, each].T
        values, slopes = values - value, slopes - slope
        values[top, each] = -np.inf
        gap, turn, share = _best_row(
            values, slopes, (np.abs(slopes) * radius).sum(axis=1), radius, rise - slope
        )
        share = np.minimum(share, 1)
        return value + share * gap, slope + share * turn


@dataclass(slots=True, eq=False)
class _Model:
    """On each box, everything but the effort is at most  level + slope' (z - middle),  and at most `top`."""

    level: Array
    slope: Array
    top: Array
    gain: Array

    @classmethod
    def of(cls, f: Enclosure, run: Evaluation) -> "_Model":
        zero = np.zeros((len(run.radius) + 1, run.radius.shape[1]))
        slope, spread = f.slope + zero, f.spread + zero
        jump, gain = slope[-1] + spread[-1], spread[:-1] * run.radius
        level = f.middle + gain.sum(axis=0) + jump
        return cls(
            level,
            slope[:-1],
            f.high + zero[0],
            gain + run.blame * np.abs(jump) if np.ndim(run.blame) else gain,
        )

    def charge(self, value: Array, slope: Array, radius: Array) -> Array:
        """Subtract an affine function that lies under a penalty. Returns the size of its terms."""
        span = inner(np.abs(slope), radius)
        self.level, self.slope, self.top = (
            self.level - value,
            self.slope - slope,
            self.top - np.maximum(value - span, 0),
        )
        self.gain = self.gain + np.abs(slope) * radius / 8
        return np.abs(value) + span

    def restrict(self, excess: Array, normals: Array, radius: Array, pull: Array) -> Array:
        """Use rows  excess + normals' (z - middle) <= 0,  the best one by its multiplier. Returns the size of its terms."""
        spans = (np.abs(normals) * radius).sum(axis=1)
        self.top[(excess > spans * (1 + _MARGIN)).any(axis=0)] = -np.inf
        value, normal, multiplier = _best_row(excess, normals, spans, radius, self.slope - pull)
        self.level, self.slope = self.level - multiplier * value, self.slope - multiplier * normal
        return multiplier * (np.abs(value) + inner(np.abs(normal), radius))


def _pushed(points: Array, excess: Array, normal: Array, boxes: Boxes) -> Array:
    """Points moved, within their boxes, to just inside a row that they break by this much."""
    direction = (boxes.high - boxes.low) ** 2 * normal
    step = direction * (1 + _INDEPENDENT) * excess / (inner(normal, direction) + TINY)
    return np.fmin(np.fmax(points - step, boxes.low), boxes.high)


def _best_row(
    values: Array, gradients: Array, spans: Array, radius: Array, rise: Array
) -> tuple[Array, Array, Array]:
    """Of the rows that cross each box, the one that best stops the rise: its value, gradient and multiplier."""
    along = (gradients * (rise * radius**2)).sum(axis=1)
    multipliers = np.where(
        (values + spans > 0) & (along > 0), along / (((gradients * radius) ** 2).sum(axis=1) + TINY), 0.0
    )
    values = np.where(multipliers > 0, values, 0.0)
    left = (np.abs(rise - multipliers[:, None] * gradients) * radius).sum(axis=1) - multipliers * values
    best, each = np.nan_to_num(left, nan=np.inf).argmin(axis=0), np.arange(values.shape[1])
    return values[best, each], gradients[best, :, each].T, multipliers[best, each]


def _axes(rows: Array, normals: Array, L: Array) -> tuple[Array, Array]:
    """Combinations of states for the axes, and how v moves them. Where there are too few, v's own fill in."""
    d, n = L.shape[1], len(L)
    simplest = rows[np.argsort(np.count_nonzero(rows, axis=1), kind="stable")]
    ordered = [normals, simplest] if len(normals) <= 2 * n else [simplest, normals]
    axes, forward, basis = [], [], np.zeros((0, d))
    candidates = np.vstack(ordered)
    for axis, moved, size in zip(candidates, candidates @ L, np.abs(candidates) @ row_norms(L), strict=True):
        new = moved - basis.T @ (basis @ moved)
        length = np.sqrt(new @ new)
        if length > max(_INDEPENDENT * np.sqrt(moved @ moved), RANK_TOLERANCE * size):
            axes.append(axis)
            forward.append(moved)
            basis = np.vstack([basis, new / length])
            if len(basis) == d:
                return np.array(axes), np.array(forward)
    rest = np.linalg.qr(basis.T, mode="complete").Q.T[len(basis) :]
    return np.vstack([*axes, np.zeros((len(rest), n))]), np.vstack([*forward, rest])
