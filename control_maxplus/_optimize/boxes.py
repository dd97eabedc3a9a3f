"""Boxes for branch and bound: those of every problem of a batch, in one array."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._numerics.linalg import Array

_EVEN = 0.01  # a side that is shorter than this, once warped, is cut evenly: warping would only lose digits


def _warp(distance: Array) -> Array:
    return np.arcsinh(np.arcsinh(distance))


@dataclass(slots=True, eq=False)
class Boxes:
    owner: Array  # the problem that each belongs to
    low: Array  # (d, count)
    high: Array
    upper_bound: Array  # nothing in the box is higher
    gain: Array  # (d, count): about how much of the ceiling is owed to the length of each side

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
        """Cut each box along its side. The cuts are even near its problem's centre, and ever wider far from it.

        So a box as wide as floating point needs no bounds from the user, and is down to size in a few rounds.
        `focus` holds a point and a length for each box. In a box of ordinary size the cuts crowd about that point.
        """
        each = np.arange(len(self))
        low, high = self.low[side, each], self.high[side, each]
        shares, scale = np.arange(parts + 1) / parts, scales[side]
        cuts = low[:, None] + (high - low)[:, None] * shares
        if focus is not None:
            centre, fine = focus[0][side, each][:, None], (scale * focus[1])[:, None]
            first, last = np.arcsinh((cuts[:, ::parts] - centre) / fine).T[:, :, None]
            cuts = np.where(last - first > 1, centre + fine * np.sinh(first + (last - first) * shares), cuts)
        wide = np.flatnonzero(high - low > scale)
        if wide.size:
            centre, scale = centres[side[wide], self.owner[wide]][:, None], scale[wide, None]
            first, last = (_warp((end[wide, None] - centre) / scale) for end in (low, high))
            spread = centre + scale * np.sinh(np.sinh(first + (last - first) * shares))
            cuts[wide] = np.where(last - first > _EVEN, spread, cuts[wide])
        cuts[:, 0], cuts[:, -1] = low, high
        cuts = np.minimum(np.maximum(cuts, low[:, None]), high[:, None])

        children = Boxes(*(array.repeat(parts, axis=-1) for array in self._arrays()))
        where = side.repeat(parts), np.arange(len(children))
        children.low[where], children.high[where] = cuts[:, :-1].ravel(), cuts[:, 1:].ravel()
        children.gain[where] /= parts**2
        return children
