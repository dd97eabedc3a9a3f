"""Boxes for branch and bound: those of every problem of a batch, in one array."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._numerics.linalg import Array

# Both thresholds are heuristics, and affect only where the cuts fall. A side that spans less than this is cut evenly,
# since the map is nearly linear over it, and going there and back would only lose digits.
_LEAST_WARPED_SPAN = 0.01  # in `_warp` of the distance from the centre
_LEAST_GRADED_SPAN = 1  # in arcsinh of the distance from the focus


def _warp(distance: Array) -> Array:
    """Compress distances: small ones are kept, and large ones grow like log(log(distance))."""
    return np.arcsinh(np.arcsinh(distance))


def _graded_cuts(even: Array, shares: Array, focus: Array, finest: Array) -> Array:
    """Return cuts that are evenly spaced in arcsinh((z - focus) / finest), in place of the `even` ones.

    The parts are shortest within `finest` of the focus, and grow geometrically beyond. `even` is (count, parts + 1),
    `shares` runs from 0 to 1 in as many entries, and the others are (count,).
    """
    focus = focus[:, None]
    finest = finest[:, None]
    parts = len(shares) - 1
    ends = np.arcsinh((even[:, ::parts] - focus) / finest)
    first = ends[:, :1]
    span = ends[:, 1:] - first
    graded = focus + finest * np.sinh(first + span * shares)
    return np.where(span > _LEAST_GRADED_SPAN, graded, even)


def _warped_cuts(cuts: Array, shares: Array, low: Array, high: Array, centre: Array, scale: Array) -> Array:
    """Return cuts of the sides [low, high] that are evenly spaced in _warp((z - centre) / scale).

    A side that is short in that measure keeps its `cuts`. The shapes are as in `_graded_cuts`.
    """
    centre = centre[:, None]
    scale = scale[:, None]
    first = _warp((low[:, None] - centre) / scale)
    last = _warp((high[:, None] - centre) / scale)
    span = last - first
    warped = centre + scale * np.sinh(np.sinh(first + span * shares))
    return np.where(span > _LEAST_WARPED_SPAN, warped, cuts)


@dataclass(slots=True, eq=False)
class Boxes:
    """The boxes low <= z <= high. The last axis of every array runs over them."""

    owner: Array  # the problem that each belongs to
    low: Array  # (d, count)
    high: Array
    upper_bound: Array  # nothing in the box is higher
    gain: Array  # (d, count): about how much of the upper bound is owed to the length of each side

    def __len__(self) -> int:
        return len(self.owner)

    def _arrays(self) -> tuple[Array, ...]:
        return self.owner, self.low, self.high, self.upper_bound, self.gain

    def __getitem__(self, index: Any) -> "Boxes":
        return Boxes(*(array.take(index, axis=-1) for array in self._arrays()))

    def __add__(self, other: "Boxes") -> "Boxes":
        return Boxes(
            *(np.concatenate(pair, axis=-1) for pair in zip(self._arrays(), other._arrays(), strict=True))
        )

    def split(
        self, parts: int, centres: Array, scales: Array, side: Array, focus: tuple[Array, Array] | None
    ) -> "Boxes":
        """Cut each box into `parts` along its `side`, (count,). The parts cover it and inherit its bound.

        A side that is longer than its entry of `scales`, (d,), is cut evenly in the warped distance from
        `centres`, (d, problems). So a box as wide as floating point is down to size in a few rounds.
        `focus` holds a point (d, count) and a length (count,), and the cuts of other boxes crowd about it.
        The gain of a cut side is divided by parts^2, since the centred form's excess is quadratic in it.
        """
        each = np.arange(len(self))
        low = self.low[side, each]
        high = self.high[side, each]
        scale = scales[side]
        shares = np.arange(parts + 1) / parts
        cuts = low[:, None] + (high - low)[:, None] * shares  # (count, parts + 1)
        if focus is not None:
            points, lengths = focus
            cuts = _graded_cuts(cuts, shares, points[side, each], scale * lengths)
        wide = np.flatnonzero(high - low > scale)
        if wide.size:
            centre = centres[side[wide], self.owner[wide]]
            cuts[wide] = _warped_cuts(cuts[wide], shares, low[wide], high[wide], centre, scale[wide])
        # Whatever round-off has done to the cuts, the parts must cover the side and stay within it.
        cuts[:, 0] = low
        cuts[:, -1] = high
        cuts = np.minimum(np.maximum(cuts, low[:, None]), high[:, None])

        children = Boxes(*(array.repeat(parts, axis=-1) for array in self._arrays()))
        where = side.repeat(parts), np.arange(len(children))
        children.low[where] = cuts[:, :-1].ravel()
        children.high[where] = cuts[:, 1:].ravel()
        children.gain[where] /= parts**2
        return children
