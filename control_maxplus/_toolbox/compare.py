"""Run every installed design method on one problem, and charge each for it."""

import math
import time
from dataclasses import dataclass
from itertools import repeat
from typing import Any

import control as ct
import numpy as np

from .._design.cross_check import riccati_residual
from .._design.simulation import simulate
from .._design.synthesis import maxplus_dlqr
from .._envelope.argument import read_payoff
from .._expression.function import evaluate
from .._numerics.errors import ConvergenceError, InfeasibleError, UnboundedError
from .._numerics.linalg import Array, eigenvalues, symmetric
from .._numerics.progress import Progress
from .._problem import arguments
from .._problem.problem import COST, Problem, cost_problem
from .._problem.region import Region
from .._riccati.propagator import MAX_DOUBLINGS
from .._riccati.propagator import repeat as power
from ..payoffs._base import Payoff
from ..targets._sets import _regions
from .plugin import members
from .table import Comparison

_PLOTTED_STEPS = 1000


def compare(*args: Any, x0: Any = None, **keywords: Any) -> Comparison:
    """compare(sys, Q, R[, N], *, x0=None, **maxplus_dlqr_keywords)

    Design with `control.dlqr`, `maxplus_dlqr` and every other member of `synthesis_methods`.

    Only `maxplus_dlqr` knows of the horizon, the terminal cost and the target, but every design is
    charged for them. A method that fails is reported in the table.

    Parameters
    ----------
    sys, Q, R, N
        As for `maxplus_dlqr`.
    x0 : array_like, optional
        An initial state, for costs and the plot.
    **keywords
        For `maxplus_dlqr`.

    Returns
    -------
    Comparison

    Examples
    --------
    >>> import control_maxplus as cm
    >>> both = cm.compare((1, 1), 1, 1, x0=0, horizon=1, terminal_cost=lambda x: 9 * (x[0] - 1) ** 2)
    >>> round(both.cost["dlqr"], 6), round(both.cost["maxplus"], 6)
    (9.0, 0.9)
    """
    problem = cost_problem(args, keywords.get("N"), keywords.get("integral_action"))
    horizon = arguments.whole_number(keywords.get("horizon", math.inf), "horizon", infinite=True)
    payoff = read_payoff(keywords.get("terminal_cost"), problem)
    stated = _Stated(problem, horizon, payoff, _regions(keywords.get("target"), problem.n))
    start = None if x0 is None else arguments.state(x0, problem.n, "x0")
    result = Comparison()
    for name, method in members().items():
        result._names.append(name)
        # A mistake in the call is the user's to hear of. Anything else is that method's failure.
        failures = (UnboundedError, ConvergenceError, InfeasibleError) if name == "maxplus" else Exception
        try:
            if isinstance(method, Exception):
                raise method
            given, began = stated.arguments(), time.perf_counter()
            design = maxplus_dlqr(*args, **keywords) if name == "maxplus" else method(*given)
            result.time[name] = time.perf_counter() - began
            _record(result, name, design, stated, start)
        except failures as error:
            result.errors[name] = " ".join(f"{type(error).__name__}: {error}".split())
    return result


def _record(result: Comparison, name: str, design: Any, stated: "_Stated", x0: Array | None) -> None:
    problem, planned = stated.problem, name == "maxplus" and stated.horizon < math.inf
    if not planned or (design._law.linear and stated.horizon):
        K, S, _ = design
        K = arguments.real_array(K, "K").reshape(problem.m, problem.n)
        result.K[name], result.S[name] = K, arguments.real_array(S, "S").reshape(problem.n, problem.n)
        result.E[name] = np.sort(eigenvalues(problem.A - problem.B @ K))
        if not planned:
            result.residual[name] = riccati_residual(problem, COST.sign * result.S[name])
    if x0 is None:
        return
    steps = stated.steps_to_plot(result.E.get(name))
    if planned:
        began = time.perf_counter()
        result.cost[name] = design.value(x0)
        result.time[name] += time.perf_counter() - began  # any search happens only now
        result._responses[name] = design.trajectory(x0, steps)
    else:
        result.cost[name] = stated.cost(result.K[name], x0)
        result._responses[name] = simulate(problem, x0, repeat((-K, 0.0), steps), steps, Progress(), name)


@dataclass(frozen=True)
class _Stated:
    """The problem on which every design is judged."""

    problem: Problem
    horizon: float
    payoff: Payoff
    regions: list[Region]

    def arguments(self) -> tuple[Any, ...]:
        """Fresh (sys, Q, R[, N]), with full matrices and any integrators in the plant."""
        problem, signals = self.problem, self.problem.signals
        sys = ct.ss(
            problem.A.copy(), problem.B.copy(), signals.C, signals.D, signals.dt, remove_useless_states=False
        )
        return (
            sys,
            COST.sign * problem.Phi,
            problem.R.copy(),
            *([COST.sign * problem.N] if problem.N.any() else []),
        )

    def steps_to_plot(self, poles: Array | None) -> int:
        if self.horizon < math.inf or poles is None:
            return int(min(self.horizon, _PLOTTED_STEPS))
        radius = float(np.abs(poles).max())
        return (
            20 if not 0 < radius < 1 else int(np.clip(math.log(1e-3) / math.log(radius), 10, _PLOTTED_STEPS))
        )

    def cost(self, K: Array, x0: Array) -> float:
        """The cost of u = -K x, summed by doubling."""
        problem = self.problem
        F, H = np.eye(problem.n), np.zeros((problem.n, problem.n))
        with np.errstate(all="ignore"):
            if self.horizon:
                step = (
                    problem.A - problem.B @ K,
                    symmetric(problem.Phi - 2 * problem.N @ K - K.T @ problem.R @ K),
                )
                steps = int(min(self.horizon, 2**MAX_DOUBLINGS))
                F, H = power(
                    step,
                    steps,
                    lambda a, b: (b[0] @ a[0], a[1] + a[0].T @ b[1] @ a[0]),
                    lambda a: not a[0].any(),
                )
            end, running = (F @ x0)[:, None], x0 @ H @ x0 / 2
        if not (np.isfinite(end).all() and np.isfinite(running)):
            return math.inf
        size = (np.abs(F) @ np.abs(x0))[:, None]
        if not any(region.contains(end, size)[0] for region in self.regions):
            return math.inf
        return float(COST.scale * (running + evaluate(self.payoff._values, end, COST.terminal)[0]))
