"""The table and the plot of a comparison."""

import html
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import control as ct
import numpy as np

from .._figures.responses import response_plot
from .._numerics.errors import ArgumentError
from .._numerics.linalg import Array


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
        Seconds taken by one call, with any search from `x0`.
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
