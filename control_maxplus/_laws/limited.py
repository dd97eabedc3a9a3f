"""The law of a problem with limits along the way.

The terminal cost is the least of its alternatives, and the target is a union of convex regions. Each pair of an
alternative and a region is one branch. A convex branch is one convex problem, and any other is solved by cutting
planes. The best branch wins. The solving is done in `_limits`, which minimises costs, so signs change here.
"""

import contextlib
import math
from dataclasses import replace

import numpy as np

from .._envelope import Terminal
from .._envelope.piece import Piece
from .._expression.function import evaluate
from .._limits.check import LEAST_COST
from .._limits.cutting_planes import CuttingPlanes
from .._limits.end_cost import EndCost
from .._limits.first_input import FirstInput, is_affordable
from .._limits.horizon import Horizon
from .._limits.long_horizon import HorizonSolver
from .._limits.plans import Plans, Query
from .._limits.solver import MAX_DENSE_INPUTS, SHORT_PROGRAM
from .._limits.turnpike import Turnpike
from .._numerics.errors import ArgumentError, FiniteEscape, TooLong, UnboundedError, Unresolved
from .._numerics.linalg import Array, is_semidefinite, padded
from .._numerics.progress import Progress
from .._problem.limits import RowName
from .._problem.problem import Problem
from .._problem.region import Region
from .._riccati.flow import Flow
from .._riccati.hessian import hessian
from .infinite import endless_cost, steady_state
from .interface import Decision, Law, Plan, Request, Shortcut, error_scale

# A trajectory keeps the steps of one plan whose discount is at least this, and then plans again. The check is in
# present values, so it vouches for those steps to its tolerance of 1e-9 divided by this weight: to 1e-6.
_MIN_WEIGHT = 1e-3
# The check passes a gap of 1e-8 of a cancelled cost. With this share of it in the scale, that gap is the 1e-6 at which
# the user is warned.
_CANCELLED_SHARE = 1e-2
# For each size of a `GrowingFirstInput`, this is the total of declined queries at which it grows. It grows three times
# at most, since the cost of building it goes as the cube of its size. The first count is above that of the calls which
# `control.interconnect` makes at one step.
_DECLINED_BEFORE_GROWING = {0: 6, MAX_DENSE_INPUTS: 16, 2 * MAX_DENSE_INPUTS: 100}


