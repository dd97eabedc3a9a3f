"""Why a very long horizon is no harder than a few hundred steps, where limits bind only near its ends.

Between the ends the optimal motion sits on the steady state. Any number of steps there can be cut out,
at a known change in the value.
"""

import math
from dataclasses import dataclass
from functools import reduce

import numpy as np

from .._numerics.errors import ConvergenceError, FiniteEscape
from .._numerics.linalg import TINY, Array
from .._problem.problem import Problem
from .._riccati.flow import Flow
from .._riccati.modes import unobservable_modes
from .._riccati.steady import Steady

# What is left of a transient where steps are cut out. The inputs err by as much, and the value by its square.
_SETTLED = 1e-9
NEGLIGIBLE_DISCOUNT = 1e-16  # a weight that is lost in the round-off of the first step
_HOPELESS = 1e14  # a cost that must grow by this factor is called infinite


@dataclass(frozen=True, eq=False)
class Turnpike:
    steady: Steady
    settling: float  # steps for a transient to die; inf if it never does, or the steady state breaks a limit
    foresight: float  # steps beyond which the discount leaves nothing; inf without one

    @classmethod
    def of(cls, flow: Flow) -> "Turnpike | None":
        problem = flow.problem
        if problem.period >= flow.horizon:
            return None
        try:
            steady = flow.steady
        except (ConvergenceError, FiniteEscape):
            return None
        steady.solution.report_doubt()
        unit, n, period = np.sqrt(problem.weights)[:, None], problem.n, len(steady.closed)
        F = unit * reduce(np.matmul, steady.closed[::-1])[:n, :n] / unit.T
        settling = period * _steps_to_settle(F) if _inside_limits(problem, steady) else math.inf
        foresight = math.inf
        if problem.discount < 1:
            felt = period * _steps_to_settle(problem.discount ** (period / 2) * F)
            foresight = max(felt, math.log(NEGLIGIBLE_DISCOUNT) / math.log(problem.discount))
        return cls(steady, settling, foresight)


def _steps_to_settle(F: Array) -> float:
    with np.errstate(all="ignore"):
        for doublings in range(30):
            if np.abs(F).max() < _SETTLED:
                return 2**doublings
            F = F @ F
    return math.inf


def _inside_limits(problem: Problem, steady: Steady) -> bool:
    assert problem.limits is not None
    if problem.affine and steady.orbit is None:
        return False
    steps = np.arange(problem.period + 2)
    phases = steps % len(steady.gains)
    orbit = np.zeros((len(steady.gains), problem.order)) if steady.orbit is None else steady.orbit
    inputs = (np.array(steady.gains) @ orbit[:, :, None])[phases, :, 0] + problem.input_origin(steps)
    return not problem.limits.broken(orbit[phases, : problem.n] + problem.state_origin(steps), inputs[:-1])


def past_saving(problem: Problem, x: Array, steps: float) -> Array:
    """For which deviations an unstable mode outruns all that the input limits allow, until its cost is hopeless."""
    lost = np.zeros(x.shape[1], bool)
    assert problem.limits is not None
    if problem.varies or not problem.concave or steps < 2:
        return lost
    n, (lower, upper), held = (
        problem.n,
        problem.limits.input_box,
        problem.input_origin(np.arange(problem.period)),
    )
    lower, upper = lower.min(axis=0) - held.max(axis=0), upper.max(axis=0) - held.min(axis=0)
    modes, left = np.linalg.eig(problem.A[:n, :n].T)
    growth = np.abs(modes) ** 2 * problem.discount
    if (
        not np.isfinite(upper - lower).all()
        or not (growth > 1).any()
        or np.abs(unobservable_modes(problem.without_drift())).max(initial=0) > 1
    ):
        return lost
    for mode, w in zip(modes[growth > 1], left.T[growth > 1], strict=True):
        push = w @ problem.B[:n]
        centre = (push @ (lower + upper) / 2 + (w @ problem.A[:n, n] if problem.affine else 0)) / (1 - mode)
        radius = np.abs(push) @ (upper - lower) / 2 / (abs(mode) - 1)
        distance = np.abs(w @ x[:n] - centre)
        margin = np.maximum(1 - radius / np.maximum(distance, radius + TINY) - _SETTLED**0.5, 0)
        with np.errstate(divide="ignore", invalid="ignore"):
            lost |= 2 * np.log(margin) + min(steps - 1, 1e300) * math.log(
                abs(mode) ** 2 * problem.discount
            ) > 2 * math.log(_HOPELESS)
    return lost
