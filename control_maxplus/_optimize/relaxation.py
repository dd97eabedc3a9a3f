"""An upper bound on each box for  f(z) - effort(z) - penalty(z)  in a region, and a promising point in it.

A box is |z - m| <= r, entry by entry, with the middle m and the radius r. Write s = z - m and
d = z - centres. f is the traced function, the penalty is the largest of some affine cuts, and

    effort(z) = |R d|^2 / 2 - |N d|^2 / 2 - linear' d.

Interval arithmetic gives two bounds on f over the box (see `_AffineBound`), and each leads to a bound on the whole:

    natural form:  f <= top,               so the objective is at most  top - (the least effort on the box);
    centred form:  f <= level + slope' s,  so it is at most  level + (the maximum of slope' s - effort).

The first serves wide boxes. The second is exact to second order in r where f is smooth, so it closes peaks.
The penalty and the region enter the centred form by weak duality. A convex combination of cuts lies below
the penalty, so it may be subtracted instead. A constraint g <= 0 makes -mu g >= 0 in the region for any
mu >= 0, so that may be added. The weights and multipliers are heuristic, but every choice gives a valid bound.

Rounding is not directed, so these are bounds up to round-off. The last axis of an array runs over the boxes,
and `owner` gives the problem of the batch that each box belongs to.
"""

from dataclasses import dataclass

import numpy as np

from .._expression.graph import Graph
from .._expression.intervals import Enclosure, Evaluation
from .._numerics.linalg import EPS, RANK_TOLERANCE, TINY, Array, inner, positive, row_norms, squared_norm
from .._problem.region import Region
from .boxes import Boxes
from .search.objective import Objective

# The centred form is raised by this share of its terms. A sum of k terms errs by at most about k EPS / 2 of
# them, so it covers a few hundred operations. It is no rigorous bound for the round-off inside f.
_MARGIN = 256 * EPS
# Heuristics. A row becomes an axis only if this share of it is independent of the earlier axes: less would
# make the change of coordinates ill-conditioned, and more would leave kinks slanted to the boxes.
_INDEPENDENT = 1e-3
# R is inverted only if every curvature of the effort exceeds this. Otherwise the weaker tangent bound is used.
_DEFINITE = 1e-9
# A coefficient below this share of its terms is taken for the round-off of an exact zero.
_NEGLIGIBLE = RANK_TOLERANCE / 100
# A trial point is pushed this share beyond a constraint that it breaks, up to this many times. Neither
# affects a bound.
_OVERSHOOT = 1e-3
_PUSHES = 3


@dataclass(slots=True, eq=False)
class BoxBounds:
    """What `Relaxation.bound` finds for each box."""

    upper_bound: Array
    gain: Array  # as in `Boxes`
    points: Array  # (d, count), in the region where that could be arranged
    middles: Array  # the values at the middles; -inf outside the region


