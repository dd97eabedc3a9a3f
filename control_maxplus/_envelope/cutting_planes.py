"""A function with no structure, under limits along the way: Kelley's cutting planes on what the limits cost.

Ending at w costs what it would without limits, plus a convex penalty. Each round maximises globally
against the cuts found so far, which bounds the optimum; and then steers as near to that point as the
limits allow, which attains a value and gives one more cut.
"""

from dataclasses import replace

import numpy as np

from .._expression.function import probe
from .._numerics.errors import ArgumentError
from .._numerics.linalg import Array, Factor, inner, squared_norm
from .._numerics.progress import Progress
from .._optimize.branch_and_bound import allowed_gap
from .._optimize.maximize import maximize
from .._optimize.search.budget import Budget
from .._optimize.search.objective import Cuts
from .._problem.region import Region
from .convex import Convex, is_concave
from .equalities import Elimination
from .forms import Square
from .interface import Batch, Flag, Optimum, Reach
from .nonconvex import Nonconvex, Setup
from .piece import Piece

# The weight on missing the point steered to. An interior-point solver has fewer digits to spare for it.
_STEERING = {"dense": 1e6, "sparse": 1e4}
_ROUNDS = 60  # for each dimension


def not_convex(name: str) -> ArgumentError:
    return ArgumentError(
        f"under these limits the problem is not convex: without them the running weights or {name} would make it "
        "unbounded. Its optimum may be finite, but is not found here. Raise gamma, or R, until that is no longer so"
    )


