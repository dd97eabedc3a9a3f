"""Pictures of values, policies, payoffs, convergence and responses."""

import math
from collections.abc import Sequence
from typing import Any

import control as ct
import matplotlib.pyplot as plt
import numpy as np

from . import _arguments as arguments
from ._convergence import convergence_test, sequences
from ._duality import Dual
from ._errors import ArgumentError, InfeasibleError
from ._fundamental import FundamentalSolution
from ._linalg import Array
from ._regulator import Regulator

_STYLES = ("-", "--", "-.", ":")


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


def _axes(ax: Any, rows: int, columns: int, **options: Any) -> list[Any]:
    """The axes given, or those of a new figure. One that is given alone serves every panel."""
    if ax is None:
        size = (5.2 * columns, 4.0) if rows == 1 else (6.4, 0.8 + 1.5 * rows)
        return list(
            plt.subplots(rows, columns, figsize=size, squeeze=False, layout="constrained", **options)[1].flat
        )
    given = list(np.ravel(ax))
    if len(given) not in (1, rows * columns) or not all(isinstance(one, plt.Axes) for one in given):
        raise ArgumentError(f"ax must be one matplotlib Axes, or {rows * columns} of them")
    return given * (rows * columns // len(given))


def _result(artists: Sequence[list[Any]], axes: list[Any], shape: tuple[int, int]) -> ct.ControlPlot:
    lines = np.empty(len(artists), object)
    for i, drawn in enumerate(artists):
        lines[i] = drawn
    return ct.ControlPlot(lines.reshape(shape), np.reshape(axes, shape), axes[0].figure, axes[0].get_legend())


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
    values, axes, name = reg.value(grid.x), _axes(ax, 1, 1), reg._problem.convention.value
    axes[0].set_title(f"Optimal {name}, horizon {reg.horizon}{grid.note}")
    return _result([grid.draw(axes[0], values, name)], axes, (1, 1))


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
    axes = _axes(ax, 1, 1)
    axes[0].set_title(f"Optimal input at step {step}{grid.note}")
    return _result([grid.draw(axes[0], inputs.reshape(grid.x.shape[1:]), names[index])], axes, (1, 1))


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
    values, dual = words.scale * payoff(grid.x), words.scale * Dual(payoff, space, reg.fundamental.M)(grid.x)
    axes = _axes(ax, 1, 2)
    axes[1].set_title(f"Its dual in space {space}")
    axes[0].set_title(name.capitalize() + grid.note)
    drawn = [grid.draw(axes[0], values, name), grid.draw(axes[1], dual, "dual", overlay=axes[0] is axes[1])]
    return _result(drawn, axes, (1, 2))


def convergence_plot(
    solution: FundamentalSolution | Regulator, *, doublings: int = 5, ax: Any = None
) -> ct.ControlPlot:
    """Draw the paper's convergence test: sigma and lambda as Theta doubles, with their bounds, and f(rho).

    Parameters
    ----------
    solution : FundamentalSolution or Regulator
        Doubling starts from its `Theta`; on the infinite horizon, from that of the shortest horizon.
    doublings : int, optional
        How many doublings to show.
    ax : matplotlib Axes or a pair of them, optional
        Given one, f(rho) is left out.

    Returns
    -------
    control.ControlPlot

    Examples
    --------
    >>> import control_maxplus as cm
    >>> cm.convergence_plot(cm.fundamental_solution((0.1, 1), 1, 3, space=3)).axes.shape
    (1, 2)
    """
    if not isinstance(solution, FundamentalSolution | Regulator):
        raise ArgumentError(
            f"solution must be a FundamentalSolution or a Regulator, not {type(solution).__name__}"
        )
    kernels = (solution.fundamental if isinstance(solution, Regulator) else solution)._kernels
    if kernels.flow.horizon == math.inf:
        kernels = kernels.at(kernels.first_horizon)
    test = convergence_test(kernels.Theta)
    actual, bounds = sequences(kernels.Theta, arguments.whole_number(doublings, "doublings"))
    axes, lines = _axes(ax, 1, 2), []
    for i, symbol in enumerate(("σ", "λ")):
        for values, style, label in ((actual, "o-", f"{symbol} of Θ"), (bounds, "x--", f"bound on {symbol}")):
            horizons = kernels.flow.horizon * 2.0 ** np.arange(len(values))
            lines += axes[0].plot(horizons, values[:, i], style, color=f"C{i}", label=label)
    axes[0].set_xscale("log", base=2)
    axes[0].set(
        xlabel="horizon", ylabel="σ, λ", title=f"The test {'holds' if test.holds else 'does not hold'}"
    )
    axes[0].legend()
    if axes[0] is axes[1]:
        return _result([lines], axes[:1], (1, 1))
    root = math.sqrt(test.sigma)
    rho = np.linspace(root, 1.1 * max(abs(test.lam), 3 * root), 400)[1:]
    curve = axes[1].plot(
        rho, f := test.lam - rho - 2 * test.sigma * rho / (rho**2 - test.sigma), label="f(ρ)"
    )
    axes[1].axhline(0, color="0.5", linewidth=0.8)
    if test.rho:
        axes[1].axvspan(*test.rho, alpha=0.15, label="{:.4g} ≤ ρ ≤ {:.4g}".format(*test.rho))
    axes[1].set(
        xlabel="ρ", ylabel="f(ρ)", ylim=(min(f.max(), 0) - rho[-1] / 2, max(f.max(), 0) + rho[-1] / 10)
    )
    axes[1].legend()
    return _result([lines, curve], axes, (1, 2))


def response_plot(responses: dict[str, ct.TimeResponseData], ax: Any) -> ct.ControlPlot:
    """States and inputs against time, one line for each labelled response."""
    first = next(iter(responses.values()))
    everything = ax is not None and np.size(ax) == first.nstates + first.ninputs
    signals = [("x", i, label) for i, label in enumerate(first.state_labels[: None if everything else 6])]
    signals += [("u", i, label) for i, label in enumerate(first.input_labels[: None if everything else 2])]
    axes, drawn = _axes(ax, len(signals), 1, sharex=True), []
    shared = axes[0] is axes[-1]
    for row, (one, (kind, i, label)) in enumerate(zip(axes, signals, strict=True)):
        drawn.append([
            one.plot(
                run.t, getattr(run, kind)[i], _STYLES[j % 4], color=f"C{row if shared else j}",
                label=f"{label}, {name}" if shared else name, drawstyle="steps-post" if kind == "u" else "default",
            )[0]
            for j, (name, run) in enumerate(responses.items())
        ])  # fmt: skip
        one.set_ylabel("states and inputs" if shared else label)
    axes[0].legend()
    axes[-1].set_xlabel("time")
    return _result(drawn, axes, (len(signals), 1))
