"""Signals against time."""

from collections.abc import Sequence
from typing import Any

import control as ct
import numpy as np

from .._numerics.linalg import Array
from .canvas import Axes, control_plot, panels

_STYLES = ("-", "--", "-.", ":")
_MAX_PANELS = 8  # with more signals than this, the states share one panel and the inputs another
_MAX_LEGEND = 8


def held(inputs: Array) -> Array:
    """For drawing as steps: the last sample, which has no input, repeats the one before."""
    return np.concatenate([inputs[..., :-1], inputs[..., -2:-1] if inputs.shape[-1] > 1 else inputs], axis=-1)


def response_plot(
    responses: dict[str, ct.TimeResponseData], time: Array, marks: dict[str, Array], note: str, ax: Axes
) -> ct.ControlPlot:
    """States and inputs, one line for each labelled response.

    `marks` holds limits and references by their label, as arrays (lines, signals, samples).
    """
    first = next(iter(responses.values()))
    labels, n = [*first.state_labels, *first.input_labels], first.nstates
    apart = len(labels) <= _MAX_PANELS or np.size(ax) == len(labels)  # type: ignore[arg-type]
    axes = panels(ax, len(labels) if apart else 2, 1, sharex=True)
    drawn: list[list[Any]] = [[] for _ in axes]
    alone = apart and axes[0] is not axes[-1]
    for i, label in enumerate(labels):
        row, style = i if apart else int(i >= n), "steps-post" if i >= n else "default"
        for j, (name, run) in enumerate(responses.items()):
            signal = run.x[i] if i < n else held(run.u[i - n])
            text = name if alone or (not apart and i == 0) else f"{label}, {name}" if apart else None
            color = f"C{i if apart and not alone else j}"
            drawn[row] += axes[row].plot(
                run.t, signal, _STYLES[j % 4], label=text, color=color, drawstyle=style
            )
        for text, lines in marks.items():
            for line in lines[np.isfinite(lines[:, i]).any(axis=1), i]:
                _mark(axes[row], time, line, text, style)
        axes[row].set_ylabel(
            label if alone else "states and inputs" if axes[0] is axes[-1] else ("states", "inputs")[i >= n]
        )
    entries = {
        text: handle for one in axes for handle, text in zip(*one.get_legend_handles_labels(), strict=True)
    }
    above = {"loc": "lower left", "bbox_to_anchor": (0, 1), "ncols": 2, "frameon": False} if alone else {}
    axes[0].legend(entries.values(), entries, fontsize="small", **above)
    axes[-1].set_xlabel(f"time{note}")
    return control_plot(drawn, axes, (len(axes), 1))


def _mark(ax: Any, time: Array, line: Array, text: str, style: str) -> None:
    low, high = ax.get_ylim()
    # A far one would flatten the signal.
    line = np.where(np.abs(line - (low + high) / 2) < 2 * (high - low), line, np.nan)
    if np.isnan(line).all():
        return
    marker = "x" if np.isnan(line[1:-1]).any() else ""  # a limit at a single step has no line
    color = "firebrick" if text == "limit" else "0.4"
    ax.plot(time, line, ":", marker=marker, color=color, linewidth=1.3, label=text, drawstyle=style)


def gain_plot(
    time: Array,
    K: Array,
    feedforward: Array,
    S: Array,
    states: Sequence[str],
    inputs: Sequence[str],
    ax: Axes,
) -> ct.ControlPlot:
    axes, drawn = panels(ax, 3, 1, sharex=True), []
    rows = {
        "K": (K.reshape(len(K), K.shape[1] * K.shape[2]), [f"{x} to {u}" for u in inputs for x in states]),
        "feedforward": (feedforward, inputs),
        "diagonal of S": (S.diagonal(0, 1, 2), states),
    }
    for one, (title, (values, labels)) in zip(axes, rows.items(), strict=True):
        stepped = len(values) < len(time)
        values = np.concatenate([values, values[-1:]]) if stepped else values
        drawn.append(one.plot(time[: len(values)], values, drawstyle="steps-post" if stepped else "default"))
        for line, label in zip(drawn[-1], labels, strict=True):
            line.set_label(f"{title}: {label}" if axes[0] is axes[-1] else label)
        one.set_ylabel("gains" if axes[0] is axes[-1] else title)
        if len(labels) <= _MAX_LEGEND:
            one.legend(fontsize="small")
    axes[-1].set_xlabel("time")
    return control_plot(drawn, axes, (3, 1))
