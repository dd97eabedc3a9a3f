"""A function of one or two states."""

from typing import Any

import numpy as np
from matplotlib.colors import BoundaryNorm
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter

from .._numerics.linalg import EPS, Array

_BANDS = 20
_BLANK = {"facecolor": "0.88", "edgecolor": "0.6", "hatch": "//", "linewidth": 0}


def draw_curve(ax: Any, axis: Array, values: Array, label: str, style: str = "-") -> list[Any]:
    lines = ax.plot(axis, np.ma.masked_invalid(values), style, label=label)
    ax.set_ylabel(label if style == "-" else f"{ax.get_ylabel()}, {label}")
    return list(lines)


def draw_map(ax: Any, axes: list[Array], values: Array, label: str, signed: bool) -> list[Any]:
    """Filled contours. A signed quantity is white at zero; any other gets bands of equal area, so that its wells show."""
    finite = values[np.isfinite(values)]
    if not finite.size:
        return []
    if signed:
        top = np.abs(finite).max() or 1.0
        options = {"levels": np.linspace(-top, top, _BANDS + 2), "cmap": "RdBu_r"}
    else:
        levels = np.unique(np.quantile(finite, np.linspace(0, 1, _BANDS + 1)))
        levels = levels if len(levels) > 2 else np.linspace(levels[0] - 1, levels[-1] + 1, _BANDS + 1)
        options = {"levels": levels, "norm": BoundaryNorm(levels, 256), "cmap": "viridis"}
    contours = ax.contourf(*axes, np.ma.masked_invalid(values), **options)
    ticks = np.linspace(-top, top, 5) if signed else None
    shown = FuncFormatter(lambda tick, _: f"{tick if abs(tick) > EPS * np.abs(finite).max() else 0:.3g}")
    ax.figure.colorbar(contours, ax=ax, label=label, format=shown, ticks=ticks)
    return [contours]


def draw_overlay(ax: Any, axes: list[Array], values: Array, label: str) -> list[Any]:
    ax.plot([], [], "--", color="0.5", label=label)
    if not np.isfinite(values).any():
        return []
    return [ax.contour(*axes, np.ma.masked_invalid(values), 8, colors="w", linestyles="--", linewidths=0.8)]


def shade_blank(ax: Any, axes: list[Array], values: Array, label: str) -> None:
    """Hatch where there is no finite value."""
    blank = ~np.isfinite(values)
    if not blank.any():
        return
    if len(axes) == 1:
        ax.fill_between(axes[0], 0, 1, where=blank, transform=ax.get_xaxis_transform(), label=label, **_BLANK)
        return
    (left, right), (bottom, top) = (axis[[0, -1]] for axis in axes)
    ax.fill([left, right, right, left], [bottom, bottom, top, top], label=label, zorder=0, **_BLANK)


def finish(ax: Any, axes: list[Array], labels: list[str]) -> None:
    ax.set(xlabel=labels[0], xlim=axes[0][[0, -1]])
    if len(axes) == 2:
        ax.set(ylabel=labels[1], ylim=axes[1][[0, -1]])
    handles, texts = ax.get_legend_handles_labels()
    if handles:
        entries: dict[str, Patch] = dict(zip(texts, handles, strict=True))
        ax.legend(entries.values(), entries, fontsize="small")
