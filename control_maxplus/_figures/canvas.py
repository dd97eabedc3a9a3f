"""Axes to draw on, and the `ControlPlot` that is returned."""

from collections.abc import Sequence
from typing import Any

import control as ct
import matplotlib.pyplot as plt
import numpy as np

from .._numerics.errors import ArgumentError


def panels(ax: Any, rows: int, columns: int, **options: Any) -> list[Any]:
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


def control_plot(artists: Sequence[list[Any]], axes: list[Any], shape: tuple[int, int]) -> ct.ControlPlot:
    lines = np.empty(len(artists), object)
    for i, drawn in enumerate(artists):
        lines[i] = drawn
    return ct.ControlPlot(lines.reshape(shape), np.reshape(axes, shape), axes[0].figure, axes[0].get_legend())
