"""A terminal cost that is not convex, under limits: Kelley's cutting planes on the cost of ending at a point.

Let V(y) be the least cost of a plan that ends at y, without the terminal function f. It is convex. The problem is

    minimise V(y) + f(y).

Write y = y0 + L w, where y0 is the end of the best plan without f, and L is scaled so that without limits V would
have the Hessian I in w. Limits can only add curvature, so

    V(w) = V(0) + c |w|^2 / 2 + penalty(w),

with c = 1 and a penalty that is convex and nowhere negative. Each round has two parts.

1. The master problem minimises globally, with the penalty replaced by the largest of its tangents so far. That
   gives a lower bound, and a point to aim at.
2. A convex solve steers the plant as near to that point as the limits allow. That gives a plan, and one more tangent.

The rounds end when the plan's cost meets the bound. Costs in this module are valued at the final step.

If f falls faster than the effort grows, or is undefined at some states, the master is confined to an outer bound
of the reachable set. So it is if some way of moving the final state costs nothing. L then has another scale, and c = 0.
"""

import contextlib
import copy
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._envelope import Batch, Flag, Reach, Terminal
from .._envelope.equalities import Elimination
from .._envelope.forms import Form
from .._envelope.frame import DEFINITE, Frame
from .._envelope.interface import Shift
from .._envelope.nonconvex import Nonconvex
from .._envelope.piece import Piece
from .._envelope.smooth import Curvature, Smooth
from .._expression.function import evaluate, probe
from .._numerics.cache import BoundedCache
from .._numerics.errors import ArgumentError, FiniteEscape, Unresolved
from .._numerics.linalg import Array, Factor, is_semidefinite, positive, row_norms, squared_norm
from .._numerics.progress import Progress
from .._optimize.branch_and_bound import allowed_gap
from .._optimize.maximize import FEW, maximize
from .._optimize.search.objective import Cuts
from .._problem.region import Region
from .._riccati.flow import Flow
from .end_cost import EndCost
from .horizon import Horizon
from .long_horizon import HorizonSolver
from .plans import Plans, Query
from .reachable_set import ReachableSet

# The weight on missing the point aimed at, beside the effort's own of 1. The slope of a tangent is this weight times
# the miss, so a larger one would leave the slope too few digits.
_STEERING = 1e6
_ROUNDS = 60  # for each dimension of w, at an effort of 1
_MAX_FACES = 40  # that are added to keep the master where the function is defined
# The rounds end at this multiple of the gap that one proof closes, which leaves room for that proof's own gap.
_CLOSED = 1.2
# The master of a later round need only be solved to this share of the gap that is still open.
_MASTER_GAP = 1 / 20
# The propagator's curvature is used only if its relative error is below the gap that a proof closes.
_MAX_CURVATURE_ERROR = 1e-7


class _NeedsConfinement(Exception):
    """The master problem has left the region where the function is of use. `state` is where it failed, if known."""

    def __init__(self, state: Array | None = None, error: Exception | None = None) -> None:
        super().__init__()
        self.state = state
        self.error = error


@dataclass(frozen=True, eq=False)
class _Coordinates:
    """The variables w of the module's equation, and the convex problem that steers toward a value of them."""

    reach: Reach
    frame: Frame  # picks the directions that the function or the target can see
    to_w: Array  # w = to_w @ (y - y0)
    curvature: float  # c
    steering: HorizonSolver


