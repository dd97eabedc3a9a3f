"""A payoff with its targets, split into branches that each get the best solver that they allow."""

from collections import defaultdict
from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from .._expression.function import probe
from .._numerics.linalg import Array, symmetric
from .._numerics.progress import Progress
from .._optimize.search import Budget
from .._problem.region import Region
from ..payoffs._base import Constant, Payoff
from .closed_form import ClosedForm, family
from .equalities import EqualityElimination
from .forms import Form, alternatives, normal_form
from .interface import Optimum, Reach, Solver
from .polyhedral import Polyhedral, moved_by
from .searched import Searched
from .secular import SecularEquation
from .smooth import Smooth


class Terminal:
    """All that happens at the final state. It does not depend on the horizon."""

    def __init__(self, payoff: Payoff, n: int, regions: list[Region], budget: Budget, name: str) -> None:
        self.payoff, self.n, self.regions, self.budget, self.name = payoff, n, regions, budget, name

    @cached_property
    def pieces(self) -> list[tuple[Payoff, Form | None]]:
        return [(piece, normal_form(piece, self.n)) for piece in alternatives(self.payoff, 1.0, self.n)]

    @cached_property
    def lifted(self) -> tuple[Array, float] | None:
        """T and c, if the payoff is [y; 1]' T [y; 1] / 2 + c."""
        form = self.pieces[0][1]
        if len(self.pieces) > 1 or not form or not form.quadratic:
            return None
        T = np.zeros((self.n + 1, self.n + 1))
        T[-1, :-1] = T[:-1, -1] = form.slope
        for square in form.squares:
            C = np.column_stack([square.outputs(np.eye(self.n)), -square.centre])
            T += symmetric(C.T @ square.times(C))
        return T, form.constant

    @property
    def centred(self) -> tuple[Array, float] | None:
        """T and c, if the payoff is y'Ty / 2 + c."""
        if self.lifted is None or self.lifted[0][-1, :-1].any():
            return None
        T, constant = self.lifted
        return T[:-1, :-1].copy(), constant + T[-1, -1] / 2

    @property
    def targeted(self) -> bool:
        return not any(region.everywhere for region in self.regions)

    @property
    def is_zero(self) -> bool:
        return isinstance(self.payoff, Constant) and not self.payoff.value and not self.targeted

    @property
    def at_origin(self) -> bool:
        """Whether the only target is the zero state."""
        pins = self.regions[0].equalities
        whole = pins is not None and np.array_equal(pins[0], np.eye(self.n)) and not pins[1].any()
        return whole and len(self.regions) == 1

    @cached_property
    def width(self) -> int:
        """About how many numbers a solver holds for each centre."""
        rows = max((len(form.hypograph.b) for _, form in self.pieces if form and form.hypograph), default=0)
        return self.n + rows + max(len(region.faces[1]) if region.faces else 0 for region in self.regions)

    def ignores(self, directions: Array, units: Array) -> bool:
        """Whether moving the final state along these directions is seen to change nothing."""
        for region in self.regions:
            normals = [pair[0] for pair in (region.equalities, region.faces) if pair]
            if region.ball or any(moved_by(A, directions).any() for A in normals):
                return False
        rng, sizes = np.random.default_rng(0), np.geomspace(1e-3, 1e3, 512)
        y = units[:, None] * rng.normal(size=(self.n, 512)) * sizes
        moved = y + directions @ rng.normal(size=(directions.shape[1], 512)) * sizes
        here, there = (probe(self.payoff._values, states, self.name)[0] for states in (y, moved))
        return bool(np.isfinite(here).any() and np.allclose(here, there, rtol=1e-9, atol=0))

    def solver(self, reach: Reach) -> Solver:
        branches: list[Solver] = []
        for region in self.regions:
            rest = partial(self._branches, replace(region, equalities=None))
            branches.append(
                rest(reach)
                if region.equalities is None
                else EqualityElimination(region.equalities, reach, rest)
            )
        return _best_of(branches)

    def _branches(self, region: Region, reach: Reach) -> Solver:
        families: dict[Hashable, list[Form]] = defaultdict(list)
        branches: list[Solver] = []
        for piece, form in self.pieces:
            if form and form.quadratic and region.everywhere:
                families[family(form)].append(form)
            else:
                convex = form and _convex(form, region, reach)
                branches.append(convex or Searched(piece, region, reach, self.budget, self.name))
        return _best_of([*(ClosedForm(forms, reach) for forms in families.values()), *branches])


def _convex(form: Form, region: Region, reach: Reach) -> Solver | None:
    polyhedral = bool(form.hypograph or region.faces)
    if polyhedral + bool(form.cone) + bool(region.ball) > 1:
        return None
    smooth = Smooth(form, reach)
    if not smooth.curvature.concave or (form.cone and smooth.curvature.flat.any()):
        return None
    if form.cone:
        return SecularEquation(smooth, *form.cone, None)
    if region.ball:
        return SecularEquation(smooth, np.eye(len(reach.L)), *region.ball)
    return Polyhedral(smooth, region.faces)


def _best_of(branches: list[Solver]) -> Solver:
    return branches[0] if len(branches) == 1 else _Best(branches)


class _Best:
    def __init__(self, branches: list[Solver]) -> None:
        self.branches, self.exact = branches, all(branch.exact for branch in branches)

    def solve(self, centres: Array, sizes: Array, progress: Progress) -> Optimum:
        share = progress.share(len(self.branches))
        best = self.branches[0].solve(centres, sizes, share)
        for branch in self.branches[1:]:
            other = branch.solve(centres, sizes, share)
            wins = other.values > best.values
            best.values[wins], best.moves[:, wins] = other.values[wins], other.moves[:, wins]
            best.unsettled |= other.unsettled
            best.blind |= other.blind
        return best
