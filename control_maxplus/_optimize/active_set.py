"""One quadratic program in decimal arithmetic, by Goldfarb and Idnani's dual active-set method."""

from dataclasses import dataclass
from decimal import Decimal

import numpy as np

from .._numerics.linalg import Array, inverse_root, squared_norm
from .._numerics.precise import lift, unit_roundoff

_NOISE = 10**4  # round-offs that a row's residual may gather


@dataclass(eq=False)
class Solution:
    z: Array
    multipliers: Array  # for an infeasible problem, Farkas's vector
    feasible: bool


class DenseProgram:
    """Minimise z'Hz / 2 - g'z subject to A z <= b, with H > 0. `root` is None if H is not."""

    def __init__(self, H: Array, A: Array) -> None:
        self.root = inverse_root(H)
        if self.root is not None:
            rows = A.dot(self.root) + Decimal(0)
            lengths = np.sqrt(squared_norm(rows.T) + Decimal(0))
            self.lengths = np.where(lengths > 0, lengths, np.array(Decimal(1)))
            self.rows = rows / self.lengths[:, None]

    def solve(self, g: Array, b: Array) -> Solution | None:
        """None if round-off has made the method cycle."""
        assert self.root is not None
        free = self.root.T.dot(g)
        room = b / self.lengths - self.rows.dot(free)
        found = _nearest(self.rows, room, np.abs(room) + np.abs(self.rows).dot(np.abs(free)))
        if found is not None:
            found.z, found.multipliers = self.root.dot(free + found.z), found.multipliers / self.lengths
        return found


class _ActiveRows:
    """The rows in the active set as Q R, by Gram and Schmidt's method, with R held inverted."""

    def __init__(self, rows: Array) -> None:
        size = rows.shape[1]
        self.rows, self.members = rows, list[int]()
        self.Q, self.inverse = lift(np.zeros((size, size))), lift(np.zeros((size, size)))

    def split(self, row: int) -> tuple[Array, Array]:
        """A row as a combination of the members, and the part of it that is orthogonal to them."""
        k, rest = len(self.members), self.rows[row]
        along = self.Q[:k].dot(rest)
        rest = rest - along.dot(self.Q[:k])
        again = self.Q[:k].dot(rest)
        return self.inverse[:k, :k].dot(along + again), rest - again.dot(self.Q[:k])

    def add(self, row: int, combination: Array, rest: Array) -> None:
        k, length = len(self.members), np.sqrt(rest.dot(rest))
        self.Q[k], self.inverse[:k, k], self.inverse[k, k] = rest / length, -combination / length, 1 / length
        self.members.append(row)

    def drop(self, position: int) -> None:
        later, self.members = self.members[position + 1 :], self.members[:position]
        for row in later:
            self.add(row, *self.split(row))


def _nearest(rows: Array, room: Array, sizes: Array) -> Solution | None:
    """The shortest z with rows @ z <= room."""
    noise = Decimal(_NOISE * unit_roundoff(rows))
    z, multipliers, active = lift(np.zeros(rows.shape[1])), lift(np.zeros(len(rows))), _ActiveRows(rows)
    for _ in range(20 * (len(rows) + 1)):
        excess = rows.dot(z) - room - noise * (sizes + np.abs(z).sum())
        excess[active.members] = 0
        if not len(rows) or not excess.max() > 0:
            return Solution(z, multipliers, True)
        row = int(np.argmax(excess))
        while True:
            combination, rest = active.split(row)
            square, members = rest.dot(rest), active.members
            independent = len(members) < len(z) and square > (noise * (1 + np.abs(combination).sum())) ** 2
            steps = [
                (multipliers[i] / c, k)
                for k, (i, c) in enumerate(zip(members, combination, strict=True))
                if c > 0
            ]
            if independent:
                steps.append(((rows[row].dot(z) - room[row]) / square, -1))
            if not steps:
                farkas = 0 * multipliers
                farkas[members], farkas[row] = -combination, Decimal(1)
                return Solution(z, farkas, False)
            step, position = min(steps)
            z = z - step * rest if independent else z
            multipliers[members] -= step * combination
            multipliers[row] += step
            if position < 0:
                active.add(row, combination, rest)
                break
            multipliers[members[position]] = Decimal(0)
            active.drop(position)
    return None
