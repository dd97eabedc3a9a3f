"""Boxes for branch and bound: those of every problem of a batch, in one array."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._numerics.linalg import Array

_EVEN = 0.01  # a side that is shorter than this, once warped, is cut evenly: warping would only lose digits


def _warp(distance: Array) -> Array:
    """Compress distances: small ones are kept, and large ones grow like log(log(distance))."""
    return np.arcsinh(np.arcsinh(distance))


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
        shares = np.arange(parts + 1) / parts
        scale = scales[side]
        cuts = low[:, None] + (high - low)[:, None] * shares
        if focus is not None:
            centre = focus[0][side, each][:, None]
            fine = (scale * focus[1])[:, None]
            first, last = np.arcsinh((cuts[:, ::parts] - centre) / fine).T[:, :, None]
            cuts = np.where(last - first > 1, centre + fine * np.sinh(first + (last - first) * shares), cuts)
        wide = np.flatnonzero(high - low > scale)
        if wide.size:
            centre = centres[side[wide], self.owner[wide]][:, None]
            scale = scale[wide, None]
            first, last = (_warp((end[wide, None] - centre) / scale) for end in (low, high))
            spread = centre + scale * np.sinh(np.sinh(first + (last - first) * shares))
            cuts[wide] = np.where(last - first > _EVEN, spread, cuts[wide])
        cuts[:, 0] = low
        cuts[:, -1] = high
        cuts = np.minimum(np.maximum(cuts, low[:, None]), high[:, None])

        children = Boxes(*(array.repeat(parts, axis=-1) for array in self._arrays()))
        where = side.repeat(parts), np.arange(len(children))
        children.low[where] = cuts[:, :-1].ravel()
        children.high[where] = cuts[:, 1:].ravel()
        children.gain[where] /= parts**2
        return children
