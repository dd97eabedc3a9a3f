"""Sparse quadratic programs with second-order cones, by Clarabel (Goulart and Chen), each with a certificate."""

from typing import Any

import numpy as np
from scipy import sparse

from .._numerics.linalg import EPS, Array, positive
from .._numerics.progress import Progress
from .qp import INFEASIBLE, OPTIMAL, OUT_OF_REACH, UNBOUNDED, Instances, ProgramSolution

_TOLERANCE = 1e-12  # asked of Clarabel, which stops by itself where round-off allows no more
_VIOLATION = 1e-8  # of a row's terms: what an interior-point method can be held to


class ConicProgram:
    """Minimise z'Hz / 2 - g'z subject to lower <= A z <= upper, with each block of C z + c in a cone.

    A block [t; y] is in its cone if |y| <= t. `slack` is as for `QuadraticProgram`.
    """

    def __init__(self, H: Any, A: Any, C: Any, blocks: list[int], slack: float) -> None:
        self.H, self.A, self.C = sparse.csc_matrix(H), sparse.csr_matrix(A), sparse.csr_matrix(C)
        self.blocks, self.slack = blocks, slack

    def solve(self, problems: Instances, offsets: Array, progress: Progress) -> ProgramSolution:
        count = problems.g.shape[1]
        found = ProgramSolution.zeros(problems)
        for i in range(count):
            answer = self._one(problems[i], offsets[:, i])
            if answer[1] == INFEASIBLE or answer[2] == np.inf:
                answer = self._one(problems[i].widened(self.slack), offsets[:, i])
            found.z[:, i], found.status[i], found.error_estimate[i] = answer
            progress.advance(1)
        return found

    def _one(self, problem: Instances, offsets: Array) -> tuple[Array, int, float]:
        import clarabel

        g, lower, upper = problem.g, problem.lower, problem.upper
        equal = lower == upper
        above, below = ~equal & (upper < np.inf), ~equal & (lower > -np.inf)
        A = sparse.vstack([self.A[equal], self.A[above], -self.A[below], -self.C], "csc")
        b = np.concatenate([upper[equal], upper[above], -lower[below], offsets])
        sizes = np.concatenate([problem.sizes[rows] for rows in (equal, above, below)] + [np.abs(offsets)])
        cones = [
            clarabel.ZeroConeT(int(equal.sum())),
            clarabel.NonnegativeConeT(int(above.sum() + below.sum())),
        ]
        cones += [clarabel.SecondOrderConeT(size) for size in self.blocks]

        # Scaled to a solution of size one, since some of the tolerances are absolute.
        spans = (np.abs(g), lower, -upper, np.abs(offsets))
        size = float(positive(np.max([span.max(initial=0.0) for span in spans])))
        best = 0 * g, OPTIMAL, np.inf
        for _ in range(3):
            solver = clarabel.DefaultSolver(
                sparse.triu(self.H, format="csc"), -g / size, A, b / size, cones, _settings()
            )
            solution = solver.solve()
            z, s, y = (size * np.array(part) for part in (solution.x, solution.s, solution.z))
            if "PrimalInfeasible" in str(solution.status):
                proven = -b @ y > OUT_OF_REACH * size * (np.abs(A.T @ y).max() + EPS * np.abs(y).max())
                return 0 * g, INFEASIBLE, 0.0 if proven else np.inf
            if "DualInfeasible" in str(solution.status):
                worst = max(np.abs(self.H @ z).max(), np.abs(A @ z + s).max()) * np.abs(g).max()
                return 0 * g, UNBOUNDED, 0.0 if g @ z > OUT_OF_REACH * worst else np.inf
            error_estimate = self._gap(z, s, y, A, b, g, sizes)
            if error_estimate < best[2]:
                best = z, OPTIMAL, error_estimate
            length = float(np.sqrt(abs(z @ (self.H @ z))))
            if (
                error_estimate <= _VIOLATION / 10 * (length**2 + abs(g @ z))
                or not 0 < length < np.inf
                or length == size
            ):
                break
            size = length if not 0.5 < length / size < 2 else size / 30
        return best

    def _gap(self, z: Array, s: Array, y: Array, A: Any, b: Array, g: Array, sizes: Array) -> float:
        """s and y lie in their cones, so the gap is their product and what the two residuals can add."""
        primal, dual = np.abs(A @ z + s - b), np.abs(self.H @ z - g + A.T @ y)
        if not (primal <= _VIOLATION * (sizes + np.abs(b) + np.abs(z).max(initial=0.0))).all():
            return np.inf
        return float(abs(s @ y) + np.abs(y) @ primal + dual @ np.abs(z) + dual @ dual)


def _settings() -> Any:
    import clarabel

    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = _TOLERANCE
    settings.tol_infeas_rel = 1 / OUT_OF_REACH / 100
    return settings
