"""Everything without an exact solution: set up the objective in as few dimensions as it has, and maximise it."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._expression.function import probe
from .._numerics.linalg import Array
from .._numerics.progress import Progress
from .._optimize.branch_and_bound import BranchAndBound, allowed_gap
from .._optimize.maximize import Maxima, maximize
from .._optimize.search.budget import DENSE, LIGHT, Budget
from .._optimize.search.objective import Cuts, Objective
from .._problem.region import Region
from .forms import Form, outputs_of
from .frame import DEFINITE, Frame, positions
from .interface import Batch, Flag, Optimum, Reach
from .piece import Piece
from .retraction import Retraction
from .smooth import Curvature, Smooth

_PROBES = 256  # points at which an unread function is asked which states it depends on
_FREE = 1e-11  # curvature of the effort that cannot be told from round-off
_FAR_MOVE = 1e3  # its square times the round-off of the effort is about to show in the sixth digit
_MAX_PROOF_DIMENSIONS = 16  # beyond this, the first bisection of every side would spend the budget
_SAME_PEAK = 1e-9  # relative: two searches that end on one peak agree this well


@dataclass(eq=False)
class Setup:
    """The states of a batch that can reach the region, ready to be maximised over."""

    objective: Objective
    prover: BranchAndBound | None
    frame: Frame
    centres: Array  # the final states at w = 0
    drift: Array
    base: Array
    retraction: Retraction | None


class Nonconvex:
    exact = False

    def __init__(self, piece: Piece, region: Region, reach: Reach, budget: Budget, name: str) -> None:
        self.region, self.reach, self.name = region, reach, name
        self.budget = LIGHT if piece.payoff._costly else budget
        self.form, rest = piece.split
        self.smooth = Smooth([self.form], reach.shift)
        if self.form.squares and Curvature(self.smooth, reach.L).values.min(initial=1.0) < DEFINITE:
            self.form, rest = Form(0.0, np.zeros(piece.n)), piece  # such squares are better searched
            self.smooth = Smooth([self.form], reach.shift)
        self.payoff, self.graph = rest.payoff, rest.graph
        self.box = None if region.faces is None else region.box(piece.n)
        self.C: Array | None  # the outputs that the function depends on
        self.function: Callable[[Array], Array]
        self.inner: Callable[[Array], Array]
        if self.graph is None:
            inner, self.C = outputs_of(self.payoff)
            self.function, self.inner = self.payoff._values, inner._values
        else:
            self.function, (self.inner, self.C) = self.graph, self.graph.factored
        self.frame = Frame(self.smooth, reach, self.seen(self.C))

    def seen(self, C: Array | None) -> Array | None:
        """Rows that span all that the function and the target can tell apart."""
        return None if C is None else np.vstack([C, *self.region.normals()])

    def solve(self, batch: Batch) -> Optimum:
        L, region = self.reach.L, self.region
        boxed = not region.balls and (
            region.faces is None or (np.count_nonzero(region.faces[0], axis=1) == 1).all()
        )
        if self.C is not None or L.shape[1] <= DENSE or not boxed:
            return self._solve(self.frame, batch)

        # An unread function of many states often depends on only a few. Search those, and check at the result.
        count = len(batch)
        changes = self._changes(batch.centres[:, :: count // 8 + 1], np.ones(len(L), bool))
        used = changes > 0
        if used.all() or not used.any():
            return self._solve(self.frame, batch)
        optimum = self._solve(Frame(self.smooth, self.reach, self.seen(np.eye(len(L))[used])), batch)
        blind = (optimum.flags & Flag.BLIND).any()
        if (
            changes[used].min() < _PROBES // 16
            or blind
            or self._changes(optimum.final_states[:, :: count // 64 + 1], ~used).any()
        ):
            full = self._solve(self.frame, replace(batch, progress=Progress()))
            wins = (full.values > optimum.values) & ~np.isclose(
                full.values, optimum.values, rtol=_SAME_PEAK, atol=0
            )
            optimum[wins] = full[wins]
        return optimum

    def _changes(self, centres: Array, among: Array) -> Array:
        """For each state, at how many points near these centres a change in it changes the function."""
        L, rng, index = self.reach.L, np.random.default_rng(0), np.arange(_PROBES)
        sizes = np.geomspace(0.01, 100, _PROBES)
        y = centres[:, index % centres.shape[1]] + L @ rng.normal(size=(L.shape[1], _PROBES)) * sizes * (
            index % 4 > 0
        )
        other = y + L @ rng.normal(size=(L.shape[1], _PROBES)) * rng.permutation(sizes)
        if self.box is not None:
            y, other = np.clip(y, *self.box), np.clip(other, *self.box)
        values, changes = probe(self.function, y, self.name)[0], np.zeros(len(L), int)
        for state in np.flatnonzero(among):
            changed = y.copy()
            changed[state] = other[state]
            changes[state] = (probe(self.function, changed, self.name)[0] != values).sum()
        return changes

    def set_up(self, batch: Batch, frame: Frame | None = None, cuts: Cuts | None = None) -> Setup:
        frame = frame or self.frame
        drift, base, linear_term = frame.place(batch.centres)
        L, centres = self.reach.L @ frame.axes, batch.centres + self.reach.L @ drift
        total = base if batch.base is None else base + batch.base
        retraction = None
        if not self.region.everywhere:
            retraction = Retraction(self.region, L, replace(batch, centres=centres))
            drift, base, centres, total = (X[..., retraction.feasible] for X in (drift, base, centres, total))
            linear_term = None if linear_term is None else linear_term[:, retraction.feasible]
            cuts = cuts and Cuts(cuts.slopes[..., retraction.feasible], cuts.offsets[:, retraction.feasible])

        C, seen = self.C, self.seen(self.C)
        places = positions(L, centres) if seen is None else positions(seen @ L, seen @ centres)
        if linear_term is not None:
            places = np.vstack([places, linear_term])
        reduced = C is not None and 0 < len(C) < len(L) and retraction is None
        function, steps, starts = (self.inner, C @ L, C @ centres) if reduced else (self.function, L, centres)
        objective = Objective(
            function, self.name, steps, starts, places, frame.W, linear_term, progress=batch.progress
        )
        objective.costly, objective.box, objective.cuts = self.payoff._costly, self.box, cuts
        if retraction is not None:
            objective.origins, objective.retract = retraction.inside, retraction
        prover = None
        if self.graph is not None and 0 < objective.d <= _MAX_PROOF_DIMENSIONS and len(base):
            prover = BranchAndBound(function, self.region, objective, total, self.budget.effort)  # type: ignore[arg-type]
        return Setup(objective, prover, frame, centres, drift, base, retraction)

    def _solve(self, frame: Frame, batch: Batch) -> Optimum:
        setup = self.set_up(batch, frame)
        if setup.retraction is None:
            return self._maximized(setup, batch.bounds)
        feasible = setup.retraction.feasible
        optimum = Optimum.everywhere(-np.inf, self.reach.L.shape[1], batch.centres)
        optimum.error_estimate[~feasible] = setup.retraction.nearest.error_estimate[~feasible]
        batch.progress.advance(int((~feasible).sum()))
        if feasible.any():
            optimum[feasible] = self._maximized(setup, batch.bounds)
        return optimum

    def _maximized(self, setup: Setup, bounds: bool) -> Optimum:
        found = maximize(setup.objective, self.budget, setup.prover, bounds)
        if setup.prover is not None and _followed_round_off(found, setup.frame.W):
            found = replace(maximize(setup.objective, self.budget), tried=found.tried)
        if setup.retraction is not None and setup.objective.d:
            found.unsettled |= setup.retraction.cramped
        moved = setup.frame.axes @ found.v
        ends = setup.centres + self.reach.L @ moved
        flags = flags_of(
            found, 0.0 if setup.prover is None else setup.prover.base, bounds and self.graph is not None
        )
        optimum = Optimum(
            found.values, setup.drift + moved, ends, np.zeros(len(flags)), found.upper_bounds, flags
        )
        optimum.add(setup.base)
        if self.box is not None:
            optimum.final_states = np.clip(ends, *self.box)
        return optimum


def _followed_round_off(found: Maxima, W: Array | None) -> bool:
    """Whether a proof ran far out along a free move, where round-off poses as gain. The search charges for that."""
    if W is None or np.abs(np.linalg.eigvalsh(W)).min() > _FREE:
        return False
    return bool((found.values == np.inf).any() or np.abs(found.v).max() > _FAR_MOVE)


def flags_of(found: Maxima, base: Array | float, wanted: bool) -> Array:
    """A proof that has closed has the last word; one that was `wanted`, or tried, and has not is reported."""
    unproven = found.upper_bounds > found.values + allowed_gap(found.values + base)
    error_estimate = np.where(found.values == -np.inf, Flag.BLIND, Flag.UNSETTLED * found.unsettled)
    return (
        unproven * np.where((found.tried | wanted) & (found.values > -np.inf), Flag.OPEN, error_estimate)
    ).astype(np.uint8)
