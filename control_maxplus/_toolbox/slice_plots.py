"""Values, policies and payoffs over one or two states."""

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from .._design.fundamental import kernels_of
from .._design.regulator import Regulator
from .._figures.canvas import Axes, control_plot, panels
from .._numerics.errors import ArgumentError
from .._numerics.linalg import Array
from .._paper.duality import Dual
from .._problem import arguments
from ..payoffs import Payoff
from .slices import Slice, States

_LARGER_M = 4.0 ** np.arange(16)  # factors to try, where the basis that was chosen leaves the dual infinite


def value_plot(
    reg: Regulator,
    limits: ArrayLike = (-3, 3),
    *,
    states: States = None,
    at: ArrayLike = 0,
    points: int = 81,
    ax: Axes = None,
) -> ct.ControlPlot:
    """Draw a regulator's value, or least cost, over one or two states, with its targets.

    The bands of colour have equal areas, so that wells show beside steep walls.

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
    grid = Slice(reg, limits, states, at, points)
    values, name = grid.solution.values(grid.x), grid.solution.problem.convention.value
    axes = panels(ax, 1, 1)
    axes[0].set_title(f"Optimal {name}, horizon {reg.horizon}{grid.note}")
    return control_plot([grid.draw(axes[0], values, name, "out of reach")], axes, (1, 1))


def policy_plot(
    reg: Regulator,
    limits: ArrayLike = (-3, 3),
    *,
    step: int = 0,
    input: int | str = 0,
    states: States = None,
    at: ArrayLike = 0,
    points: int = 81,
    ax: Axes = None,
) -> ct.ControlPlot:
    """Draw one optimal input over one or two states, hatched where there is none.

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
    grid = Slice(reg, limits, states, at, points)
    names = grid.solution.problem.signals.inputs
    index = names.index(input) if isinstance(input, str) and input in names else input
    if not isinstance(index, int | np.integer) or index not in range(len(names)):
        raise ArgumentError(f"input must be an index below {len(names)}, or a label from {names}")
    if arguments.whole_number(step, "step") >= reg.horizon:
        raise ArgumentError(f"step must be below the horizon, {reg.horizon}")
    inputs = grid.solution.inputs_or_nan(grid.x, int(step))
    assert inputs is not None
    axes = panels(ax, 1, 1)
    axes[0].set_title(f"Optimal input at step {step}{grid.note}")
    return control_plot(
        [grid.draw(axes[0], inputs[index], names[index], "out of reach", signed=True)], axes, (1, 1)
    )


def payoff_plot(
    reg: Regulator,
    limits: ArrayLike = (-3, 3),
    *,
    states: States = None,
    at: ArrayLike = 0,
    points: int = 61,
    ax: Axes = None,
) -> ct.ControlPlot:
    """Draw a regulator's payoff, or terminal cost, beside its max-plus dual in the regulator's space.

    Unless `M` was given, one is taken that is large enough for the dual to be finite.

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
    grid = Slice(reg, limits, states, at, points)
    grid.solution.refresh()
    words, terminal = grid.solution.problem.convention, grid.solution.terminal
    inside = np.any([region.contains(grid.x, 0 * grid.x) for region in terminal.regions], axis=0)
    try:
        values, (dual, note) = terminal.payoff(grid.x), _dual(reg, terminal.payoff, grid)
    except ValueError:  # it need only be defined on the target
        if not terminal.targeted:
            raise
        values, dual, note = np.full(len(inside), np.nan), np.full(len(inside), np.nan), ""
        values[inside] = terminal.payoff(grid.x[:, inside])
    name, axes = words.terminal.replace("_", " "), panels(ax, 1, 2)
    axes[1].set_title(f"Its dual in space {reg.fundamental.space}{note}")
    axes[0].set_title(name.capitalize() + grid.note)
    drawn = [
        grid.draw(axes[0], words.scale * np.asarray(values), name, "forbidden"),
        grid.draw(axes[1], words.scale * dual, "dual", "no finite dual", overlay=axes[0] is axes[1]),
    ]
    return control_plot(drawn, axes, (1, 2))


def _dual(reg: Regulator, payoff: Payoff, grid: Slice) -> tuple[Array, str]:
    """On the grid, and a note on its basis."""
    kernels, problem, note = kernels_of(reg), grid.solution.problem, ""
    M = kernels.given if kernels.space == 2 else None
    if kernels.space == 2 and M is None:
        basis, middle = kernels.M if problem.plain else np.diag(problem.weights), grid.x.mean(axis=1)
        assert basis is not None
        finite = (factor for factor in _LARGER_M if np.isfinite(Dual(payoff, 2, factor * basis)(middle)))
        factor = next(finite, 1.0)
        M, note = (basis, "") if factor == 1 else (4 * factor * basis, f", with {4 * factor:g} M")
    return np.asarray(Dual(payoff, kernels.space, M, progress=grid.solution.progress)(grid.x)), note
