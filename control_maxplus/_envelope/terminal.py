"""A payoff with its targets, split into branches that each get the best solver that they allow."""

from collections import defaultdict
from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property, lru_cache, partial

import numpy as np

from .._expression.function import probe
from .._numerics.linalg import Array, symmetric
from .._numerics.precise import lift_form, like
from .._optimize.search.budget import Budget
from .._problem.region import FEASIBLE, Region
from ..payoffs import Affine
from ..payoffs._base import Constant, Payoff, Sum
from ..payoffs._tracing import Tracer
from .closed_form import ClosedForm, family
from .convex import Convex
from .decimal_form import DecimalForm, fits
from .equalities import EqualityElimination
from .forms import Form, alternatives
from .interface import Batch, Optimum, Reach, Solver
from .nonconvex import Nonconvex
from .piece import Piece
from .rows import FinalRows, moved_by
from .secular import SecularEquation
from .smooth import Curvature, Smooth

_MAX_DECIMAL_WORK = 3e7  # multiplications for one centre: several seconds
_TILT = 1e-6  # a slope that a payoff must withstand, beside the effort's curvature of 1, to count as holding


class Terminal:
    """All that happens at the final state. It does not depend on the horizon.

    `typed` is the payoff as it was given, and `payoff` the same with its plain functions read.
    """

    def __init__(
        self,
        typed: Payoff,
        n: int,
        regions: list[Region],
        budget: Budget,
        name: str,
        refusal: str | None = None,
    ) -> None:
        self.typed, self.n, self.regions, self.budget, self.name = typed, n, regions, budget, name
        self.targeted = not any(region.everywhere for region in regions)
        self.tracer = Tracer(refusal)
        self.payoff = self.tracer.traced(typed, self.probes) if typed._untraced else typed

    def with_payoff(self, typed: Payoff, refusal: str | None = None) -> "Terminal":
        """`refusal` is a reason not to read its functions."""
        return Terminal(typed, self.n, self.regions, self.budget, self.name, refusal)

    @cached_property
    def probes(self) -> Array:
        """A few states of the targets, at which a function must be defined."""
        points = _scattered(self.n)
        if not self.targeted:
            return points
        found = []
        for region in self.regions[:4]:
            lower, upper = region.box(self.n)
            bounded = np.isfinite(lower) & np.isfinite(upper)
            middle, radius = (np.where(bounded, side, 0.0) for side in (lower / 2, upper / 2))
            middle, radius = middle + radius, radius - middle
            y = np.clip(np.where(bounded, middle + radius * np.sin(3 * points), points), lower, upper)
            found.append(y[:, region.contains(y, 0 * y)])
        return np.hstack(found)

    @cached_property
    def pieces(self) -> list[Piece]:
        return [Piece(piece, self.n) for piece in alternatives(self.payoff, 1.0, self.n)]

    @cached_property
    def upper_bound(self) -> float:
        """No state has a greater payoff."""
        return self.payoff._range()[1]

    @property
    def quadratic(self) -> Form | None:
        """The payoff, if it is one quadratic."""
        form = self.pieces[0].form if len(self.pieces) == 1 else None
        return form if form and form.quadratic else None

    def lifted(self, origin: Array, model: Array) -> Array:
        """T, where the one quadratic is [e; 1]' T [e; 1] / 2 at y = origin + e. In the arithmetic of `model`."""
        form, eye = self.quadratic, np.eye(self.n)
        assert form is not None
        T, slope, origin = (
            like(np.zeros((self.n + 1, self.n + 1)), model),
            like(form.slope, model),
            like(origin, model),
        )
        T[-1, :-1] = T[:-1, -1] = slope
        T[-1, -1] = 2 * (like(form.constant, model) + slope.dot(origin))
        for square in form.squares:
            C = like(square.outputs(eye), model)
            C = np.column_stack([C, C.dot(origin) - like(square.centre, model)])
            P = square.factor * square.P
            P = lift_form(P) if model.dtype.kind == "O" else P
            T += symmetric(C.T @ (P @ C if np.ndim(P) else P * C))
        return T

    @property
    def is_zero(self) -> bool:
        return isinstance(self.payoff, Constant) and not self.payoff.value and not self.targeted

    @cached_property
    def width(self) -> int:
        """About how many numbers a solver holds for each centre."""
        forms = [piece.form for piece in self.pieces if piece.form]
        rows = (
            len(form.hypograph.b if form.hypograph else ()) + sum(len(s.centre) for s in form.squares)
            for form in forms
        )
        return (
            self.n
            + max(rows, default=0)
            + max(len(region.faces[1]) if region.faces else 0 for region in self.regions)
        )

    def ignores(self, directions: Array, units: Array) -> bool:
        """Whether moving the final state along these directions is seen to change nothing."""
        if any(moved_by(A, directions).any() for region in self.regions for A in region.normals()):
            return False
        rng, sizes = np.random.default_rng(0), np.geomspace(1e-3, 1e3, 512)
        y = units[:, None] * rng.normal(size=(self.n, 512)) * sizes
        y = y[:, np.any([region.contains(y, 0 * y) for region in self.regions], axis=0)]
        if not y.size:
            y = self.probes
        moved = y + directions @ rng.normal(size=(directions.shape[1], y.shape[1])) * np.abs(
            y / units[:, None]
        ).max(axis=0)
        here, there = (probe(self.payoff._values, states, self.name)[0] for states in (y, moved))
        return bool(np.isfinite(here).any() and np.allclose(here, there, rtol=FEASIBLE, atol=0))

    def restrains(self, reach: Reach, moves: Array, centre: Array) -> bool:
        """Whether the payoff or the target holds the final state back along moves that cost no effort."""
        slopes = np.linalg.pinv(reach.L @ moves)
        for slope in (*slopes, *-slopes):
            tilted = self.with_payoff(Sum(self.payoff, Affine(_TILT * slope)))
            optimum = tilted.solver(reach).solve(Batch.at(centre[:, None]))
            if (
                optimum.values[0] == np.inf
                or np.abs(moves.T @ optimum.v).max() > 0.1 / _TILT + np.abs(slopes @ centre).max()
            ):
                return False
        return True

    def solver(self, reach: Reach) -> Solver:
        branches: list[Solver] = []
        for region in self.regions:
            if region.equalities is None:
                branches.append(self._branches(region, reach))
            else:
                rest = partial(self._branches, replace(region, equalities=None))
                branches.append(EqualityElimination(region.equalities, reach, rest))
        return _best_of(branches)

    def decimal_solvers(self, reach: Reach) -> list[DecimalForm] | None:
        """One for each branch; None unless all have one, at a bearable cost."""
        pairs = [
            (piece.form or self._at_point(piece, region), region)
            for piece in self.pieces
            for region in self.regions
        ]
        if not all(form and fits(form, region) for form, region in pairs):
            return None
        rows = self.width - self.n
        size = reach.L.shape[1] + max(
            len(form.hypograph.parent) if form and form.hypograph else 0 for form, _ in pairs
        )
        if len(pairs) * size**2 * (size + 4 * rows) > _MAX_DECIMAL_WORK:
            return None
        return [DecimalForm(form, region, reach) for form, region in pairs if form]

    def _at_point(self, piece: Piece, region: Region) -> Form | None:
        """At a target of one state, any function is a constant."""
        lower, upper = region.box(self.n)
        value = probe(piece.payoff._values, lower, self.name)[0][0] if (lower == upper).all() else np.inf
        return Form(value, np.zeros(self.n)) if np.isfinite(value) else None

    def _branches(self, region: Region, reach: Reach) -> Solver:
        families: dict[Hashable, list[Form]] = defaultdict(list)
        branches: list[Solver] = []
        for piece in self.pieces:
            form = piece.form
            if form and form.quadratic and region.everywhere:
                families[family(form)].append(form)
            else:
                convex = form and _convex(form, region, reach)
                branches.append(convex or Nonconvex(piece, region, reach, self.budget, self.name))
        return _best_of([*(ClosedForm(forms, reach) for forms in families.values()), *branches])


