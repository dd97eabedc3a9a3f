"""Sparse quadratic programs with second-order cones, by Clarabel (Goulart and Chen), each with a certificate.

    minimise  z'Hz / 2 - g'z   subject to   lower <= A z <= upper,   each block of C z + offsets in a cone

A block [t; w] is in its cone if |w| <= t. Clarabel takes all the constraints in the standard form

    A z + s = b,   with the slacks s in a product of cones, and the multipliers y in its dual.

Its iterates keep s and y in their cones. The rest of what it claims is checked here.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from .._numerics.linalg import EPS, Array, positive
from .._numerics.progress import Progress
from .qp import INFEASIBLE, OPTIMAL, OUT_OF_REACH, UNBOUNDED, Instances, ProgramSolution

# This is more than Clarabel can always attain. It stops by itself where it makes no more progress.
_REQUESTED_TOLERANCE = 1e-12
# Clarabel is asked for a proof of infeasibility a hundred times sharper than the one that we accept.
_REQUESTED_INFEASIBILITY = 1 / OUT_OF_REACH / 100
_ROW_TOLERANCE = 1e-8  # of a row's terms. It is Clarabel's default tolerance of feasibility
# A solve whose relative gap exceeds this is repeated on another scale, which changes Clarabel's path. All four
# figures are heuristics: more attempts cost time, and fewer leave a larger error estimate.
_GAP_TOLERANCE = _ROW_TOLERANCE / 10
_ATTEMPTS = 3
_SAME_SCALE = 2  # Scales within this factor count as one.
_RESCALING = 30  # If the scale was right already, it is divided by this.


@dataclass(frozen=True, eq=False)
class _StandardForm:
    """One problem as Clarabel takes it. `sizes` are those of the terms that were summed to give b."""

    g: Array
    A: Any
    b: Array
    sizes: Array
    cones: list[Any]


class ConicProgram:
    """The matrices of the module's equation. `blocks` has the number of rows of C in each cone.

    A problem that is infeasible by less than the share `slack` of its sizes is solved with that much room.
    """

    def __init__(self, H: Any, A: Any, C: Any, blocks: list[int], slack: float) -> None:
        self.H = sparse.csc_matrix(H)
        self.A = sparse.csr_matrix(A)
        self.C = sparse.csr_matrix(C)
        self.blocks = blocks
        self.slack = slack

    def solve(self, problems: Instances, offsets: Array, progress: Progress) -> ProgramSolution:
        """Solve each problem with its column of `offsets`. The multipliers are not reported, and are left zero."""
        solutions = ProgramSolution.zeros(problems)
        for i in range(problems.g.shape[1]):
            solution = self._solve_one(problems[i], offsets[:, i])
            if solution.status[0] == INFEASIBLE or solution.error_estimate[0] == np.inf:
                solution = self._solve_one(problems[i].widened(self.slack), offsets[:, i])
            solutions[i : i + 1] = solution
            progress.advance(1)
        return solutions

    def _solve_one(self, problem: Instances, offsets: Array) -> ProgramSolution:
        """Return the answer with the least error estimate to one problem, whose data are vectors.

        Some of Clarabel's tolerances are absolute, so the problem is scaled to a solution of about size 1. That
        size is first guessed from the data, and then taken from the last attempt.
        """
        form = self._standard_form(problem, offsets)
        data = np.concatenate([np.abs(problem.g), problem.lower, -problem.upper, np.abs(offsets)])
        scale = float(positive(data.max(initial=0.0)))
        origin = np.zeros(len(problem.g))
        no_multipliers = np.zeros(len(problem.sizes))
        best = ProgramSolution.single(origin, OPTIMAL, np.inf, no_multipliers, False)
        for _ in range(_ATTEMPTS):
            result = self._run_clarabel(form, scale)
            z = scale * np.array(result.x)
            s = scale * np.array(result.s)
            y = scale * np.array(result.z)
            if "Infeasible" in str(result.status):
                if "Primal" in str(result.status):
                    status = INFEASIBLE
                    proven = self._refutes(y, form, scale)
                else:
                    status = UNBOUNDED
                    proven = self._is_ray(z, s, form)
                return ProgramSolution.single(
                    origin, status, 0.0 if proven else np.inf, no_multipliers, proven
                )

            gap = self._gap(z, s, y, form)
            length = float(np.sqrt(abs(z @ (self.H @ z))))
            closed = gap <= _GAP_TOLERANCE * (length**2 + abs(form.g @ z))
            if gap < best.error_estimate[0]:
                best = ProgramSolution.single(z, OPTIMAL, gap, no_multipliers, closed)
            if closed or not 0 < length < np.inf or length == scale:
                break
            if 1 / _SAME_SCALE < length / scale < _SAME_SCALE:
                scale /= _RESCALING
            else:
                scale = length
        return best

    def _standard_form(self, problem: Instances, offsets: Array) -> _StandardForm:
        """Stack the constraints of one problem.

        The order is the equalities, the finite upper bounds, the finite lower bounds, and the cones.
        """
        import clarabel

        equal = problem.lower == problem.upper
        has_upper = ~equal & (problem.upper < np.inf)
        has_lower = ~equal & (problem.lower > -np.inf)
        A = sparse.vstack([self.A[equal], self.A[has_upper], -self.A[has_lower], -self.C], "csc")
        b = np.concatenate(
            [problem.upper[equal], problem.upper[has_upper], -problem.lower[has_lower], offsets]
        )
        row_sizes = [problem.sizes[rows] for rows in (equal, has_upper, has_lower)]
        sizes = np.concatenate([*row_sizes, np.abs(offsets)])
        inequalities = int(has_upper.sum() + has_lower.sum())
        cones = [clarabel.ZeroConeT(int(equal.sum())), clarabel.NonnegativeConeT(inequalities)]
        cones += [clarabel.SecondOrderConeT(size) for size in self.blocks]
        return _StandardForm(problem.g, A, b, sizes, cones)

    def _run_clarabel(self, form: _StandardForm, scale: float) -> Any:
        """Return Clarabel's result, in which the unknowns, slacks and multipliers are divided by `scale`."""
        import clarabel

        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = _REQUESTED_TOLERANCE
        settings.tol_infeas_rel = _REQUESTED_INFEASIBILITY
        H = sparse.triu(self.H, format="csc")
        return clarabel.DefaultSolver(
            H, -form.g / scale, form.A, form.b / scale, form.cones, settings
        ).solve()

    def _gap(self, z: Array, s: Array, y: Array, form: _StandardForm) -> float:
        """Estimate the error of the objective at z, or return inf if z misses a constraint.

        Without residuals the duality gap is s'y. The primal residual moves the objective by the multipliers. The
        dual residual moves it by the distance to the solution, which is taken to be |z| plus that residual.
        """
        primal = np.abs(form.A @ z + s - form.b)
        dual = np.abs(self.H @ z - form.g + form.A.T @ y)
        terms = form.sizes + np.abs(form.b) + np.abs(z).max(initial=0.0)
        if not (primal <= _ROW_TOLERANCE * terms).all():
            return np.inf
        from_primal = np.abs(y) @ primal
        from_dual = dual @ np.abs(z) + dual @ dual
        return float(abs(s @ y) + from_primal + from_dual)

    def _refutes(self, y: Array, form: _StandardForm, scale: float) -> bool:
        """Return whether y proves that every feasible z is at least OUT_OF_REACH * scale long, in the 1-norm.

        This is Farkas's lemma: s'y >= 0, so every feasible z has (A'y)'z <= b'y.
        """
        remainder = np.abs(form.A.T @ y).max() + EPS * np.abs(y).max()
        return bool(-form.b @ y > OUT_OF_REACH * scale * remainder)

    def _is_ray(self, z: Array, s: Array, form: _StandardForm) -> bool:
        """Return whether the descent along z is OUT_OF_REACH times the curvature and the violation along it."""
        curvature = np.abs(self.H @ z).max()
        violation = np.abs(form.A @ z + s).max()
        resistance = max(curvature, violation) * np.abs(form.g).max()
        return bool(form.g @ z > OUT_OF_REACH * resistance)
