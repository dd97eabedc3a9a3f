"""A grid over one or two states, and the targets and limits as they cut it."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .._design.regulator import Regulator, solution_of
from .._figures import fields
from .._numerics.errors import ArgumentError
from .._numerics.linalg import Array, squared_norm
from .._problem import arguments
from .._problem.region import Region, slabs

States: TypeAlias = int | str | Sequence[int | str] | None


class Slice:
    """The states that are not drawn are held fixed."""

    def __init__(self, reg: Regulator, limits: ArrayLike, states: States, at: ArrayLike, points: int) -> None:
        self.solution = solution_of(reg)
        n, names = self.solution.problem.n, self.solution.problem.signals.states
        listed: Any = range(min(n, 2)) if states is None else states
        given = [listed] if np.ndim(listed) == 0 else list(listed)
        self.chosen = chosen = [names.index(state) if state in names else state for state in given]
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
        if n * count ** len(chosen) > arguments.MAX_NUMBERS:
            raise ArgumentError(
                f"points = {count:,} makes a grid too large to hold; a few hundred are plenty"
            )
        self.axes = [np.linspace(low, high, count) for low, high in np.broadcast_to(bounds, (len(chosen), 2))]
        self.shape = (count,) * len(chosen)
        fixed = arguments.sized(arguments.vector(at, "at"), n, "at")
        self.x = np.multiply.outer(fixed, np.ones(count ** len(chosen)))
        self.x[chosen] = np.reshape(np.meshgrid(*self.axes), (len(chosen), -1))
        self.labels, self.note = [names[i] for i in chosen], " (slice)" if len(chosen) < n else ""

    def draw(
        self, ax: Any, values: Array, label: str, blank: str, signed: bool = False, overlay: bool = False
    ) -> list[Any]:
        """`blank` says what it means that there is no finite value."""
        values = values.reshape(self.shape)
        if len(self.axes) == 1:
            drawn = fields.draw_curve(ax, self.axes[0], values, label, "--" if overlay else "-")
        elif overlay:
            drawn = fields.draw_overlay(ax, self.axes, values, label)
        else:
            drawn = fields.draw_map(ax, self.axes, values, label, signed)
        if not overlay:
            fields.shade_blank(ax, self.axes, values, blank)
            self._mark(ax)
        fields.finish(ax, self.axes, self.labels)
        return drawn

    def _mark(self, ax: Any) -> None:
        problem, terminal = self.solution.problem, self.solution.terminal
        for region in terminal.regions if terminal.targeted else ():
            self._outline(ax, region, "target", "darkorange", "-")
        if problem.limits is not None and len(problem.limits.G) == 1 and not problem.limits.on_input.all():
            limits, rows = problem.limits, ~problem.limits.on_input[0]
            region = slabs(limits.G[0, rows, : problem.n], limits.lower[0, rows], limits.upper[0, rows])
            self._outline(ax, region, "state limits", "firebrick", ":")

    def _outline(self, ax: Any, region: Region, label: str, color: str, style: str) -> None:
        """A box is drawn as its shadow on the states shown, and any other set as it cuts the slice."""
        n = len(self.x)
        normals, lower, upper = region.slabs(n)
        line = {"color": color, "linestyle": style, "linewidth": 2}
        if not region.balls and (np.count_nonzero(normals, axis=1) == 1).all():
            sides = np.hstack(region.box(n))[self.chosen]
            sides = np.array(
                [
                    np.clip(side, 2 * axis[0] - axis[-1], 2 * axis[-1] - axis[0])
                    for side, axis in zip(sides, self.axes, strict=True)
                ]
            )
            if len(sides) == 1:
                ax.vlines(sides[0], 0, 1, transform=ax.get_xaxis_transform(), label=label, **line)
            else:
                point = not np.ptp(sides, axis=1).any()
                ax.plot(
                    sides[0, [0, 1, 1, 0, 0]],
                    sides[1, [0, 0, 1, 1, 0]],
                    marker="o" * point,
                    label=label,
                    **line,
                )
            return
        rows = normals @ self.x
        misses = [
            *(rows - upper[:, None]),
            *(np.sqrt(squared_norm(b.C @ self.x - b.centre[:, None])) - b.radius for b in region.balls),
        ]
        miss = (np.max(misses, axis=0) if region.equalities is None else misses[0]).reshape(self.shape)
        if len(self.axes) == 1:
            edges = np.flatnonzero(np.diff(miss > 0))
            ax.vlines(
                (self.axes[0][edges] + self.axes[0][edges + 1]) / 2,
                0,
                1,
                transform=ax.get_xaxis_transform(),
                label=label,
                **line,
            )
        elif miss.min() < 0 < miss.max():
            ax.contour(*self.axes, miss, [0], colors=color, linestyles=style, linewidths=2)
            ax.plot([], [], label=label, **line)
