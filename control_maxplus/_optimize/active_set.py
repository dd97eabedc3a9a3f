"""One quadratic program in decimal arithmetic, by Goldfarb and Idnani's dual active-set method.

    minimise  z'Hz / 2 - g'z   subject to   A z <= b,   with H > 0

With root' H root = I and z = root (root'g + w), this asks for the shortest w with rows @ w <= room. The method
starts from w = 0, and makes one violated row after another active. It drops a row whose multiplier falls to zero.

All arrays hold decimals. An empty sum of them is the integer 0, which `+ Decimal(0)` turns into a decimal.
"""

from decimal import Decimal

import numpy as np

from .._numerics.linalg import Array, inverse_root, squared_norm
from .._numerics.precise import lift, unit_roundoff
from .qp import INFEASIBLE, OPTIMAL, ProgramSolution

# The round-offs that a row's residual may gather. This heuristic is generous, since it costs only four of many
# digits. If it is too small, the method takes round-off for a violation, and may cycle.
_ROUND_OFFS = 10**4
_ADDITIONS_PER_ROW = 20  # The method ends in exact arithmetic. This limit only stops a cycle.


class DenseProgram:
    """The matrices H and A of the module's equation. If H is not positive definite, `root` is None."""

    def __init__(self, H: Array, A: Array) -> None:
        self.root = inverse_root(H)
        if self.root is not None:
            rows = A.dot(self.root) + Decimal(0)
            lengths = np.sqrt(squared_norm(rows.T) + Decimal(0))
            self.lengths = np.where(lengths > 0, lengths, np.array(Decimal(1)))
            self.rows = rows / self.lengths[:, None]

    def solve(self, g: Array, b: Array) -> ProgramSolution | None:
        """Solve for the vectors g and b. Return None if round-off has made the method cycle.

        The solution has one column. It is not certified and has no error estimate: the caller must check it.
        """
        assert self.root is not None
        unconstrained = self.root.T.dot(g)
        room = b / self.lengths - self.rows.dot(unconstrained)
        sizes = np.abs(room) + np.abs(self.rows).dot(np.abs(unconstrained))
        method = _DualMethod(self.rows, room, sizes)
        status = method.run()
        if status is None:
            return None
        z = self.root.dot(unconstrained + method.w)
        return ProgramSolution.single(z, status, np.inf, method.multipliers / self.lengths, False)


class _ActiveRows:
    """The active rows as R'Q, by Gram and Schmidt's method. Q has orthonormal rows, and R is held inverted."""

    def __init__(self, rows: Array) -> None:
        size = rows.shape[1]
        self.rows = rows
        self.members: list[int] = []
        self.Q = lift(np.zeros((size, size)))
        self.R_inverse = lift(np.zeros((size, size)))

    def split(self, row: int) -> tuple[Array, Array]:
        """Return a row as a combination of the members, and the part of it that is orthogonal to them."""
        k = len(self.members)
        basis = self.Q[:k]
        along = basis.dot(self.rows[row])
        orthogonal = self.rows[row] - along.dot(basis)
        correction = basis.dot(orthogonal)  # A second pass restores what cancellation has lost.
        combination = self.R_inverse[:k, :k].dot(along + correction)
        return combination, orthogonal - correction.dot(basis)

    def add(self, row: int, combination: Array, orthogonal: Array) -> None:
        """Append a row, given what `split` returns for it."""
        k = len(self.members)
        length = np.sqrt(orthogonal.dot(orthogonal))
        self.Q[k] = orthogonal / length
        self.R_inverse[:k, k] = -combination / length
        self.R_inverse[k, k] = 1 / length
        self.members.append(row)

    def drop(self, position: int) -> None:
        """Remove the member at this position, and orthogonalise the later ones again."""
        later = self.members[position + 1 :]
        self.members = self.members[:position]
        for row in later:
            self.add(row, *self.split(row))


class _DualMethod:
    """Seeks the shortest w with rows @ w <= room. `sizes` are those of the terms in `room`."""

    def __init__(self, rows: Array, room: Array, sizes: Array) -> None:
        self.rows = rows
        self.room = room
        self.sizes = sizes
        self.tolerance = Decimal(_ROUND_OFFS * unit_roundoff(rows))
        self.w = lift(np.zeros(rows.shape[1]))
        self.multipliers = lift(np.zeros(len(rows)))
        self.active = _ActiveRows(rows)

    def run(self) -> int | None:
        """Return OPTIMAL, INFEASIBLE, or None after a cycle.

        If the rows are infeasible, `multipliers` is left holding Farkas's vector.
        """
        if not len(self.rows):
            return OPTIMAL
        for _ in range(_ADDITIONS_PER_ROW * (len(self.rows) + 1)):
            allowance = self.tolerance * (self.sizes + np.abs(self.w).sum())
            violations = self.rows.dot(self.w) - self.room - allowance
            violations[self.active.members] = 0
            if not violations.max() > 0:
                return OPTIMAL
            if not self._activate(int(np.argmax(violations))):
                return INFEASIBLE
        return None

    def _activate(self, row: int) -> bool:
        """Raise the multiplier of a violated row until the row holds. Return False if it never can.

        The active rows keep holding, so w moves along the part of the row that is orthogonal to them. A step ends
        where the row is met, or where an active row's multiplier reaches zero. That row is then dropped.
        """
        while True:
            members = self.active.members
            combination, orthogonal = self.active.split(row)
            squared_length = orthogonal.dot(orthogonal)
            round_off = self.tolerance * (1 + np.abs(combination).sum())
            independent = len(members) < len(self.w) and squared_length > round_off**2

            # Each step is paired with the position of the member that ends it, or with -1 for the row itself.
            steps = [
                (self.multipliers[members[k]] / rate, k) for k, rate in enumerate(combination) if rate > 0
            ]
            if independent:
                violation = self.rows[row].dot(self.w) - self.room[row]
                steps.append((violation / squared_length, -1))
            if not steps:
                self.multipliers = 0 * self.multipliers
                self.multipliers[members] = -combination
                self.multipliers[row] = Decimal(1)
                return False

            step, position = min(steps)
            if independent:
                self.w = self.w - step * orthogonal
            self.multipliers[members] -= step * combination
            self.multipliers[row] += step
            if position < 0:
                self.active.add(row, combination, orthogonal)
                return True
            self.multipliers[members[position]] = Decimal(0)
            self.active.drop(position)
