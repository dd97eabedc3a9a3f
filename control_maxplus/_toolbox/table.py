"""The table and the plot of a comparison."""

import html
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import control as ct
import numpy as np

from .._design.simulation import check_length
from .._figures.canvas import Axes
from .._figures.responses import response_plot
from .._numerics.errors import ArgumentError
from .._numerics.linalg import Array
from .._problem import arguments
from .._problem.problem import Problem


@dataclass(frozen=True, eq=False)
class Runs:
    """How to simulate each design from x0, for some number of steps."""

    problem: Problem
    horizon: float
    steps: int  # by default
    simulate: dict[str, Callable[[int], ct.TimeResponseData]]

    def marks(self, count: int) -> dict[str, Array]:
        """The references, and the limits on single signals, as `response_plot` takes them."""
        problem, steps, marks = self.problem, np.arange(count + 1), {}
        if problem.reference is not None:
            marks["reference"] = np.vstack(
                [problem.state_origin(steps).T, np.full((problem.m, count + 1), np.nan)]
            )[None]
        if problem.limits is not None:
            marks["limit"] = np.array(problem.limits.box)[:, steps % len(problem.limits.G)].mT
        return marks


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
        Seconds taken by one call, with the trajectory from `x0` for `maxplus_dlqr`.
    cost : dict
        What each design pays from `x0` on the stated problem, terminal cost included; inf if it misses
        the target.
    broken : dict
        Which state limits or constraints a design breaks from `x0`, from which step and by how much.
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
    _runs: Runs | None = None
    broken: dict[str, str] = field(default_factory=dict)

    def plot(self, ax: Axes = None, *, steps: int | None = None) -> ct.ControlPlot:
        """Draw each design's states and inputs from `x0`, with any references and limits.

        Parameters
        ----------
        ax : matplotlib Axes or array of them, optional
            One for everything, or one for each state and input. By default each has its own,
            or, if there are more than eight, the states share one and the inputs another.
        steps : int, optional
            How many to draw: by default the horizon, up to 10,000. The time axis says if that is not all.

        Returns
        -------
        control.ControlPlot

        Examples
        --------
        >>> import control_maxplus as cm
        >>> cm.compare((1, 1), 1, 1, x0=1).plot().axes.shape
        (2, 1)
        """
        runs = self._runs
        if runs is None or not runs.simulate:
            raise ArgumentError(
                "there is nothing to plot: pass x0 to compare, and see that some method succeeds"
            )
        count = int(
            min(runs.steps if steps is None else arguments.whole_number(steps, "steps"), runs.horizon)
        )
        check_length(runs.problem, count)
        breaks = lambda name: ", breaks limits" * (name in self.broken)
        labelled = {
            f"{name} (cost {self.cost[name]:.4g}{breaks(name)})": run(count)
            for name, run in runs.simulate.items()
        }
        note = f" (the first {count:,} steps of {runs.horizon:,})" if count < runs.horizon < np.inf else ""
        time = runs.problem.signals.period * np.arange(count + 1)
        return response_plot(labelled, time, runs.marks(count), note, ax)

    def _table(self) -> list[list[str]]:
        solved = [name for name in self._names if name not in self.errors]
        gains = {name: _entries(self.K[name]) if name in self.K else "not linear" for name in solved}
        columns: dict[str, tuple[dict[str, Any], Callable[[Any], str]]] = {
            "gain K": (gains, str),
            "poles": (
                self.E,
                lambda E: _entries(E) if len(E) <= 4 else f"{len(E)} within {np.abs(E).max():.4g}",
            ),
            "residual": (self.residual, "{:.0e}".format),
            "time": (self.time, lambda seconds: f"{1e3 * seconds:.3g} ms"),
            "cost": (self.cost, "{:.6g}".format),
            "breaks": (self.broken, str),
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