class CuttingPlanes:
    """Solves one horizon with one alternative of the terminal cost, in one convex target."""

    def __init__(
        self, horizon: Horizon, flow: Flow, terminal: Terminal, piece: Piece, target: Region
    ) -> None:
        self.horizon = horizon
        self.flow = flow
        self.terminal = terminal
        n = piece.n
        # A convex quadratic term of the cost is part of V. The rest is f.
        self.quadratic, rest = piece.split
        self.end = EndCost.of(self.quadratic, target)
        if not is_semidefinite(self.end.hessian):
            self.quadratic = Form(0.0, np.zeros(n))
            self.end = EndCost.of(self.quadratic, target)
            rest = piece
        self.piece = Piece(rest.payoff, n, indivisible=True)
        self.base = HorizonSolver(horizon, self.end)

        target = Region() if horizon.soft else target
        self.equalities = target.equalities
        self.region = replace(target, equalities=None)
        self.box = target.box(n)
        self.exact = bool((self.box[0] == self.box[1]).all())  # at a single point, any function is a constant
        self._whole_space = self._master(self.region, Reach(np.eye(n)))
        self._coordinates = BoundedCache(2**19)

    def solve(self, x0: Array, query: Query) -> Plans:
        """Return the best plan that is found from each row of x0, with a lower bound on the cost."""
        quiet = replace(query, progress=query.progress.share(np.inf))
        plans = self.base.solve(x0, quiet)
        feasible = np.flatnonzero(plans.costs < np.inf)
        weight = self.horizon.problem.discount ** min(self.horizon.steps - query.step, 1e300)
        if feasible.size and weight > 0:
            plans[feasible] = self._refined(x0[feasible], plans[feasible], quiet, weight)
        query.progress.advance(len(x0))
        return plans

    def _refined(self, x0: Array, base: Plans, query: Query, weight: float) -> Plans:
        """Run the rounds for all the states at once if the master needs no confinement, and else one by one."""
        coordinates = self._curved_coordinates(query.step)
        if coordinates is not None:
            with contextlib.suppress(_NeedsConfinement):
                return _Rounds(self, coordinates, x0, base, query, weight).run(self.region)
        plans = copy.deepcopy(base)
        for index in range(len(x0)):
            which = np.array([index])
            plans[which] = self._confined(x0[which], base[which], query, weight, coordinates)
        return plans

    def _confined(
        self, x0: Array, base: Plans, query: Query, weight: float, coordinates: _Coordinates | None
    ) -> Plans:
        """Run the rounds for one state, inside a box about the reachable set. Add faces where the function fails."""
        reachable = ReachableSet(self.horizon, self.end, query.step, x0[0])
        outputs = self._whole_space.C
        directions = np.eye(self.piece.n) if outputs is None or len(outputs) > self.piece.n else outputs
        for direction in (*directions, *-directions):
            reachable.add_face(direction)
        coordinates = coordinates or self._flat_coordinates(reachable, base, weight)

        rounds = _Rounds(self, coordinates, x0, base, query, weight)
        for _ in range(_MAX_FACES):
            try:
                return rounds.run(reachable.within(self.region))
            except _NeedsConfinement as failure:
                if failure.state is None or failure.error is None:
                    raise self._not_bounded() from None
                error = failure.error
                normal = rounds.direction_to(failure.state)
                if not normal.any() or reachable.add_face(normal) >= normal @ failure.state:
                    break  # the plant can go there, so the function is at fault
        raise error

    def _not_bounded(self) -> ArgumentError:
        name = self.terminal.name
        return ArgumentError(
            f"the problem is not convex, and {name} improves without end on the final states that the limits are "
            "known to allow. Limit every input on both sides and keep horizon below "
            f"{self.horizon.cheap_length:,} steps, or bound the final state with a target"
        )

    def _master(self, region: Region, reach: Reach) -> Nonconvex:
        return Nonconvex(self.piece, region, reach, self.terminal.budget, self.terminal.name)

    def _curved_coordinates(self, step: int) -> _Coordinates | None:
        """Return coordinates with c = 1, from the propagator. None if some move of the final state is free."""
        steps = self.horizon.steps - step
        key = (self.horizon.phase(step), steps)
        if (coordinates := self._coordinates.get(key, False)) is False:
            coordinates = None
            with contextlib.suppress(FiniteEscape, Unresolved):
                stretch = self.flow.last(steps)
                n = self.piece.n
                L = stretch.L[:n] @ Factor(stretch.L[:n]).V
                shift = None if stretch.shift is None else Shift(stretch.shift[:n, :n], np.zeros(n))
                curvature = Curvature(Smooth([self.quadratic], shift), L)
                if curvature.values.min(initial=1.0) > DEFINITE and stretch.error < _MAX_CURVATURE_ERROR:
                    coordinates = self._with_steering(L @ curvature.axes / np.sqrt(curvature.values), 1.0)
            self._coordinates[key] = coordinates
        return coordinates

    def _flat_coordinates(self, reachable: ReachableSet, base: Plans, weight: float) -> _Coordinates:
        """Return coordinates with c = 0, in which the reachable set is as wide as the root of the costs at stake."""
        ends = np.vstack([reachable.vertices, base.final_states])
        values = self.function_costs(ends)
        stake = np.ptp(values[np.isfinite(values)]) if np.isfinite(values).any() else 0.0
        stake = float(positive(stake + base.cost_terms[0] / weight))
        widths = np.ptp(ends, axis=0)
        widths = np.where(widths > 0, widths, positive(widths.max()))
        return self._with_steering(np.diag(widths) / stake**0.5, 0.0)

    def _with_steering(self, L: Array, curvature: float) -> _Coordinates:
        """Reduce L to the directions that the target's equalities leave free, and that the function can see."""
        reach = Reach(L)
        if self.equalities is not None:
            reach = Elimination(self.equalities, reach).rest
        master = self._master(self.region, reach)
        frame = master.frame
        seen = master.seen(master.C)
        seen = np.eye(self.piece.n) if seen is None else seen
        to_w = Factor(seen @ reach.L @ frame.axes).solve(seen)
        count = len(to_w)
        if not curvature:
            frame.W = np.zeros((count, count))
        end = self.end.with_square(to_w, _STEERING * np.eye(count), np.zeros(count))
        return _Coordinates(reach, frame, to_w, curvature, HorizonSolver(self.horizon, end))

    def function_costs(self, ends: Array) -> Array:
        """Return f at final states that plans attain, given as rows."""
        return -probe(self._whole_space.function, ends.T, self.terminal.name)[0]