class Relaxation:
    """Boxes are laid along combinations of states that the graph or the region is written in.

    A kink or a face is then parallel to their sides. In those coordinates z, the move is v = back @ (z - centres).
    """

    def __init__(self, graph: Graph, region: Region, objective: Objective) -> None:
        """Express the graph, the region and the effort in z. Equalities must already be eliminated.

        The graph's variables become offsets + rows @ z, and the region becomes low <= z <= high,
        faces @ z <= room, and the balls.
        """
        self.graph, rows = graph.factored
        L = objective.L
        y = objective.centres
        normals, _, limits = region.slabs(len(L))
        if region.equalities is not None:
            first = len(region.equalities[1])
            normals = normals[first:]
            limits = limits[first:]
        axes, forward = _axes(rows, normals, L)
        self.centres = axes @ y
        self.scales = row_norms(forward)
        self.back = np.linalg.inv(forward)
        self.forward = forward
        self.rows, self.offsets = self._in_z(rows, axes, L, y)
        self.cuts = objective.cuts

        self.low = np.full(self.centres.shape, -np.inf)
        self.high = np.full(self.centres.shape, np.inf)
        self.faces = np.zeros((0, len(axes)))
        self.room = self.centres[:0]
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
        self.faces = faces[entries > 1]
        self.room = room[entries > 1]
        for face, bound in zip(faces[entries == 1], room[entries == 1], strict=True):
            i = np.flatnonzero(face)[0]
            if face[i] > 0:
                self.high[i] = np.minimum(self.high[i], bound / face[i])
            else:
                self.low[i] = np.maximum(self.low[i], bound / face[i])

    def _in_z(self, rows: Array, axes: Array, L: Array, y: Array) -> tuple[Array, Array]:
        """Return C, (k, d), and offsets, (k, problems), with rows @ (y + L v) = offsets + C z.

        A row that is a multiple of an axis comes out exactly, so that its kinks stay parallel to the boxes.
        """
        C = rows @ L @ self.back
        reach = np.abs(C) * self.scales
        C[reach <= _NEGLIGIBLE * (np.abs(rows) @ row_norms(L))[:, None]] = 0
        offsets = rows @ y - C @ self.centres
        leads = (axes != 0).argmax(axis=1)
        factors = rows[:, leads] / axes[np.arange(len(axes)), leads]
        same = (rows[:, None] == factors[:, :, None] * axes).all(axis=2)
        multiples = same.any(axis=1)
        C[multiples] = np.where(same, factors, 0.0)[multiples]
        offsets[multiples] = 0
        return C, offsets

    def _set_effort(self, objective: Objective) -> None:
        """Write the objective's effort as |R d|^2 / 2 - |N d|^2 / 2 - linear' d.

        R is triangular and holds the positive curvatures, and N holds the negative ones. `unroot` is the
        inverse of R, or None if some curvature is not clearly positive.
        """
        back = self.back
        d = len(back)
        if objective.W is None:
            curvature = np.ones(d)
            axes = np.eye(d)
        else:
            curvature, axes = np.linalg.eigh(objective.W)
        roots = np.sqrt(np.abs(curvature))[:, None] * axes.T @ back
        self.R = np.asarray(np.linalg.qr(roots * (curvature > 0)[:, None], mode="r"))
        self.N = roots[curvature < 0]
        self.W = self.R.T @ self.R - self.N.T @ self.N
        self.linear = None if objective.linear_term is None else back.T @ objective.linear_term
        self.unroot = np.linalg.inv(self.R) if curvature.min() > _DEFINITE else None
        self.spreads = None if self.unroot is None else row_norms(self.unroot)[:, None]

    def values(self, z: Array, owner: Array) -> Array:
        """Return the objective at the points z, (d, count). It is -inf outside the region."""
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
        """Return the moves v of the points z."""
        return self.back @ (z - self.centres.take(owner, axis=1))

    def _effort(self, z: Array, owner: Array) -> tuple[Array, Array]:
        """Return the effort, (count,), and its gradient, (d, count), at the points z."""
        d = z - self.centres.take(owner, axis=1)
        rooted = self.R @ d
        effort = squared_norm(rooted) / 2
        gradient = self.R.T @ rooted
        if len(self.N):
            effort = effort - squared_norm(self.N @ d) / 2
            gradient = gradient - self.N.T @ (self.N @ d)
        if self.linear is not None:
            effort = effort - inner(self.linear[:, owner], d)
            gradient = gradient - self.linear[:, owner]
        return effort, gradient

    def _constraints(self, z: Array, owner: Array) -> tuple[Array, Array]:
        """Return the values (rows, count) and gradients (rows, d, count) of the constraints g(z) <= 0.

        Each g is convex, so its tangent lies below it and is also at most zero in the region.
        """
        values = [self.faces @ z - self.room[:, owner]]
        gradients = [np.broadcast_to(self.faces[:, :, None], (*self.faces.shape, len(owner)))]
        for C, offsets, radius in self.balls:
            miss = offsets[:, owner] + C @ z
            distance = np.sqrt(squared_norm(miss))
            values.append((distance - radius)[None])
            gradients.append((C.T @ miss / (distance + TINY))[None])
        return np.concatenate(values), np.concatenate(gradients)

    def bound(self, boxes: Boxes, side: int = 0) -> BoxBounds:
        """Bound each box by the least of the centred form, the natural form and the bound that it had.

        With a `side` of 1 or -1, the bound holds only on that side of the box's first kink or jump.
        That part is where the evaluation's guard is at least zero, which is one more constraint.
        """
        owner = boxes.owner
        run = Evaluation(self.rows, self.offsets.take(owner, axis=1), boxes.low, boxes.high, side)
        f = run.of(self.graph)
        middle = (boxes.low + boxes.high) / 2
        radius = run.radius
        effort, pull = self._effort(middle, owner)
        model = _AffineBound.of(f, run)
        middles = f.middle - effort
        linear_terms = inner(np.abs(model.slope) + np.abs(pull), radius)
        terms = np.abs(f.middle) + np.abs(effort) + linear_terms

        if self.cuts is not None:
            middles -= self.cuts.penalty(self.moves(middle, owner)[:, :, None], owner)[:, 0]
            terms += model.charge(*self._cut(middle, radius, owner, model.slope - pull), radius)
        if self.constrained:
            excess, normals = self._constraints(middle, owner)
            middles[excess.max(axis=0) > 0] = -np.inf
            terms += model.restrict(excess, normals, radius, pull)
        if side:  # 0 <= guard <= level + slope' s
            guard = _AffineBound.of(run.guard, run)
            terms += model.restrict(-guard.level[None], -guard.slope[None], radius, pull)

        centred, points = self._best_of_model(model.slope, effort, pull, middle, radius)
        centred += model.level + _MARGIN * terms
        # A centred form of NaN or -inf comes from overflow or an undefined middle, and proves nothing.
        centred = np.where(centred > -np.inf, centred, np.inf)
        natural = model.top - self._least_effort(middle - self.centres.take(owner, axis=1), radius, owner)
        upper_bound = np.fmin(np.fmin(centred, natural), boxes.upper_bound)

        points = np.fmin(np.fmax(points, boxes.low), boxes.high)
        if side:  # Move each point to where even the guard's lower bound is positive.
            least_guard = 2 * run.guard.middle - guard.level + inner(guard.slope, points - middle)
            points = _pushed(points, np.maximum(-least_guard, 0), -guard.slope, boxes)
        if self.constrained:
            points = self._pushed_into_region(points, boxes)
        # The effort's share in the choice of a side to cut. Its weight is a heuristic.
        effort_gain = np.abs(self.W.diagonal())[:, None] * radius * radius / 8
        return BoxBounds(upper_bound, model.gain + effort_gain, points, middles)

    def _pushed_into_region(self, points: Array, boxes: Boxes) -> Array:
        """Push each point across the constraint that it breaks most, a few times. It may stay outside."""
        each = np.arange(len(boxes))
        for _ in range(_PUSHES):
            excess, normals = self._constraints(points, boxes.owner)
            worst = excess.argmax(axis=0)
            points = _pushed(points, np.maximum(excess[worst, each], 0), normals[worst, :, each].T, boxes)
        return points

    def _best_of_model(
        self, slope: Array, effort: Array, pull: Array, middle: Array, radius: Array
    ) -> tuple[Array, Array]:
        """Return a bound on  slope' s - effort(z)  over each box, and about where that is greatest.

        `effort` and `pull` are the effort and its gradient at the middle. With rise = slope - pull, the
        function is exactly  rise' s - |R s|^2 / 2 + |N s|^2 / 2 - effort.  There are two bounds.

        - Drop the term in R, which is never positive:  |rise|' r + | |N| r |^2 / 2 - effort.
        - If R is invertible, N is empty. With u = R s and p = R^-T rise, the function is the sum of
          p_i u_i - u_i^2 / 2, less `effort`. The box lies within |u| <= |R| r, where each of those
          parabolas is greatest at |u_i| = min(|p_i|, (|R| r)_i).
        """
        rise = slope - pull
        bound = inner(np.abs(rise), radius) - effort
        if self.unroot is None:
            step = rise / positive(self.W.diagonal())[:, None]
            bound = bound + squared_norm(np.abs(self.N) @ radius) / 2
        else:
            peak = self.unroot.T @ rise
            distance = np.abs(peak)
            best = np.minimum(distance, np.abs(self.R) @ radius)
            bound = np.minimum(inner(best, distance - best / 2) - effort, bound)
            step = self.unroot @ peak
        return bound, middle + np.where(np.isnan(step), 0, step)

    def _least_effort(self, d: Array, radius: Array, owner: Array) -> Array:
        """Return a lower bound on the effort over each box, whose middle is at the offset d.

        Each entry of R (d + s) is at least |R d| - |R| r in size, each entry of N (d + s) is at most
        |N d| + |N| r, and the linear term is at most linear' d + |linear|' r. If the effort is
        |R d|^2 / 2 alone, Cauchy-Schwarz also gives |R d| >= |d_i| / |row i of R^-1| for each i.
        """
        centre = np.abs(self.R @ d)
        span = np.abs(self.R) @ radius
        least = squared_norm(np.maximum(centre - span, 0)) / 2
        if self.linear is None and not len(self.N) and self.unroot is not None:
            alone = np.maximum(np.abs(d) - radius, 0) / self.spreads
            return np.maximum(least, alone.max(axis=0) ** 2 / 2)
        least -= squared_norm(np.abs(self.N @ d) + np.abs(self.N) @ radius) / 2
        if self.linear is not None:
            least -= inner(self.linear[:, owner], d) + inner(np.abs(self.linear[:, owner]), radius)
        return least

    def _cut(self, middle: Array, radius: Array, owner: Array, rise: Array) -> tuple[Array, Array]:
        """Return the value at the middle and the slope of an affine function below the penalty.

        It is (1 - share) times the cut that is highest at the middle, plus share times the cut that best
        cancels `rise`. Since 0 <= share <= 1, it nowhere exceeds the larger of the two.
        """
        assert self.cuts is not None
        slopes = self.cuts.slopes[:, :, owner]
        each = np.arange(len(owner))
        values = self.cuts.offsets[:, owner] + (slopes * self.moves(middle, owner)).sum(axis=1)
        slopes = self.back.T @ slopes
        top = values.argmax(axis=0)
        value = values[top, each]
        slope = slopes[top, :, each].T
        values = values - value
        slopes = slopes - slope
        values[top, each] = -np.inf
        gap, turn, share = _best_row(
            values, slopes, (np.abs(slopes) * radius).sum(axis=1), radius, rise - slope
        )
        share = np.minimum(share, 1)
        return value + share * gap, slope + share * turn