class LimitedLaw(Law):
    """With `soft`, the law comes as near as it can where the target or the limits on the state are out of reach."""

    affine = False

    def __init__(self, flow: Flow, terminal: Terminal, soft: bool = False) -> None:
        """Set up a solver for each branch.

        An infinite horizon is `endless` if its end has no effect: there is no target, and the terminal cost is zero or
        is discounted away. It has one branch, whose end cost stands for all the later steps.
        """
        self.flow = flow
        self.problem = problem = flow.problem
        self.terminal = terminal
        forever = flow.horizon == math.inf
        is_long = flow.horizon * problem.m > SHORT_PROGRAM
        turnpike = Turnpike.of(flow) if is_long else None
        if forever and turnpike is None:
            if problem.concave:
                steady_state(flow)  # raises, with the reason why there is no stabilising solution
            raise not_convex(problem)

        endless = forever and not terminal.targeted and (terminal.is_zero or problem.discount < 1)
        self.horizon = Horizon(problem, flow.horizon, turnpike, flow.programs, endless, soft)
        self.branches: list[HorizonSolver | CuttingPlanes]
        if endless:
            assert turnpike is not None
            self.branches = [HorizonSolver(self.horizon, turnpike.endless_tail)]
        else:
            self.branches = [
                self._branch(piece, region) for region in terminal.regions for piece in terminal.pieces
            ]
        self.exact = all(isinstance(branch, HorizonSolver) or branch.exact for branch in self.branches)

    def _branch(self, piece: Piece, target: Region) -> HorizonSolver | CuttingPlanes:
        """Return the solver for one alternative of the terminal cost on one convex region."""
        if piece.form is not None:
            end = EndCost.of(piece.form, target)
            if self._is_convex(end):
                return HorizonSolver(self.horizon, end)
        branch = CuttingPlanes(self.horizon, self.flow, self.terminal, piece, target)
        if not self._is_convex(branch.end):
            raise not_convex(self.problem)
        return branch

    def _is_convex(self, end: EndCost) -> bool:
        """Return whether the whole cost is convex in the inputs: whether its Riccati recursion does not escape."""
        if self.problem.concave and is_semidefinite(end.hessian):
            return True
        try:
            hessian(self.flow, padded(-end.hessian, self.problem.order), self.flow.horizon)  # type: ignore[arg-type]
        except (FiniteEscape, Unresolved):
            return False
        return True

    def _solve(self, x0: Array, query: Query) -> Plans:
        """Return the best plan of any branch from each row of x0, with its signals moved onto their bounds."""
        query = replace(query, progress=query.progress.share(len(self.branches)))
        plans = self.branches[0].solve(x0, query)
        for branch in self.branches[1:]:
            plans.keep_better(branch.solve(x0, query))

        limits = self.problem.limits
        assert limits is not None
        steps = self.horizon.phase(query.step) + np.arange(query.kept_steps + 1)
        plans.inputs = limits.snap_inputs(plans.inputs, steps[:-1])
        plans.states[:, 0] = x0
        if not self.horizon.soft:
            plans.states[:, 1:] = limits.clip_states(plans.states[:, 1:], steps[1:])
        return plans

    def _decision(self, plans: Plans, wants_values: bool) -> Decision:
        """Return plans as a decision of the maximisation. The error of the cost counts only if values are wanted."""
        error_estimate = plans.errors
        if wants_values:
            scale = error_scale(plans.costs, plans.cost_terms, 0 * plans.cost_terms) + LEAST_COST
            scale += _CANCELLED_SHARE * plans.cancelled_costs
            error_estimate = np.maximum(error_estimate, plans.cost_errors / scale)
        inputs = plans.inputs[:, 0].T if plans.inputs.shape[1] else None
        ends = None if self.horizon.endless else plans.final_states.T
        return Decision(-plans.costs, error_estimate, inputs, -plans.lower_bounds, plans.flags, ends)

    def decide(self, x: Array, step: int, request: Request) -> Decision:
        if step == self.horizon.steps:
            return self._at_the_end(x, request)
        query = Query(step, request.progress, wants_proofs=request.bounds, costs_only=not request.inputs)
        plans = self._solve(x.T, query)
        if request.values and np.isfinite(plans.costs).any():
            self._require_finite_sum()
        return self._decision(plans, request.values)

    def _at_the_end(self, x: Array, request: Request) -> Decision:
        """With no step left, there is nothing for the limits to act on."""
        inside = np.any([region.contains(x, np.abs(x)) for region in self.terminal.regions], axis=0)
        values = np.full(x.shape[1], -np.inf)
        values[inside] = evaluate(self.terminal.payoff._values, x[:, inside], self.terminal.name)
        request.progress.advance(len(values))
        return Decision(values, np.zeros(len(values)))

    def _require_finite_sum(self) -> None:
        """Raise if the horizon is infinite and the best steady motion costs something at every step."""
        turnpike = self.horizon.turnpike
        if self.horizon.steps < math.inf or self.problem.discount < 1:
            return
        assert turnpike is not None
        if turnpike.motion is None or not turnpike.motion.cost:
            return
        if turnpike.steady.rate:
            raise endless_cost(self.problem)
        value = self.problem.convention.value
        raise UnboundedError(
            f"the {value} is infinite: the limits keep the plant from its set point, so every step adds to it. The "
            "control law is still valid, and settles at the best steady state within the limits. For a finite "
            f"{value}, use a discount or a finite horizon"
        )

    def first_input(self, step: int, most_inputs: int) -> FirstInput | None:
        """Return the map from a state to its input, if the rest of the horizon is one convex program of moderate length.

        It imposes the limits of the first most_inputs / m steps, and serves the states whose later limits hold by themselves.
        """
        branch = self.branches[0]
        remaining = self.horizon.steps - step
        if len(self.branches) > 1 or not isinstance(branch, HorizonSolver):
            return None
        if not is_affordable(remaining, self.problem.n, self.problem.m):
            return None
        solver, signals = branch.prepared(step, remaining)
        return FirstInput.of(solver, replace(signals, end_centres=branch.end.centre), most_inputs)

    def shortcut(self, step: int) -> Shortcut | None:
        return _LimitedShortcut(self, step)

    def first_violation(self, x: Array, step: int) -> RowName | None:
        """Return the first of the user's hard limits that the soft plan from x, of shape (n, 1), has to break."""
        plans = self._solve(x.T, Query(step, Progress(), int(self.horizon.first_length(step))))
        stated = self.problem.stated
        assert stated.limits is not None
        states = plans.states[0, :, : stated.n]
        violations = stated.limits.violations(
            states, plans.inputs[0, :, : stated.m], self.horizon.phase(step)
        )
        if not violations or plans.costs[0] == np.inf:
            return None
        _, name, _ = violations[0]
        return name

    def plan(self, x0: Array, steps: int, progress: Progress) -> Plan:
        """Return the first `steps` steps of the optimal trajectory from x0.

        With a discount, one solve determines late inputs poorly. So we keep the steps whose weight is at least
        `_MIN_WEIGHT`, and solve again from the last of them.
        """
        discount = self.problem.discount
        accurate_steps = steps if discount == 1 else int(math.log(_MIN_WEIGHT) / math.log(discount))
        length = max(accurate_steps, 1)
        states = [x0.T]
        inputs = []
        start = None
        for first in range(0, max(steps, 1), length):
            count = min(length, steps - first)
            plans = self._solve(states[-1][-1:], Query(first, progress.share(math.inf), count))
            decision = self._decision(plans, wants_values=start is None)
            if not np.isfinite(decision.values[0]):
                return Plan.none(decision)
            start = start or decision
            start.error_estimate = np.maximum(start.error_estimate, decision.error_estimate)
            states.append(plans.states[0, 1:])
            inputs.append(plans.inputs[0])
            progress.advance(count)
        assert start is not None
        return Plan(np.concatenate(states), np.concatenate(inputs), start)


