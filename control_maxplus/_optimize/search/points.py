"""Candidate points of many states, as flat lists."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._numerics.linalg import Array, chunks, squared_norm


@dataclass(eq=False)
class Points:
    """Points of any states. The last axis of every field runs over the points."""

    owner: Array  # the state that each point belongs to
    v: Array  # (d, count)
    value: Array
    step: Array  # how far off its peak a point may be
    smooth: Array  # Newton's method has confirmed a smooth maximum here
    stalled: Array  # its polish ran out of steps

    @classmethod
    def rough(cls, owner: Array, v: Array, value: Array, step: Array) -> "Points":
        """Points not yet polished, less those at -inf."""
        no = np.zeros(len(owner), bool)
        return cls(owner, v, value, step, no, no.copy())[value > -np.inf]

    def __len__(self) -> int:
        return len(self.owner)

    def __getitem__(self, which: Any) -> "Points":
        index = np.flatnonzero(which) if which.dtype == bool else which
        return Points(*(array.take(index, axis=-1) for array in vars(self).values()))

    def __setitem__(self, which: Any, other: "Points") -> None:
        for array, new in zip(vars(self).values(), vars(other).values(), strict=True):
            array[..., which] = new

    def update(self, move: Callable[["Points"], None], rows: int) -> None:
        """Let a function change the points in place, `rows` of them at a time."""
        for block in chunks(len(self), rows):
            part = self[np.arange(block.start, block.stop)]
            move(part)
            self[block] = part

    def top(self, states: int) -> Array:
        """The greatest value of each state."""
        top = np.full(states, -np.inf)
        np.maximum.at(top, self.owner, self.value)
        return top

    def best(self, states: int) -> "Points":
        """The highest point of each state that has one."""
        return self[self._leaders(np.arange(len(self)), states)[0]]

    def distinct(self, states: int, keep: int, radius: Array) -> "Points":
        """Each state's highest `keep` points, less any within `radius` (one for each point) of a higher."""
        left = np.arange(len(self))
        kept = [np.zeros(0, int)]
        while left.size and len(kept) <= keep:
            leaders, leader_of = self._leaders(left, states)
            kept.append(leaders)
            gap = self.v.take(left, axis=1) - self.v.take(leader_of[self.owner[left]], axis=1)
            left = left[squared_norm(gap) > radius[left] ** 2]
        return self[np.concatenate(kept)]

    def _leaders(self, among: Array, states: int) -> tuple[Array, Array]:
        """Find each state's highest point among those with the given indices.

        Returns the indices of these leaders, and for every state the index of its leader, or -1 if it has none.
        """
        owner = self.owner[among]
        value = self.value[among]
        top = np.full(states, -np.inf)
        leader_of = np.full(states, -1)
        np.maximum.at(top, owner, value)
        highest = value == top[owner]
        np.maximum.at(leader_of, owner[highest], -among[highest] + len(self))  # the first among equals
        leader_of = np.where(leader_of >= 0, len(self) - leader_of, -1)
        return leader_of[leader_of >= 0], leader_of


def join(*parts: Points) -> Points:
    columns = zip(*(vars(part).values() for part in parts), strict=True)
    return Points(*(np.concatenate(arrays, axis=-1) for arrays in columns))