@dataclass(slots=True, eq=False)
class _AffineBound:
    """On each box, everything but the effort is at most  level + slope' (z - middle),  and at most `top`."""

    level: Array
    slope: Array
    top: Array
    gain: Array

    @classmethod
    def of(cls, f: Enclosure, run: Evaluation) -> "_AffineBound":
        """Return the model that follows from an enclosure of f.

        The enclosure says that f(z) - f(m) lies in (slope +- spread)' [s; 1]. Since |s| <= r,
        f(z) <= f(m) + spread' r + jump + slope' s, where the jump is the upper end of the last entry.
        """
        zero = np.zeros((len(run.radius) + 1, run.radius.shape[1]))
        slope = f.slope + zero
        spread = f.spread + zero
        jump = slope[-1] + spread[-1]
        gain = spread[:-1] * run.radius
        level = f.middle + gain.sum(axis=0) + jump
        if np.ndim(run.blame):  # A jump is charged to the sides that cause it.
            gain = gain + run.blame * np.abs(jump)
        return cls(level, slope[:-1], f.high + zero[0], gain)

    def charge(self, value: Array, slope: Array, radius: Array) -> Array:
        """Subtract value + slope' s, which lies below the penalty, and return the size of its terms.

        On the box it is at least value - |slope|' r. The natural form subtracts that or zero, whichever is
        greater. That is valid because the caller always includes the cut 0 in the penalty.
        """
        span = inner(np.abs(slope), radius)
        self.level = self.level - value
        self.slope = self.slope - slope
        self.top = self.top - np.maximum(value - span, 0)
        self.gain = self.gain + np.abs(slope) * radius / 8
        return np.abs(value) + span

    def restrict(self, excess: Array, normals: Array, radius: Array, pull: Array) -> Array:
        """Use the constraints excess + normals' s <= 0, and return the size of the terms added.

        If a row has excess > |normal|' r, no point of the box meets it, and the bound is -inf. Otherwise
        one row, times a multiplier mu >= 0, is subtracted, which can only raise the model in the region.
        """
        spans = (np.abs(normals) * radius).sum(axis=1)
        self.top[(excess > spans * (1 + _MARGIN)).any(axis=0)] = -np.inf
        value, normal, multiplier = _best_row(excess, normals, spans, radius, self.slope - pull)
        self.level = self.level - multiplier * value
        self.slope = self.slope - multiplier * normal
        return multiplier * (np.abs(value) + inner(np.abs(normal), radius))


