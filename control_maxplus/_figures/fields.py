"""Drawing a function of one or two states on the matplotlib Axes `ax`.

`coordinates` holds the grid's coordinates, one vector for each state drawn. `values` has shape (points,) for one state. For
two it has shape (points, points), with the second state along its first axis, as `numpy.meshgrid` gives.
"""

from typing import Any

import numpy as np
from matplotlib.colors import BoundaryNorm
from matplotlib.ticker import FuncFormatter

from .._numerics.linalg import EPS, Array

_BANDS = 20  # This is even, so that a signed map, which has one more, has a band centred on zero.
_COLORMAP_SIZE = 256  # the number of colours in viridis
_SIGNED_TICKS = 5
_OVERLAY_LEVELS = 8
_HATCHING = {"facecolor": "0.88", "edgecolor": "0.6", "hatch": "//", "linewidth": 0}


def draw_curve(ax: Any, coordinate: Array, values: Array, label: str, overlay: bool) -> list[Any]:
    """Draw a function of one state. An overlay is dashed, and adds its label to the one already there."""
    style = "--" if overlay else "-"
    lines = ax.plot(coordinate, np.ma.masked_invalid(values), style, label=label)
    ax.set_ylabel(f"{ax.get_ylabel()}, {label}" if overlay else label)
    return list(lines)


def draw_map(ax: Any, coordinates: list[Array], values: Array, label: str, signed: bool) -> list[Any]:
    """Draw a function of two states as filled contours with a colour bar, and return the artists.

    A signed quantity is white at zero. Any other gets bands of equal area, so that wells show beside steep walls.
    """
    finite = values[np.isfinite(values)]
    if not finite.size:
        return []
    largest = np.abs(finite).max()
    masked = np.ma.masked_invalid(values)
    if signed:
        extent = largest if largest > 0 else 1.0
        levels = np.linspace(-extent, extent, _BANDS + 2)
        contours = ax.contourf(*coordinates, masked, levels=levels, cmap="RdBu_r")
        ticks = np.linspace(-extent, extent, _SIGNED_TICKS)
    else:
        levels = _equal_area_levels(finite)
        norm = BoundaryNorm(levels, _COLORMAP_SIZE)
        contours = ax.contourf(*coordinates, masked, levels=levels, norm=norm, cmap="viridis")
        ticks = None

    def tick_label(tick: float, _position: int) -> str:
        if abs(tick) <= EPS * largest:  # It differs from zero only by round-off.
            return "0"
        return f"{tick:.3g}"

    ax.figure.colorbar(contours, ax=ax, label=label, format=FuncFormatter(tick_label), ticks=ticks)
    return [contours]


def _equal_area_levels(values: Array) -> Array:
    """Return the distinct quantiles of the values, or evenly spaced levels if those make fewer than two bands."""
    quantiles = np.quantile(values, np.linspace(0, 1, _BANDS + 1))
    levels = np.unique(quantiles)
    if len(levels) > 2:
        return levels
    return np.linspace(levels[0] - 1, levels[-1] + 1, _BANDS + 1)


def draw_overlay(ax: Any, coordinates: list[Array], values: Array, label: str) -> list[Any]:
    """Draw a function of two states as dashed contours over an existing map."""
    ax.plot([], [], "--", color="0.5", label=label)  # Contours have no entry of their own in a legend.
    if not np.isfinite(values).any():
        return []
    masked = np.ma.masked_invalid(values)
    return [ax.contour(*coordinates, masked, _OVERLAY_LEVELS, colors="w", linestyles="--", linewidths=0.8)]


def shade_blank(ax: Any, coordinates: list[Array], values: Array, label: str) -> None:
    """Hatch where there is no finite value."""
    blank = ~np.isfinite(values)
    if not blank.any():
        return
    if len(coordinates) == 1:
        full_height = ax.get_xaxis_transform()
        ax.fill_between(coordinates[0], 0, 1, where=blank, transform=full_height, label=label, **_HATCHING)
        return
    # The whole background is hatched, and shows through the holes in the map.
    left, right = coordinates[0][[0, -1]]
    bottom, top = coordinates[1][[0, -1]]
    ax.fill([left, right, right, left], [bottom, bottom, top, top], label=label, zorder=0, **_HATCHING)


def label_axes(ax: Any, coordinates: list[Array], labels: list[str]) -> None:
    """Name the states, fit the view to the grid, and add a legend that has each label once."""
    ax.set(xlabel=labels[0], xlim=coordinates[0][[0, -1]])
    if len(coordinates) == 2:
        ax.set(ylabel=labels[1], ylim=coordinates[1][[0, -1]])
    handles, texts = ax.get_legend_handles_labels()
    if handles:
        entries = dict(zip(texts, handles, strict=True))
        ax.legend(entries.values(), entries, fontsize="small")
