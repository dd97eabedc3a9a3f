"""Several time responses on common axes."""

from typing import Any

import control as ct
import numpy as np

from .canvas import control_plot, panels

_STYLES = ("-", "--", "-.", ":")


def response_plot(responses: dict[str, ct.TimeResponseData], ax: Any) -> ct.ControlPlot:
    """States and inputs against time, one line for each labelled response."""
    first = next(iter(responses.values()))
    everything = ax is not None and np.size(ax) == first.nstates + first.ninputs
    signals = [("x", i, label) for i, label in enumerate(first.state_labels[: None if everything else 6])]
    signals += [("u", i, label) for i, label in enumerate(first.input_labels[: None if everything else 2])]
    axes = panels(ax, len(signals), 1, sharex=True)
    drawn: list[list[Any]] = []
    shared = axes[0] is axes[-1]
    for row, (one, (kind, i, label)) in enumerate(zip(axes, signals, strict=True)):
        drawn.append([])
        for j, (name, run) in enumerate(responses.items()):
            style = {
                "color": f"C{row if shared else j}",
                "drawstyle": "steps-post" if kind == "u" else "default",
            }
            text = f"{label}, {name}" if shared else name
            drawn[-1] += one.plot(run.t, getattr(run, kind)[i], _STYLES[j % 4], label=text, **style)
        one.set_ylabel("states and inputs" if shared else label)
    axes[0].legend()
    axes[-1].set_xlabel("time")
    return control_plot(drawn, axes, (len(signals), 1))
