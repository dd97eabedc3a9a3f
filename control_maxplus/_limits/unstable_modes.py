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
# A bound this large probably stands for none. It is kept at every step, but nothing is inferred from it.
_NO_LIMIT = 1e12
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

        rows, lower, upper = _bounds_on_modes(problem, modes[costly], left_vectors.T[costly])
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


def implied_limits(problem: Problem) -> tuple[Array, Array, Array]:
    """Return (rows, lower, upper), which every state must meet if the limits on the state are to hold for ever.

    A mode that is not held grows without end, so it must be held if all the states in it are bounded. A discount can
    hide that from the cost, and from any program that is too short to see the mode reach the limit.
    """
    plant = problem.without_drift()
    none = (np.zeros((0, problem.n)), np.zeros(0), np.zeros(0))
    if plant.varies:
        return none
    assert problem.limits is not None
    magnitudes = np.abs(problem.limits.box).max(axis=0)[:, : problem.n]
    is_bounded = magnitudes.min(axis=0) < _NO_LIMIT
    modes, left_vectors = np.linalg.eig(plant.A.T)
    held = (np.abs(modes) > 1 + _MARGIN) & (modes.imag >= 0) & ~left_vectors[~is_bounded].any(axis=0)
    if not held.any():
        return none
    return _bounds_on_modes(problem, modes[held], left_vectors.T[held])


def _bounds_on_modes(problem: Problem, modes: Array, left_vectors: Array) -> tuple[Array, Array, Array]:
    """Return (rows, lower, upper) for these modes, whose left eigenvectors are given as rows."""
    # The drift is taken for further inputs, which range over its values.
    assert problem.limits is not None
    drifts = problem.drift_at(np.arange(problem.period))
    least = np.append(problem.limits.input_box[0].min(axis=0), drifts.min(axis=0))
    most = np.append(problem.limits.input_box[1].max(axis=0), drifts.max(axis=0))
    B = np.hstack([problem.without_drift().B, np.eye(problem.n)])
    slabs = []
    for mode, w in zip(modes, left_vectors, strict=True):
        push = w @ B
        moves = push != 0
        slabs += _slabs(mode, w, push[moves], least[moves], most[moves])
    rows, lower, upper = zip(*slabs, strict=True)
    return np.array(rows), np.array(lower), np.array(upper)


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