@lru_cache(maxsize=8)
def _scattered(n: int) -> Array:
    return np.random.default_rng(0).normal(size=(n, 6)) * [0.03, 0.3, 1, 1, 3, 30]


def _convex(form: Form, region: Region, reach: Reach) -> Solver | None:
    smooth, rows = Smooth([form], reach.shift), FinalRows.of(form, region)
    curvature = Curvature(smooth, reach.L)
    if not curvature.concave and curvature.certain:
        return None
    rounds = [(*cone, None) for cone in form.cones] + [
        (ball.C, ball.centre, ball.radius) for ball in rows.balls
    ]
    if len(rounds) == 1 and not form.hypograph and not len(rows.A):
        return SecularEquation(smooth, curvature, reach.L, *rounds[0])
    return Convex(form, region, reach)


def _best_of(branches: list[Solver]) -> Solver:
    return branches[0] if len(branches) == 1 else _Best(branches)


class _Best:
    def __init__(self, branches: list[Solver]) -> None:
        self.branches, self.exact = branches, all(branch.exact for branch in branches)

    def solve(self, batch: Batch) -> Optimum:
        batch = replace(batch, progress=batch.progress.share(len(self.branches)))
        best = self.branches[0].solve(batch)
        for branch in self.branches[1:]:
            best.keep_better(branch.solve(batch))
        return best