class CuttingPlanes:
    def __init__(self, piece: Piece, region: Region, reach: Reach, budget: Budget, name: str) -> None:
        assert reach.path is not None
        self.reach, self.name, self.budget = reach, name, budget
        free = Reach(reach.path.root @ Factor(reach.path.root).V, reach.shift)
        self.elimination = region.equalities and Elimination(region.equalities, free)
        self.master = master = Nonconvex(
            piece,
            replace(region, equalities=None),
            self.elimination.rest if self.elimination else free,
            budget,
            name,
        )
        self.exact = bool(self.elimination and self.elimination.pins_all)
        if not is_concave(master.smooth, reach):
            raise not_convex(name)
        seen = master.seen(master.C)
        seen = np.eye(piece.n) if seen is None else seen
        self.to_w = Factor(seen @ master.reach.L @ master.frame.axes).solve(seen)
        self.weight = _STEERING["dense" if reach.weight is None else "sparse"]
        pull = Square(-self.weight, np.array(1.0), self.to_w, np.zeros(len(self.to_w)))
        self.steer = Convex(replace(master.form, squares=(*master.form.squares, pull)), region, reach)
        self.free = Convex(master.form, region, reach)

    def solve(self, batch: Batch) -> Optimum:
        quiet = replace(batch, progress=Progress())
        best = self.free.solve(quiet)
        if (best.values == np.inf).any():
            raise not_convex(self.name)
        feasible = np.flatnonzero(best.values > -np.inf)
        if feasible.size:
            best[feasible] = self._refined(quiet[feasible], best[feasible], batch.progress)
        batch.progress.advance(len(batch))
        return best

    def _attained(self, optimum: Optimum) -> Array:
        """Give a steered point its true value. Returns the part of that which is not the function's."""
        master, ends = self.master, optimum.ends
        running = master.smooth.at(ends)[0] - self.reach.effort(optimum.moves)
        if self.elimination:
            ends[self.elimination.fixed] = self.elimination.fixed_at
        optimum.ends = ends = ends if master.box is None else np.clip(ends, *master.box)
        own = probe(master.function, ends, self.name)[0]
        optimum.values = np.where(optimum.doubt < np.inf, running + own, -np.inf)
        return running

    def _refined(self, batch: Batch, best: Optimum, progress: Progress) -> Optimum:
        self._attained(best)
        count, d = len(batch), len(self.to_w)
        best.ceilings = np.full(count, np.inf) if d else best.values.copy()
        base = np.zeros(count) if batch.base is None else batch.base
        cuts, estimates = Cuts(np.zeros((1, d, count)), np.zeros((1, count))), np.full(count, np.inf)
        pending, multipliers = np.arange(count * (d > 0)), np.zeros((d, count))
        for turn in range(int(_ROUNDS * d * max(1.0, self.budget.effort**0.5))):
            own = Cuts(cuts.slopes[:, :, pending], cuts.offsets[:, pending]) if turn else None
            setup, pending = self._set_up(batch, pending, own)
            if not pending.size:
                break
            if setup.prover is not None and turn:
                setup.prover.gap = float(
                    np.nan_to_num((estimates - best.values)[pending].min() / 20, posinf=0)
                )
            found = maximize(
                setup.objective,
                self.budget,
                setup.prover,
                bounds=setup.prover is not None and (turn > 0 or batch.bounds),
            )
            if (found.values == np.inf).any():
                raise not_convex(self.name)
            best.ceilings[pending] = np.minimum(best.ceilings[pending], found.ceilings + setup.base)
            proven = found.ceilings <= found.values + max(
                setup.prover.gap if setup.prover else 0, 0
            ) + allowed_gap(found.values + setup.base + base[pending])
            estimates[pending] = np.where(proven, best.ceilings[pending], found.values + setup.base)
            best.flags[pending] = Flag.UNSETTLED * (found.unsettled & ~proven)
            cuts = self._cut(setup, found.moves, batch[pending], pending, best, cuts, multipliers)
            gaps = (estimates - best.values)[pending]
            pending = pending[gaps > 1.2 * allowed_gap((best.values + base)[pending])]
            progress.advance()
            if not pending.size:
                break
        best.flags[pending] = Flag.UNSETTLED
        if self.master.graph is not None:
            best.flags[best.ceilings > best.values + 1.2 * allowed_gap(best.values + base)] = Flag.OPEN
        best.flags[(best.values == -np.inf) & (best.ceilings > -np.inf)] = Flag.BLIND
        best.ceilings = np.maximum(best.ceilings, best.values)
        return best

    def _set_up(self, batch: Batch, pending: Array, cuts: Cuts | None) -> tuple[Setup, Array]:
        """The master problem of the pending states. It starts from where the plant would end without limits."""
        assert batch.free_ends is not None
        own = Batch(
            batch.free_ends[:, pending],
            batch.sizes[:, pending],
            Progress(),
            None if batch.base is None else batch.base[pending],
        )
        spent = np.zeros(len(pending))
        if self.elimination:
            own, least = self.elimination.reduce(own)
            spent = squared_norm(least) / 2
        setup = self.master.set_up(own, cuts=cuts)
        kept = slice(None) if setup.retraction is None else setup.retraction.feasible
        setup.base = setup.base - spent[kept]
        return setup, pending[kept]

    def _cut(
        self,
        setup: Setup,
        w: Array,
        batch: Batch,
        pending: Array,
        best: Optimum,
        cuts: Cuts,
        multipliers: Array,
    ) -> Cuts:
        """Steer to w, keep the point if it is the best so far, and add the penalty's tangent there."""
        # Aiming off by the slope that is expected makes the point land on w, and not just short of it.
        aim = w - (self._free_slope(setup, w) - multipliers[:, pending]) / self.weight
        steered = self.steer.solve(
            replace(batch, slopes=self.weight * self.to_w.T @ (aim + self.to_w @ setup.centres))
        )
        landed = self.to_w @ (steered.ends - setup.centres)
        running = self._attained(steered)
        free_slope, linear_term = self._free_slope(setup, landed), setup.objective.linear_term
        free_value = setup.base + inner(landed, free_slope + (0 if linear_term is None else linear_term)) / 2
        slope, usable = free_slope - self.weight * (landed - aim), steered.doubt < np.inf
        near = squared_norm(landed - w) <= squared_norm(w) / self.weight
        multipliers[:, pending] = slope * (near & usable)

        wins = steered.values > best.values[pending]
        steered.ceilings, steered.flags = best.ceilings[pending], best.flags[pending]
        best[pending[wins]] = steered[wins]
        slopes, offsets = np.zeros((1, *cuts.slopes.shape[1:])), np.zeros((1, cuts.offsets.shape[1]))
        slopes[0][:, pending[usable]] = slope[:, usable]
        offsets[0, pending[usable]] = (free_value - running - inner(slope, landed))[usable]
        return Cuts(np.concatenate([cuts.slopes, slopes]), np.concatenate([cuts.offsets, offsets]))

    def _free_slope(self, setup: Setup, w: Array) -> Array:
        """The gradient of the running payoff of ending at w, without limits."""
        W, linear_term = setup.objective.W, setup.objective.linear_term
        return -w if W is None else linear_term - W @ w
