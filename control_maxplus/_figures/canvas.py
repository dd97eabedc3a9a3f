"""Axes to draw on, and the `ControlPlot` that is returned."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import control as ct
import matplotlib.axes
import matplotlib.pyplot as plt
import numpy as np

from .._numerics.errors import ArgumentError
from .._numerics.linalg import Array

Axes: TypeAlias = matplotlib.axes.Axes | Sequence[matplotlib.axes.Axes] | Array | None

# python-control draws into the current figure if that has as many axes as it needs, and so could draw over ours.
# Hidden axes bring our figures to a count that it is unlikely to need: a prime fits only a single row or column.
_PADDED_AXES_COUNT = 17

# Sizes in inches, chosen by eye.
_PANEL_WIDTH = 5.4  # of panels side by side
_PANEL_HEIGHT = 4.0
_STACK_WIDTH = 6.6  # of panels one above another
_STACKED_PANEL_HEIGHT = 1.5
_STACK_MARGIN = 0.9  # for the legend and the time axis


def panels(ax: Axes, rows: int, columns: int, **options: Any) -> list[Any]:
    """Return the axes of rows * columns panels, row by row.

    `ax` is the user's argument. None makes a new figure, with `options` for `plt.subplots`. A single Axes is repeated
    for every panel, so callers recognise that case by ``axes[0] is axes[-1]``.
    """
    if ax is None:
        return _new_panels(rows, columns, options)
    count = rows * columns
    given = list(np.ravel(ax))  # type: ignore[arg-type]
    if len(given) not in (1, count) or not all(isinstance(panel, plt.Axes) for panel in given):
        raise ArgumentError(f"ax must be one matplotlib Axes, or {count} of them")
    if len(given) == 1:
        return given * count
    return given


def _new_panels(rows: int, columns: int, options: dict[str, Any]) -> list[Any]:
    size = (_PANEL_WIDTH * columns, _PANEL_HEIGHT)
    if rows > 1:
        size = (_STACK_WIDTH, _STACK_MARGIN + _STACKED_PANEL_HEIGHT * rows)
    figure, grid = plt.subplots(rows, columns, figsize=size, squeeze=False, layout="tight", **options)
    first_panel = grid[0, 0]
    while len(figure.axes) < _PADDED_AXES_COUNT:
        hidden = figure.add_subplot(first_panel.get_subplotspec(), visible=False)
        hidden.set_in_layout(False)
    figure.sca(first_panel)
    return list(grid.flat)


def control_plot(artists: Sequence[list[Any]], axes: list[Any], shape: tuple[int, int]) -> ct.ControlPlot:
    """Return the `ControlPlot` of a (rows, columns) grid of panels, given the list of artists in each."""
    # The array is filled entry by entry, or NumPy would turn lists of equal length into another axis.
    lines = np.empty(len(artists), object)
    for i, drawn in enumerate(artists):
        lines[i] = drawn
    first_panel = axes[0]
    return ct.ControlPlot(
        lines.reshape(shape), np.reshape(axes, shape), first_panel.figure, first_panel.get_legend()
    )
