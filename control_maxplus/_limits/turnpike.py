"""What a long horizon has in common for every terminal cost: where plans settle, and how soon.

Far from both ends of a long horizon, the optimal plan stays on the best steady motion within the limits. This is
the turnpike property. It lets a short program stand for a long one, as `long_horizon.py` describes.
"""

import math
from functools import cached_property, reduce

import numpy as np

from .._numerics.errors import ConvergenceError, FiniteEscape
from .._numerics.linalg import Array, spectral_radius
from .._riccati.flow import Flow
from .check import ACCEPTED
from .end_cost import EndCost
from .steady_motion import SteadyMotion
from .unstable_modes import ControllableRegion, implied_limits

# The steps after this discount cannot change a cost or a first input by as much as the check would notice.
NEGLIGIBLE = ACCEPTED / 100
# A plan this near to the steady motion, relative to its size, has arrived. Residuals that the check accepts add up
# to about this much in a slow plant. The error in the cost is of second order in it.
ARRIVED = 100 * ACCEPTED


class Turnpike:
    """Belongs to a problem with constant or periodic data, whose Riccati equation has a stabilising solution."""

    def __init__(self, flow: Flow) -> None:
        self.problem = problem = flow.problem
        n = problem.n
        steady = flow.steady
        self.hessians = -np.array(steady.hessians)[:, :n, :n]

        root = np.sqrt(problem.weights)[:, None]
        period = len(steady.closed)
        transition = root * reduce(np.matmul, steady.closed[::-1])[:n, :n] / root.T
        self.settling = period * _periods_to_settle(transition)  # steps, for the loop without limits
        self.foresight = math.inf  # steps, after which the discount leaves nothing
        if problem.discount < 1:
            discounted = period * _periods_to_settle(
                problem.discount ** (period / 2) * transition, ACCEPTED**0.5
            )
            self.foresight = max(discounted, math.log(NEGLIGIBLE / 10) / math.log(problem.discount))

    @classmethod
    def of(cls, flow: Flow) -> "Turnpike | None":
        """Return the turnpike, or None if the data do not repeat or there is no stabilising solution."""
        if flow.problem.period >= flow.horizon:
            return None
        try:
            return cls(flow)
        except (ConvergenceError, FiniteEscape):
            return None

    @cached_property
    def motion(self) -> SteadyMotion | None:
        return SteadyMotion.of(self.problem, self.hessians)

    @cached_property
    def region(self) -> ControllableRegion | None:
        return ControllableRegion.of(self.problem)

    @cached_property
    def discount_outweighs_growth(self) -> bool:
        """Whether the discounted cost of any bounded inputs has a finite sum."""
        problem = self.problem
        plant = problem.without_drift()
        period = problem.period if plant.A.ndim == 3 else 1
        transition = reduce(np.matmul, plant.A[::-1]) if plant.A.ndim == 3 else plant.A
        return problem.discount**period * spectral_radius(transition) ** 2 < 1 - ACCEPTED

    @cached_property
    def endless_tail(self) -> EndCost:
        """An end cost that stands for all later steps: their cost without limits, about the steady motion.

        The steady costate gives it the slope that the limits add there. A plan that has settled by its end then
        stays settled. With a discount it may not have, so the end must also leave the unstable modes within reach.
        """
        n = self.problem.n
        centre = self.problem.state_origin(0)
        tail = EndCost.zero(n)
        if self.motion is not None:
            centre = centre + self.motion.deviations[0]
            tail = tail.with_slope(self.motion.costate, centre)
        if self.problem.discount < 1:
            tail = tail.with_rows(*implied_limits(self.problem))
        return tail.with_square(np.eye(n), self.hessians[0], centre)


def _periods_to_settle(transition: Array, tolerance: float = ACCEPTED / 10) -> float:
    """Return about the least power of the matrix whose entries are all below the tolerance, or inf."""
    powers = [transition]
    while not np.abs(powers[-1]).max() < tolerance:
        if len(powers) > 30:
            return math.inf
        powers.append(powers[-1] @ powers[-1])
    # The last power is small enough. Three quarters of it may be so too.
    if len(powers) > 2 and np.abs(powers[-2] @ powers[-3]).max() < tolerance:
        return 3 * 2 ** (len(powers) - 3)
    return 2 ** (len(powers) - 1)


def steps_to_arrive(distances: Array) -> float:
    """Predict at which step a plan will have reached the steady motion, from its distances to it so far.

    The distances are relative, one for each step. Three of them are fitted by c + b q**k, as in Aitken's method.
    That covers a decay, and also a ramp at a saturated input. Returns inf if the plan is getting no nearer.
    """
    envelope = np.maximum.accumulate(distances[::-1])[::-1]
    # The last steps may feel the end of the program, and they are too few to give an envelope.
    spacing = len(envelope) // 4
    first, middle, last = envelope[spacing * np.arange(1, 4)]
    gain = middle - last
    if not gain > ACCEPTED * last:
        return math.inf
    ratio = gain / max(first - middle, gain)
    ramp_steps = spacing * last / gain
    if ratio > 1 - ACCEPTED or last < 0.9 * gain * ratio / (1 - ratio):  # the fit goes through zero
        return 3 * spacing + ramp_steps
    return 3 * spacing + max(
        ramp_steps, spacing * math.log(ARRIVED / 10 / max(last, ARRIVED)) / math.log(ratio)
    )