class _Rounds:
    """The rounds of one batch of states, with the tangents and the best plans so far."""

    def __init__(
        self,
        owner: CuttingPlanes,
        coordinates: _Coordinates,
        x0: Array,
        base: Plans,
        query: Query,
        weight: float,
    ) -> None:
        self.owner = owner
        self.coordinates = coordinates
        self.x0 = x0
        self.query = query
        self.weight = weight
        self.box = owner.box
        self.origins = base.final_states.copy()  # y0
        self.base_costs = base.costs / weight  # V(0)
        self.best = copy.deepcopy(base)
        self._charge(self.best)

        count = len(x0)
        dimensions = len(coordinates.to_w)
        self.cuts = Cuts(np.zeros((1, dimensions, count)), np.zeros((1, count)))
        self.expected_slopes = np.zeros((dimensions, count))  # of the penalty, at the last point that was hit

    def run(self, region: Region) -> Plans:
        """Return the best plans. Raises `_NeedsConfinement` if the master fails in this region."""
        best = self.best
        count = len(self.x0)
        dimensions = len(self.coordinates.to_w)
        if not dimensions:
            best.lower_bounds = best.costs.copy()
            return best
        master = self.owner._master(region, self.coordinates.reach)
        lower, upper = region.box(self.owner.piece.n)
        self.box = (np.maximum(lower, self.owner.box[0]), np.minimum(upper, self.owner.box[1]))

        proven_bounds = np.full(count, -np.inf)
        estimates = np.full(
            count, -np.inf
        )  # of the optimum: the proven bound, or else what a search has found
        unsettled = np.zeros(count, bool)
        pending = np.arange(count)
        for turn in range(int(_ROUNDS * dimensions * max(1.0, self.owner.terminal.budget.effort**0.5))):
            open_gaps = best.costs[pending] / self.weight - estimates[pending]
            gap = float(np.nan_to_num(_MASTER_GAP * open_gaps.min(), posinf=0))
            w, minima, bounds, in_doubt = self._solve_master(master, pending, gap, turn > 0)
            proven = bounds >= minima - gap - allowed_gap(minima)
            proven_bounds[pending] = np.maximum(proven_bounds[pending], bounds)
            estimates[pending] = np.where(proven, proven_bounds[pending], minima)
            unsettled[pending] = in_doubt & ~proven

            self._steer(w, pending)
            costs = best.costs / self.weight
            pending = pending[(costs - estimates > _CLOSED * allowed_gap(costs))[pending]]
            self.query.progress.advance()
            if not pending.size:
                break

        unsettled[pending] = True
        flags = np.where(unsettled, Flag.UNSETTLED, 0)
        if master.graph is not None:
            flags[costs - proven_bounds > _CLOSED * allowed_gap(costs)] = Flag.OPEN
        flags[(costs == np.inf) & (proven_bounds < np.inf)] = Flag.BLIND
        best.flags |= flags.astype(np.uint8)
        best.lower_bounds = np.minimum(self.weight * proven_bounds, best.costs)
        return best

    def _solve_master(
        self, master: Nonconvex, pending: Array, gap: float, has_cuts: bool
    ) -> tuple[Array, Array, Array, Array]:
        """Return the master's minimisers w as columns, its minima, their proven bounds, and where a search is in doubt."""
        origins = self.origins[pending].T
        sizes = np.abs(origins) + row_norms(self.coordinates.reach.L)[:, None]
        batch = Batch(origins, sizes, Progress(), -self.base_costs[pending])
        cuts = Cuts(self.cuts.slopes[:, :, pending], self.cuts.offsets[:, pending]) if has_cuts else None
        setup = master.set_up(batch, self.coordinates.frame, cuts)
        if setup.prover is not None:
            setup.prover.gap = gap

        setup.objective.function = watched = _Watched(setup.objective.function)
        wants_proofs = setup.prover is not None and (
            has_cuts or self.query.wants_proofs or len(pending) > FEW
        )
        try:
            found = maximize(setup.objective, master.budget, setup.prover, wants_proofs)
        except Exception as error:  # the user's function may raise anything where it is not defined
            raise _NeedsConfinement(watched.first_failure(master.name), error) from None
        if (found.values == np.inf).any():
            raise _NeedsConfinement

        # Round-off may put y0 just outside a flat region. Such a state keeps its plan, and gets no bound.
        kept = slice(None) if setup.retraction is None else setup.retraction.feasible
        w = np.zeros((len(self.coordinates.to_w), len(pending)))
        minima = self.best.costs[pending] / self.weight
        bounds = np.full(len(pending), -np.inf)
        in_doubt = np.ones(len(pending), bool)
        w[:, kept] = found.v
        minima[kept] = self.base_costs[pending][kept] - found.values
        bounds[kept] = self.base_costs[pending][kept] - found.upper_bounds
        in_doubt[kept] = found.unsettled
        return w, minima, bounds, in_doubt

    def _steered(self, aims: Array, which: Array) -> tuple[Plans, Array]:
        """Return the plans that minimise V(w) + steering |w - aim|^2 / 2, and the w at which they land."""
        to_w = self.coordinates.to_w
        own_centres = np.tile(self.owner.end.centre, (len(which), 1))
        centres = np.hstack([own_centres, self.origins[which] @ to_w.T + aims.T])
        plans = self.coordinates.steering.solve(self.x0[which], self.query, centres)
        return plans, to_w @ (plans.final_states - self.origins[which]).T

    def _steer(self, w: Array, pending: Array) -> None:
        """Steer to w, keep each plan that is the best so far, and add the penalty's tangent where it lands."""
        curvature = self.coordinates.curvature
        # A plan lands short of its aim by the slope of V over the steering weight, so aim beyond w by that much.
        aims = w + (curvature * w + self.expected_slopes[:, pending]) / _STEERING
        plans, landed = self._steered(aims, pending)
        usable = plans.costs < np.inf
        convex_costs = self._charge(plans)
        penalties = convex_costs - self.base_costs[pending] - curvature * squared_norm(landed) / 2
        penalty_slopes = _STEERING * (aims - landed) - curvature * landed
        hit = squared_norm(landed - w) <= squared_norm(w) / _STEERING
        self.expected_slopes[:, pending] = np.where(hit & usable, penalty_slopes, 0.0)

        wins = plans.costs < self.best.costs[pending]
        self.best[pending[wins]] = plans[wins]

        slopes = np.zeros((1, *self.cuts.slopes.shape[1:]))
        offsets = np.zeros((1, len(self.x0)))
        slopes[0][:, pending[usable]] = penalty_slopes[:, usable]
        offsets[0, pending[usable]] = (penalties - (penalty_slopes * landed).sum(axis=0))[usable]
        self.cuts = Cuts(
            np.concatenate([self.cuts.slopes, slopes]), np.concatenate([self.cuts.offsets, offsets])
        )

    def _charge(self, plans: Plans) -> Array:
        """Give these plans their true costs, with f and without the steering. Return V at their ends."""
        end = self.owner.end
        convex_costs = plans.running_costs / self.weight + end.values(plans.final_states, end.centre)
        plans.final_states = np.clip(plans.final_states, self.box[0].T, self.box[1].T)
        function_costs = self.owner.function_costs(plans.final_states)
        plans.costs = self.weight * (convex_costs + function_costs)
        plans.cost_terms = plans.cost_terms + self.weight * np.nan_to_num(np.abs(function_costs), posinf=0)
        return convex_costs

    def direction_to(self, state: Array) -> Array:
        """Return the direction to a final state from the nearest one that the first plan can reach, as a normal."""
        to_w = self.coordinates.to_w
        aim = to_w @ (state - self.origins[0])[:, None]
        _, landed = self._steered(aim, np.zeros(1, int))
        return (aim - landed)[:, 0] @ to_w


class _Watched:
    """A function that remembers its last argument, so that the state at which it failed can be found."""

    def __init__(self, function: Callable[[Array], Array]) -> None:
        self.function = function
        self.states: Array | None = None

    def __call__(self, states: Array) -> Array:
        self.states = states
        return self.function(states)

    def first_failure(self, name: str) -> Array | None:
        for state in () if self.states is None else self.states.T:
            try:
                evaluate(self.function, state[:, None], name)
            except Exception:
                return state
        return None
