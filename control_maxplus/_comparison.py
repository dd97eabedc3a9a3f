"""Every installed design method on one problem, side by side."""

import html
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import repeat
from typing import Any

import control as ct
import numpy as np

from . import _arguments as arguments
from ._crosscheck import riccati_residual
from ._envelope import Terminal
from ._errors import ArgumentError, ConvergenceError, InfeasibleError, UnboundedError
from ._function import evaluate
from ._linalg import Array, eigenvalues, symmetric
from ._payoff_argument import read_payoff
from ._plots import response_plot
from ._plugin import members
from ._problem import COST, Problem, cost_problem
from ._progress import Progress
from ._propagator import MAX_DOUBLINGS
from ._propagator import repeat as power
from ._search import Budget
from ._simulation import simulate
from ._synthesis import maxplus_dlqr
from .targets import _regions

_PLOTTED_STEPS = 1000


@dataclass(eq=False, repr=False)
class Comparison:
    """The result of `compare`. It prints as a table, in HTML in a notebook.

    Each attribute is a dict by the method's name, without the methods that have no such entry.

    Attributes
    ----------
    K, S, E : dict
        Gains, Riccati matrices and closed-loop poles.
    residual : dict
        The relative residual of S in the algebraic Riccati equation. A finite-horizon S has none.
    time : dict
        Seconds taken by one call.
    cost : dict
        What each design pays from `x0` on the stated problem, terminal cost included; inf if it misses
        the target.
    errors : dict
        Why a method failed to load or to solve.

    Examples
    --------
    >>> import control_maxplus as cm
    >>> both = cm.compare((1, 1), 1, 1, x0=1)
    >>> round(both.cost["dlqr"], 6), round(both.cost["maxplus"], 6)
    (1.618034, 1.618034)
    """

    K: dict[str, Array] = field(default_factory=dict)
    S: dict[str, Array] = field(default_factory=dict)
    E: dict[str, Array] = field(default_factory=dict)
    residual: dict[str, float] = field(default_factory=dict)
    time: dict[str, float] = field(default_factory=dict)
    cost: dict[str, float] = field(default_factory=dict)
    errors: dict[str, str] = field(default_factory=dict)
    _names: list[str] = field(default_factory=list)
    _responses: dict[str, ct.TimeResponseData] = field(default_factory=dict)

    def plot(self, ax: Any = None) -> ct.ControlPlot:
        """Draw each design's states and inputs from `x0`, for up to 1000 steps.

        Parameters
        ----------
        ax : matplotlib Axes or array of them, optional
            One for everything, or one for each state and input. By default there is one for each of
            the first six states and the first two inputs.

        Returns
        -------
        control.ControlPlot

        Examples
        --------
        >>> import control_maxplus as cm
        >>> cm.compare((1, 1), 1, 1, x0=1).plot().axes.shape
        (2, 1)
        """
        if not self._responses:
            raise ArgumentError(
                "there is nothing to plot: pass x0 to compare, and see that some method succeeds"
            )
        labelled = {f"{name} (cost {self.cost[name]:.4g})": run for name, run in self._responses.items()}
        return response_plot(labelled, ax)

    def _table(self) -> list[list[str]]:
        columns: dict[str, tuple[dict[str, Any], Callable[[Any], str]]] = {
            "gain K": (self.K, _entries),
            "poles": (
                self.E,
                lambda E: _entries(E) if len(E) <= 4 else f"{len(E)} within {np.abs(E).max():.4g}",
            ),
            "residual": (self.residual, "{:.0e}".format),
            "time": (self.time, lambda seconds: f"{1e3 * seconds:.3g} ms"),
            "cost": (self.cost, "{:.6g}".format),
            "error": (self.errors, str),
        }
        columns = {title: column for title, column in columns.items() if column[0]}
        body = [
            [name, *(show(by[name]) if name in by else "-" for by, show in columns.values())]
            for name in self._names
        ]
        return [["method", *columns], *body]

    def __repr__(self) -> str:
        table = self._table()
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in table)

    def _repr_html_(self) -> str:
        rows = (
            "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row)
            for tag, row in zip(["th", *["td"] * len(self._names)], self._table(), strict=True)
        )
        return "<table>" + "".join(f"<tr>{row}</tr>" for row in rows) + "</table>"


def _entries(array: Array) -> str:
    if array.size > 8:
        return f"{' x '.join(map(str, array.shape))}, norm {np.linalg.norm(array):.4g}"
    rows = (" ".join(f"{z if z.imag else z.real:.4g}" for z in row) for row in np.atleast_2d(array))
    return f"[{'; '.join(rows)}]"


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
    payoff, regions = (
        read_payoff(keywords.get("terminal_cost"), problem),
        _regions(keywords.get("target"), problem.n),
    )
    stated = _Stated(problem, horizon, Terminal(payoff, problem.n, regions, Budget(), COST.terminal))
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
        result.cost[name] = design.value(x0)
        result._responses[name] = design.trajectory(x0, steps)
    else:
        result.cost[name] = stated.cost(result.K[name], x0)
        result._responses[name] = simulate(problem, x0, repeat((-K, 0.0), steps), steps, Progress(), name)


@dataclass(frozen=True)
class _Stated:
    """The problem on which every design is judged."""

    problem: Problem
    horizon: float
    terminal: Terminal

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
        if not any(region.contains(end, size)[0] for region in self.terminal.regions):
            return math.inf
        return float(COST.scale * (running + evaluate(self.terminal.payoff._values, end, COST.terminal)[0]))
