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

# python-control draws into the current figure if that has as many axes as it needs. Hidden ones bring ours
# to a number that it does not ask for.
_UNUSUAL_COUNT = 17


def panels(ax: Axes, rows: int, columns: int, **options: Any) -> list[Any]:
    """The axes given, or those of a new figure. One that is given alone serves every panel."""
    if ax is None:
        size = (5.4 * columns, 4.0) if rows == 1 else (6.6, 0.9 + 1.5 * rows)
        figure, grid = plt.subplots(rows, columns, figsize=size, squeeze=False, layout="tight", **options)
        while len(figure.axes) < _UNUSUAL_COUNT:
            spare = figure.add_subplot(grid[0, 0].get_subplotspec(), visible=False)
            spare.set_in_layout(False)
        figure.sca(grid[0, 0])
        return list(grid.flat)
    given = list(np.ravel(ax))  # type: ignore[arg-type]
    if len(given) not in (1, rows * columns) or not all(isinstance(one, plt.Axes) for one in given):
        raise ArgumentError(f"ax must be one matplotlib Axes, or {rows * columns} of them")
    return given * (rows * columns // len(given))


def control_plot(artists: Sequence[list[Any]], axes: list[Any], shape: tuple[int, int]) -> ct.ControlPlot:
    lines = np.empty(len(artists), object)
    for i, drawn in enumerate(artists):
        lines[i] = drawn
    return ct.ControlPlot(lines.reshape(shape), np.reshape(axes, shape), axes[0].figure, axes[0].get_legend())
