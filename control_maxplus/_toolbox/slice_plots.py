"""Values, policies and payoffs over one or two states."""

from typing import Any

import control as ct
import numpy as np

from .._design.regulator import Regulator
from .._figures.canvas import control_plot, panels
from .._numerics.errors import ArgumentError, InfeasibleError
from .._numerics.linalg import Array
from .._paper.duality import Dual
from .._problem import arguments


class _Slice:
    """A grid over one or two states, with the others held fixed."""

    def __init__(self, reg: Regulator, limits: Any, states: Any, at: Any, points: int) -> None:
        if not isinstance(reg, Regulator):
            raise ArgumentError(f"reg must be a Regulator, as maxplus_dlqr returns, not {type(reg).__name__}")
        n, names = reg._problem.n, reg._problem.signals.states
        chosen = (
            list(range(min(n, 2))) if states is None else [states] if np.ndim(states) == 0 else list(states)
        )
        chosen = [names.index(state) if state in names else state for state in chosen]
        if (
            len(set(chosen)) != len(chosen)
            or len(chosen) not in (1, 2)
            or any(i not in range(n) for i in chosen)
        ):
            raise ArgumentError(
                f"states must be one or two different indices below {n}, or labels from {names}"
            )
        bounds = arguments.real_array(limits, "limits")
        if bounds.shape not in ((2,), (len(chosen), 2)) or (np.diff(bounds) <= 0).any():
            raise ArgumentError("limits must be (low, high), or one such pair for each state drawn")
        count = max(2, arguments.whole_number(points, "points"))
        self.axes = [np.linspace(low, high, count) for low, high in np.broadcast_to(bounds, (len(chosen), 2))]
        fixed = arguments.sized(arguments.vector(at, "at"), n, "at")
        self.x = np.multiply.outer(fixed, np.ones([count] * len(chosen)))
        self.x[chosen] = np.meshgrid(*self.axes)
        self.labels, self.note = [names[i] for i in chosen], " (slice)" if len(chosen) < n else ""

    def draw(self, ax: Any, values: Array, label: str, overlay: bool = False) -> list[Any]:
        """A curve, or filled contours. Infinite values stay blank."""
        values = np.ma.masked_invalid(values)
        ax.set_xlabel(self.labels[0])
        if len(self.axes) == 1:
            lines = ax.plot(self.axes[0], values, "--" if overlay else "-", label=label)
            ax.set_ylabel(", ".join(line.get_label() for line in ax.lines))
            ax.legend()
            return list(lines)
        ax.set_ylabel(self.labels[1])
        if overlay:
            contours = ax.contour(*self.axes, values, 8, colors="w", linestyles="--", linewidths=0.8)
            ax.legend(contours.legend_elements()[0][:1], [label], facecolor="0.6")
        else:
            contours = ax.contourf(*self.axes, values if values.count() else values.filled(np.nan), 20)
            ax.figure.colorbar(contours, ax=ax, label=label)
        return [contours]


def value_plot(
    reg: Regulator,
    limits: Any = (-3, 3),
    *,
    states: Any = None,
    at: Any = 0,
    points: int = 81,
    ax: Any = None,
) -> ct.ControlPlot:
    """Draw a regulator's value, or least cost, over one or two states.

    Parameters
    ----------
    reg : Regulator
        What to draw.
    limits : (low, high) or a list of such pairs, optional
        The range of the states drawn.
    states : int, str or a pair of them, optional
        The states to draw, by index or label: by default the first two.
    at : array_like, optional
        The state through which the slice passes.
    points : int, optional
        Points along each axis.
    ax : matplotlib Axes, optional
        Where to draw: by default in a new figure.

    Returns
    -------
    control.ControlPlot

    Examples
    --------
    >>> import control_maxplus as cm
    >>> cm.value_plot(cm.maxplus_dlqr(1, 1, 1, 1)).axes[0, 0].get_ylabel()
    'cost'
    """
    grid = _Slice(reg, limits, states, at, points)
    values, axes, name = reg.value(grid.x), panels(ax, 1, 1), reg._problem.convention.value
    axes[0].set_title(f"Optimal {name}, horizon {reg.horizon}{grid.note}")
    return control_plot([grid.draw(axes[0], values, name)], axes, (1, 1))


def policy_plot(
    reg: Regulator,
    limits: Any = (-3, 3),
    *,
    step: int = 0,
    input: int | str = 0,
    states: Any = None,
    at: Any = 0,
    points: int = 81,
    ax: Any = None,
) -> ct.ControlPlot:
    """Draw one optimal input over one or two states, blank where the target is out of reach.

    Parameters
    ----------
    reg, limits, states, at, points, ax
        As for `value_plot`.
    step : int, optional
        The step whose law is drawn.
    input : int or str, optional
        Which input, by index or label.

    Returns
    -------
    control.ControlPlot

    Examples
    --------
    >>> import control_maxplus as cm
    >>> cm.policy_plot(cm.maxplus_dlqr(1, 1, 1, 1)).axes[0, 0].get_ylabel()
    'u[0]'
    """
    grid, names = _Slice(reg, limits, states, at, points), reg._problem.signals.inputs
    index = names.index(input) if input in names else input
    if not isinstance(index, int | np.integer) or index not in range(len(names)):
        raise ArgumentError(f"input must be an index below {len(names)}, or a label from {names}")
    x = grid.x.reshape(len(grid.x), -1)
    try:
        inputs = reg.policy(x, step)[index]
    except InfeasibleError:
        inputs, feasible = np.full(x.shape[1], np.nan), reg._law.feasible(x, step)
        inputs[feasible] = reg.policy(x[:, feasible], step)[index]
    axes = panels(ax, 1, 1)
    axes[0].set_title(f"Optimal input at step {step}{grid.note}")
    return control_plot([grid.draw(axes[0], inputs.reshape(grid.x.shape[1:]), names[index])], axes, (1, 1))


def payoff_plot(
    reg: Regulator,
    limits: Any = (-3, 3),
    *,
    states: Any = None,
    at: Any = 0,
    points: int = 61,
    ax: Any = None,
) -> ct.ControlPlot:
    """Draw a regulator's payoff, or terminal cost, beside its max-plus dual in the regulator's space.

    Parameters
    ----------
    reg, limits, states, at, points
        As for `value_plot`.
    ax : matplotlib Axes or a pair of them, optional
        Given one, the dual is drawn over the payoff.

    Returns
    -------
    control.ControlPlot

    Examples
    --------
    >>> import control_maxplus as cm
    >>> cm.payoff_plot(cm.maxplus_regulator((0.5, 1), 1, 3, abs, M=2), points=11).axes.shape
    (1, 2)
    """
    grid, words, payoff = (
        _Slice(reg, limits, states, at, points),
        reg._problem.convention,
        reg._terminal.payoff,
    )
    space, name = reg.fundamental.space, words.terminal.replace("_", " ")
    values, dual = (
        words.scale * payoff(grid.x),
        words.scale * Dual(payoff, space, reg.fundamental.M, progress=reg._progress)(grid.x),
    )
    axes = panels(ax, 1, 2)
    axes[1].set_title(f"Its dual in space {space}")
    axes[0].set_title(name.capitalize() + grid.note)
    drawn = [grid.draw(axes[0], values, name), grid.draw(axes[1], dual, "dual", overlay=axes[0] is axes[1])]
    return control_plot(drawn, axes, (1, 2))
