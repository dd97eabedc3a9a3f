"""Many convex quadratic programs that differ only in their gradients and bounds.

DAQP's dual active-set method finds the active constraints of one. The optimality conditions on
that set are a linear system, which gives its answer to round-off, and that of every other problem
for which the same set proves optimal.
"""

import numpy as np

from .._numerics.errors import ConvergenceError
from .._numerics.linalg import Array, positive, row_norms, solve
from .._numerics.progress import Progress

_INFEASIBLE = -1
_PROXIMAL_STEPS = 60


class Programs:
    """Minimise z'Hz / 2 - g'z subject to A z <= b, with H >= 0 of about unit size and A's rows of unit length."""

    def __init__(self, H: Array, A: Array, flat: Array) -> None:
        """`flat` holds, as orthonormal columns, the directions in which H has no curvature."""
        self.H, self.A, self.flat = H, np.ascontiguousarray(A), flat
        # DAQP wants H > 0. Flat directions get some curvature, about a point that follows the solution.
        self.damping = 1e-3 * flat @ flat.T

    def solve(self, g: Array, b: Array, slack: Array, progress: Progress) -> tuple[Array, Array]:
        """The solutions, and for each 0 if it is optimal, -1 if infeasible, 1 if unbounded.

        A problem that is infeasible by less than `slack` is solved with that much room.
        """
        z, status = np.zeros_like(g), np.zeros(g.shape[1], int)
        pending, window = np.arange(g.shape[1]), 256
        while pending.size:
            first, others = pending[0], pending[1:window]
            bounds = b[:, first]
            z[:, first], multipliers, status[first] = self._one(g[:, first], bounds)
            if status[first] == _INFEASIBLE:
                bounds = bounds + slack[:, first]
                z[:, first], multipliers, status[first] = self._one(g[:, first], bounds)
            solved = np.zeros(len(others), bool)
            if status[first] == 0 and others.size:
                candidates, solved = self._on_active_set(multipliers > 0, g[:, others], b[:, others])
                z[:, others[solved]] = candidates[:, solved]
            progress.advance(1 + int(solved.sum()))
            rest = others[~solved]
            pending = pending[1 + len(others) - len(rest) :]
            pending[: len(rest)] = rest
            # Try the next set on as many problems as the last has earned.
            window = min(8 * window, 8192) if solved.any() else max(window // 2, 2)
        return z, status

    def _one(self, g: Array, b: Array) -> tuple[Array, Array, int]:
        import daqp

        # Scaled to a solution of size one, since DAQP's tolerances are absolute.
        size = float(positive(np.maximum(np.abs(g).max(initial=0.0), -b.min(initial=0.0))))
        g, b, z = g / size, np.minimum(b / size, 1e29), np.zeros(len(g))
        damping = self.damping
        for _ in range(_PROXIMAL_STEPS):
            new, _, flag, info = daqp.solve(
                self.H + damping,
                -g - damping @ z,
                self.A,
                b,
                primal_tol=1e-12,
                iter_limit=100 * (len(b) + 10),
            )
            if flag < 0:
                if flag == _INFEASIBLE:
                    return z, b, _INFEASIBLE
                break
            if not self.flat.size:
                return size * new, info["lam"], 0
            polished, optimal = self._on_active_set(info["lam"] > 0, g[:, None], b[:, None])
            if optimal[0]:
                return size * polished[:, 0], info["lam"], 0
            if np.abs(damping @ (new - z)).max() < 1e-13:
                return size * new, info["lam"], 0
            ray = self.flat @ (self.flat.T @ (new - z))
            if (self.A @ ray <= 1e-10 * np.abs(ray).max()).all() and g @ ray > 1e-9 * np.abs(ray).max():
                return z, b, 1
            z, damping = new, damping if damping.max() < 1e-8 else damping / 4
        raise ConvergenceError(
            "the QP solver did not converge: the target or the payoff is degenerate or very badly scaled. "
            "Remove repeated faces, or pass the payoff as a plain function"
        )

    def _on_active_set(self, active: Array, g: Array, b: Array) -> tuple[Array, Array]:
        """The solutions if just these constraints hold with equality, and which of them are optimal."""
        A, k = self.A[active], len(self.H)
        system, right = np.zeros((k + len(A),) * 2), np.vstack([g, b[active]])
        system[:k, :k], system[k:, :k], system[:k, k:] = self.H, A, A.T
        try:
            solution = solve(system, right)
            solution += solve(system, right - system @ solution)  # a steep payoff's multipliers swamp z
        except np.linalg.LinAlgError:
            return g, np.zeros(g.shape[1], bool)
        z, multipliers = solution[:k], solution[k:]
        size = np.abs(right).max(axis=0)
        feasible = self.A @ z - b <= 1e-13 * np.abs(z).max(axis=0) + 1e-18 * size
        optimal = feasible.all(axis=0) & (multipliers >= -1e-12 * size).all(axis=0)
        return z, optimal & (np.abs(solution).max(axis=0) <= 1e6 * size)


def unit_rows(A: Array) -> tuple[Array, Array]:
    """A with rows of unit length, and their former lengths as a column."""
    lengths = positive(row_norms(A))[:, None]
    return A / lengths, lengths