class GrowingFirstInput:
    """A `FirstInput` that, on a long horizon, imposes the limits of more steps only as that pays.

    Each size is built once the queries that were declined without it have cost about as much as building it does.
    """

    def __init__(self, law: LimitedLaw, step: int) -> None:
        self.law = law
        self.step = step
        self.all_inputs = (law.horizon.steps - step) * law.problem.m
        self.current: FirstInput | None = None
        self.most_inputs = 0  # the size last tried
        self.declined = 0

    def grow(self) -> None:
        """Build the next size. If that fails, the present one stays."""
        self.most_inputs = max(2 * self.most_inputs, MAX_DENSE_INPUTS)
        with contextlib.suppress(FiniteEscape, Unresolved, TooLong), np.errstate(all="ignore"):
            self.current = self.law.first_input(self.step, self.most_inputs) or self.current

    def count_declined(self) -> None:
        """Count a query that needed a full solve, and grow if there have been enough of them."""
        self.declined += 1
        can_grow = self.most_inputs < self.all_inputs
        if can_grow and self.declined == _DECLINED_BEFORE_GROWING.get(self.most_inputs):
            self.grow()


class _LimitedShortcut:
    """A `Shortcut` from a `FirstInput`. On a long horizon, the first few queries do without one."""

    def __init__(self, law: LimitedLaw, step: int) -> None:
        assert law.problem.limits is not None
        lower, upper = law.problem.limits.input_box
        self.lower = lower[step % len(lower)]
        self.upper = upper[step % len(upper)]
        self.growing = GrowingFirstInput(law, step)
        if self.growing.all_inputs <= MAX_DENSE_INPUTS:
            self.growing.grow()

    def __call__(self, x: Array) -> tuple[Array, None] | None:
        first_input = self.growing.current
        inputs = None if first_input is None else first_input(x)
        if inputs is None:
            self.growing.count_declined()
            return None
        # Round-off must not carry an input past its bound.
        return np.minimum(np.maximum(inputs, self.lower), self.upper), None


def not_convex(problem: Problem) -> ArgumentError:
    """Return the refusal of a running cost that is not convex in the inputs."""
    words = problem.convention
    if words.sign > 0:
        weight = "gamma"
        advice = "Increase gamma until the problem without limits has a finite value"
    else:
        weight = "R"
        advice = "Increase R, or check that no weight is negative: Q, R, and output_weight if you gave one"
    return ArgumentError(
        f"under these limits the problem is not convex: without them, {words.state_weight} and {weight} would make "
        f"the {words.value} unbounded. With the limits the optimum may be finite, but this package cannot find it. "
        f"{advice}"
    )