def _pushed(points: Array, excess: Array, normal: Array, boxes: Boxes) -> Array:
    """Points moved, within their boxes, to just inside a row that they break by this much."""
    direction = (boxes.high - boxes.low) ** 2 * normal
    step = direction * (1 + _OVERSHOOT) * excess / (inner(normal, direction) + TINY)
    return np.fmin(np.fmax(points - step, boxes.low), boxes.high)


def _best_row(
    values: Array, gradients: Array, spans: Array, radius: Array, rise: Array
) -> tuple[Array, Array, Array]:
    """Choose for each box the row  value + gradient' s  that best cancels the slope `rise`.

    `values` and `spans` = |gradient|' r are (rows, count), and `gradients` is (rows, d, count). A row that
    is positive somewhere in the box gets the least-squares multiplier mu >= 0, with sides weighted by r.
    Returns the value, gradient and mu of the row with the least |rise - mu gradient|' r - mu value.
    """
    along = (gradients * (rise * radius**2)).sum(axis=1)
    useful = (values + spans > 0) & (along > 0)
    squared_lengths = ((gradients * radius) ** 2).sum(axis=1)
    multipliers = np.where(useful, along / (squared_lengths + TINY), 0.0)
    values = np.where(multipliers > 0, values, 0.0)
    remaining_rise = np.abs(rise - multipliers[:, None] * gradients)
    left = (remaining_rise * radius).sum(axis=1) - multipliers * values
    best = np.nan_to_num(left, nan=np.inf).argmin(axis=0)
    each = np.arange(values.shape[1])
    return values[best, each], gradients[best, :, each].T, multipliers[best, each]


def _axes(rows: Array, normals: Array, L: Array) -> tuple[Array, Array]:
    """Return the axes, (d, n), as combinations of states, and `forward`, (d, d), by which v moves them.

    Gram-Schmidt picks them from the region's `normals` and the graph's `rows`, sparsest rows first. The
    normals lead unless they are more than a box has. If too few are independent, directions of v fill in,
    with zero rows in the axes. The choice affects only how soon a proof closes.
    """
    d = L.shape[1]
    n = len(L)
    simplest = rows[np.argsort(np.count_nonzero(rows, axis=1), kind="stable")]
    ordered = [normals, simplest] if len(normals) <= 2 * n else [simplest, normals]
    axes = []
    forward = []
    basis = np.zeros((0, d))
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
