"""The states from which limited inputs can still hold the unstable modes of a constant plant.

Let w be a left eigenvector of A, with the eigenvalue a. The mode s = w' x follows s[k + 1] = a s[k] + push[k], where
push = w' (B u + drift). If |a| > 1, it stays bounded only if

    s[0] = -sum over k of  push[k] / a**(k + 1).

The limits on u confine that sum to an interval if a is real and positive, and otherwise to a disc. From any state
outside, the mode grows as |a|**k whatever the inputs. If the cost sees the mode, the cost then grows as well.
"""

from dataclasses import dataclass

import numpy as np

from .._numerics.linalg import Array
from .._problem.problem import Problem
from .._riccati.modes import unobservable_modes

# The region is widened by this share of its size. An eigenvector of a repeated eigenvalue has only half the digits.
_MARGIN = 1e-7
# A disc is replaced by the octagon around it, which is at most 8% wider.
_DISC_DIRECTIONS = np.exp(1j * np.pi * np.arange(4) / 4)


@dataclass(frozen=True, eq=False)
class ControllableRegion:
    """An outer bound of the region: lower <= rows @ x <= upper."""

    rows: Array
    lower: Array
    upper: Array
    growth: float  # outside it, the discounted cost of a step grows by at least this factor at each step

    @classmethod
    def of(cls, problem: Problem) -> "ControllableRegion | None":
        """Return the bound, or None if leaving it is not known to make the cost grow."""
        plant = problem.without_drift()
        if plant.varies or not problem.concave:
            return None
        modes, left_vectors = np.linalg.eig(plant.A.T)
        growth = problem.discount * np.abs(modes) ** 2
        costly = (growth > 1 + _MARGIN) & (modes.imag >= 0)
        if not costly.any() or np.abs(unobservable_modes(plant)).max(initial=0) > 1:
            return None

        # The drift is taken for further inputs, which range over its values.
        assert problem.limits is not None
        drifts = problem.drift_at(np.arange(problem.period))
        least = np.append(problem.limits.input_box[0].min(axis=0), drifts.min(axis=0))
        most = np.append(problem.limits.input_box[1].max(axis=0), drifts.max(axis=0))
        B = np.hstack([plant.B, np.eye(problem.n)])
        slabs = []
        for mode, w in zip(modes[costly], left_vectors.T[costly], strict=True):
            push = w @ B
            moves = push != 0
            slabs += _slabs(mode, w, push[moves], least[moves], most[moves])

        rows, lower, upper = (np.array(part) for part in zip(*slabs, strict=True))
        finite_sizes = np.nan_to_num(np.abs([lower, upper]), posinf=0.0)
        lower = lower - _MARGIN * finite_sizes[0]
        upper = upper + _MARGIN * finite_sizes[1]
        if not (np.isfinite(lower) | np.isfinite(upper)).any():
            return None
        return cls(rows, lower, upper, float(growth[costly].min()))

    def excludes(self, states: Array) -> Array:
        """Return which of the states, given as rows, lie outside."""
        values = states @ self.rows.T
        margins = _MARGIN * np.abs(states) @ np.abs(self.rows).T
        return ((values + margins < self.lower) | (values - margins > self.upper)).any(axis=1)


def _slabs(
    mode: complex, w: Array, push: Array, least: Array, most: Array
) -> list[tuple[Array, float, float]]:
    """Return the bounds on one mode, each as (row, lower, upper). `push` is the effect on it of each input."""
    if mode.imag == 0 and mode.real > 0:
        extremes = push.real * np.array([least, most])
        rate = mode.real - 1
        return [(w.real, -extremes.max(axis=0).sum() / rate, -extremes.min(axis=0).sum() / rate)]
    if not np.isfinite(most - least).all():
        return [(w.real, -np.inf, np.inf)]
    centre = push @ (least + most) / 2 / (1 - mode)
    radius = np.abs(push) @ (most - least) / 2 / (abs(mode) - 1)
    turns = _DISC_DIRECTIONS if mode.imag else _DISC_DIRECTIONS[:1]
    return [((turn * w).real, (turn * centre).real - radius, (turn * centre).real + radius) for turn in turns]
