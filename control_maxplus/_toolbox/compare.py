"""Run every installed design method on one problem, and charge each for it."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from .._design.cross_check import riccati_residual
from .._design.regulator import Regulator, solution_of
from .._design.simulation import response
from .._design.synthesis import dlqr_statement, maxplus_dlqr
from .._design.terminal import terminal_of
from .._envelope import Terminal
from .._numerics.errors import ConvergenceError, InfeasibleError, UnboundedError
from .._numerics.linalg import Array, eigenvalues
from .._problem import arguments
from .._problem.plant import Matrix, System
from .._problem.problem import COST, Problem
from .plugin import members
from .rival import Rival, end_payoff, rival_arguments
from .table import Comparison, Runs

_PLOTTED_STEPS = 10_000  # of a longer horizon, the beginning is drawn, and the plot says so
_INVISIBLE = 1e-3  # a response that has shrunk by this much is flat in a plot


def compare(*args: "System | Matrix", x0: ArrayLike | None = None, **keywords: Any) -> Comparison:
    """compare(sys, Q, R[, N], *, x0=None, **maxplus_dlqr_keywords)

    Design with `control.dlqr`, `maxplus_dlqr` and every other member of `synthesis_methods`.

    Every design is run and charged on the stated problem. The others are designed for the data of step 0,
    steer to the same references, and have their input clipped to its limits. Only `maxplus_dlqr` knows of
    the rest. A method that fails is reported in the table.

    Parameters
    ----------
    *args : sys, Q, R[, N] or A, B, Q, R[, N]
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
    statement = dlqr_statement(args, keywords)
    horizon = arguments.whole_number(keywords.get("horizon", math.inf), "horizon", infinite=True)
    problem = statement.problem(horizon)
    terminal = terminal_of(
        statement, problem, horizon, keywords.get("terminal_cost"), keywords.get("target"), read=False
    )
    start = None if x0 is None else arguments.state(x0, problem.n, "x0")
    contest = _Contest(problem, horizon, terminal, start, Comparison())
    for name, method in members().items():
        contest.result._names.append(name)
        if method is maxplus_dlqr:
            # A mistake in the call is the user's to hear of. Anything else is that method's failure.
            enter, failures = (
                partial(contest.enter_planner, name, partial(method, *args, **keywords)),
                _OUR_FAILURES,
            )
        else:
            enter, failures = partial(contest.enter_gain, name, method), (Exception,)
        try:
            enter()
        except failures as error:
            contest.result.errors[name] = " ".join(f"{type(error).__name__}: {error}".split())
    return contest.finished()


_OUR_FAILURES: tuple[type[Exception], ...] = UnboundedError, ConvergenceError, InfeasibleError


@dataclass(eq=False)
class _Contest:
    problem: Problem
    horizon: float
    terminal: Terminal
    x0: Array | None
    result: Comparison

    def __post_init__(self) -> None:
        self.runs: dict[str, Callable[[int], ct.TimeResponseData]] = {}

    def _record_gain(self, name: str, design: Any, stationary: bool) -> None:
        result, problem, (K, S, _) = self.result, self.problem, design
        data = problem.without_drift().at(0)
        result.K[name] = arguments.real_array(K, "K").reshape(problem.m, problem.n)
        result.S[name] = arguments.real_array(S, "S").reshape(problem.n, problem.n)
        result.E[name] = np.sort(eigenvalues(data.A - data.B @ result.K[name]))
        if stationary and not problem.without_drift().varies:
            result.residual[name] = riccati_residual(data.undiscounted(), COST.sign * result.S[name])

    def enter_gain(self, name: str, method: Callable[..., Any] | Exception) -> None:
        if isinstance(method, Exception):
            raise method
        given, began = rival_arguments(self.problem), time.perf_counter()
        design = method(*given)
        self.result.time[name] = time.perf_counter() - began
        self._record_gain(name, design, stationary=True)
        if self.x0 is not None:
            rival = Rival(self.problem, self.horizon, self.terminal, self.result.K[name])
            self.result.cost[name], broken = rival.charge(self.x0)
            if broken:
                self.result.broken[name] = "; ".join(
                    f"{what} from step {k}, by up to {by:.3g}" for what, (k, by) in broken.items()
                )
            self.runs[name] = partial(_rival_run, rival, self.x0, name)

    def enter_planner(self, name: str, design: Callable[[], Regulator]) -> None:
        began = time.perf_counter()
        reg = design()
        solution, self.result.time[name] = solution_of(reg), time.perf_counter() - began
        if solution.affine and self.horizon:
            self._record_gain(name, reg, stationary=self.horizon == math.inf)
        if self.x0 is None:
            return
        began, steps = time.perf_counter(), self._steps()
        plan, value = solution.plan(self.x0, steps)  # any search happens only now
        self.result.time[name] += time.perf_counter() - began
        if self.horizon == math.inf and name in self.result.K:  # its law is charged as the others are
            value = self._steady_cost(reg)
        self.result.cost[name] = value
        self.runs[name] = partial(
            _planned_run, reg, self.x0, response(self.problem, plan.states, plan.inputs, name, self.horizon)
        )

    def _steady_cost(self, reg: Regulator) -> float:
        """The end never comes, so the terminal cost is that of where the plant settles, and not the offset."""
        assert self.x0 is not None
        solution, problem = solution_of(reg), self.problem
        steady = solution.flow.steady
        if steady.rate:
            return math.inf
        x = problem.deviations(self.x0[:, None], 0)[:, 0]
        end = problem.state_origin(0) + (0 if steady.orbit is None else steady.orbit[0, : problem.n])
        rest = 0.0 if problem.discount < 1 else end_payoff(self.terminal, end, np.abs(end))
        return float(COST.scale * (x @ steady.hessians[0] @ x / 2 + rest)) + 0.0

    def _steps(self) -> int:
        """To draw: the horizon; or, if that is infinite, until the slowest loop has all but settled."""
        if self.horizon < math.inf:
            return int(min(self.horizon, _PLOTTED_STEPS))
        radius = max((float(np.abs(poles).max()) for poles in self.result.E.values()), default=1.0)
        settling = math.log(_INVISIBLE) / math.log(radius) if 0 < radius < 1 else 20
        return int(
            np.clip(
                settling * (1 if self.problem.limits is None else 2),
                10 + 2 * self.problem.period,
                _PLOTTED_STEPS,
            )
        )

    def finished(self) -> Comparison:
        runs = {name: run for name, run in self.runs.items() if name not in self.result.errors}
        self.result._runs = Runs(self.problem, self.horizon, self._steps(), runs)
        return self.result


def _rival_run(rival: Rival, x0: Array, name: str, steps: int) -> ct.TimeResponseData:
    states, inputs = rival.true(*rival.run(x0, steps))
    finite = np.isfinite(states).all(axis=1).sum()  # a loop that diverges is drawn as far as it can be
    return response(rival.problem, states[:finite], inputs[: finite - 1], name, rival.horizon)


def _planned_run(reg: Regulator, x0: Array, known: ct.TimeResponseData, steps: int) -> ct.TimeResponseData:
    return known if len(known.t) == steps + 1 else reg.trajectory(x0, steps)
