"""Many convex quadratic programs that differ only in their gradients and bounds, each with a certificate.

DAQP's dual active-set method (Arnström, Bemporad and Axehill) finds the active constraints of one. The
optimality conditions on that set are a linear system, which gives its answer to round-off, and that of
every other problem for which the same set proves optimal. No solver's flag is believed: an answer is
accepted on its duality gap, and infeasibility on Farkas's lemma.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._numerics.linalg import EPS, RANK_TOLERANCE, TINY, Array, inner, positive, solve, squared_norm
from .._numerics.progress import Progress

OPTIMAL, INFEASIBLE, UNBOUNDED = 0, -1, 1
# A problem is infeasible if every feasible point is proven to lie this far out, at a cost of 1e14.
OUT_OF_REACH = 1e7
_GAP = 1e-11  # relative; an answer with a larger one is handed to the next method
_VIOLATION = 1e-12  # of a row's terms: a few thousand round-offs
_DAMPING = 1e-3  # of flat directions, at first: small beside the unit curvature of the others
_PROXIMAL_STEPS = 60  # several times what the damping takes to fade
_NO_BOUND = 1e30  # DAQP's infinity
# Scales the Hessian in the optimality conditions, so that elimination pivots on the constraints (Björck).
_AUGMENTED = 1e-4

Method = Callable[[Array, Array, Array, Array], tuple[Array, Array] | None]


@dataclass(slots=True, eq=False)
class ProgramSolution:
    z: Array
    status: Array
    error_estimate: Array  # a bound on the error of the objective; inf if even the status is unproven
    multipliers: Array  # of the rows, positive on an upper bound. For an infeasible problem, Farkas's vector

    @classmethod
    def zeros(cls, problems: "Instances") -> "ProgramSolution":
        count = problems.g.shape[1]
        return cls(
            np.zeros_like(problems.g), np.zeros(count, int), np.zeros(count), np.zeros_like(problems.sizes)
        )


@dataclass(slots=True, eq=False)
class Instances:
    """The gradients and bounds, as columns. `sizes` are those of the terms that were summed to give the bounds."""

    g: Array
    lower: Array
    upper: Array
    sizes: Array

    def __getitem__(self, which: Any) -> "Instances":
        return Instances(self.g[:, which], self.lower[:, which], self.upper[:, which], self.sizes[:, which])

    def widened(self, share: float) -> "Instances":
        return Instances(self.g, self.lower - share * self.sizes, self.upper + share * self.sizes, self.sizes)


@dataclass(slots=True, eq=False)
class _Answer:
    z: Array
    multipliers: Array  # positive on an upper bound; for an infeasible problem, Farkas's vector
    status: int
    error_estimate: float
    accepted: bool


class QuadraticProgram:
    """Minimise z' diag(h) z / 2 - g'z subject to lower <= A z <= upper, with 0 <= h <= 1 and unit rows.

    A problem that is infeasible by less than the share `slack` of its sizes is solved with that much room.
    Unless `thorough`, only DAQP is tried: the caller has a better fallback than `nnls`.
    """

    def __init__(self, h: Array, A: Array, slack: float, thorough: bool = True) -> None:
        self.thorough = thorough
        self.h, self.A, self.slack = h, np.ascontiguousarray(A), slack
        self.weak = h < 1
        self.strict = not self.weak.any()
        self._origin = np.zeros(len(h))
        self._workspaces: list[Any] = []  # DAQP's, each in use by one thread at a time

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_workspaces": []}

    def solve(self, problems: Instances, progress: Progress) -> ProgramSolution:
        count = problems.g.shape[1]
        if count == 1:
            progress.advance(1)
            answer = self._one(problems)
            return ProgramSolution(
                answer.z, np.array([answer.status]), np.array([answer.error_estimate]), answer.multipliers
            )
        found = ProgramSolution.zeros(problems)
        pending, window = np.arange(count), 256
        while pending.size:
            first, others = pending[:1], pending[1:window]
            answer = self._one(problems[first])
            found.z[:, first], found.status[first], found.error_estimate[first] = (
                answer.z,
                answer.status,
                answer.error_estimate,
            )
            found.multipliers[:, first] = answer.multipliers
            solved = self._share(answer, problems[others], found, others)
            progress.advance(1 + int(solved.sum()))
            rest = others[~solved]
            pending = pending[1 + len(others) - len(rest) :]
            pending[: len(rest)] = rest
            # Try the next set on as many problems as the last has earned.
            window = min(8 * window, 8192) if solved.any() else max(window // 2, 2)
        return found

    def _share(self, answer: _Answer, problems: Instances, found: ProgramSolution, which: Array) -> Array:
        """Record the problems that one answer's active set, or its Farkas vector, settles too."""
        solved = np.zeros(len(which), bool)
        if answer.accepted and which.size and answer.status == INFEASIBLE:
            solved = self._refutes(answer.multipliers, problems.widened(self.slack))
            found.status[which[solved]] = INFEASIBLE
            found.multipliers[:, which[solved]] = answer.multipliers
        elif answer.accepted and which.size and answer.status == OPTIMAL:
            z, multipliers = self._on_active_set(answer.multipliers[:, 0], problems)
            error_estimate, solved = self._certify(z, multipliers, problems)
            found.z[:, which[solved]], found.error_estimate[which[solved]] = (
                z[:, solved],
                error_estimate[solved],
            )
            found.multipliers[:, which[solved]] = multipliers[:, solved]
        return solved

    def _one(self, problem: Instances) -> _Answer:
        """The first answer that passes its check, or else the least doubtful."""
        best = _Answer(0 * problem.g, 0 * problem.sizes, OPTIMAL, np.inf, False)
        for method, widened in (
            (self._warm, False),
            (self._daqp, False),
            (self._nnls, False),
            (self._nnls, True),
        ):
            if widened:
                problem = problem.widened(self.slack)
                farkas = self._farkas(problem)
                if self._refutes(farkas, problem)[0]:
                    return _Answer(best.z, farkas, INFEASIBLE, 0.0, True)
                if best.error_estimate < np.inf:
                    break
            if method == self._nnls and not self.thorough:
                continue
            answer = self._proximal(method, problem)
            if answer is not None and answer.accepted:
                return answer
            if answer is not None and answer.error_estimate < best.error_estimate:
                best = answer
        return best

    def _proximal(self, method: Method, problem: Instances) -> _Answer | None:
        """The methods want h > 0. Flat directions get some curvature, about a point that follows the solution."""
        g, lower, upper = problem.g[:, 0], problem.lower[:, 0], problem.upper[:, 0]
        if self.strict:
            found = method(self.h, g, lower, upper)
            return found and self._checked(*found, problem)
        z, damping, best = np.zeros(len(g)), _DAMPING * self.weak, None
        for _ in range(_PROXIMAL_STEPS):
            found = method(self.h + damping, g + damping * z, lower, upper)
            if found is None:
                break
            answer, ray = self._checked(*found, problem), (found[0] - z) * (self.h == 0)
            if best is None or answer.accepted or answer.error_estimate <= best.error_estimate:
                best = answer  # as the damping fades, round-off can spoil the later steps
            if answer.accepted or np.abs(found[0] - z).max() <= _VIOLATION * np.abs(z).max():
                break
            if self._is_ray(ray, problem):
                return _Answer(answer.z, answer.multipliers, UNBOUNDED, 0.0, True)
            z, damping = found[0], np.maximum(damping / 4, EPS**0.5 * self.weak)
        return best

    def _is_ray(self, ray: Array, problem: Instances) -> bool:
        """Whether the objective falls without end along a direction that no row stops."""
        moved, noise = self.A @ ray, _VIOLATION * np.abs(ray).max(initial=0.0)
        stopped = (moved > noise) & (problem.upper[:, 0] < np.inf) | (moved < -noise) & (
            problem.lower[:, 0] > -np.inf
        )
        g = problem.g[:, 0]
        return not stopped.any() and g @ ray > self.slack * np.abs(g).max() * np.abs(ray).max()

    def _checked(self, z: Array, multipliers: Array, problem: Instances) -> _Answer:
        z, multipliers = z[:, None], multipliers[:, None]
        error_estimate, accepted = self._certify(z, multipliers, problem)
        if not accepted[0]:
            polished = self._on_active_set(multipliers[:, 0], problem)
            better, accepted = self._certify(*polished, problem)
            if accepted[0] or better[0] < error_estimate[0]:
                (z, multipliers), error_estimate = polished, better
        return _Answer(z, multipliers, OPTIMAL, error_estimate[0], accepted[0])

    def _certify(self, z: Array, multipliers: Array, problems: Instances) -> tuple[Array, Array]:
        """The duality gap with what round-off in the bounds may add, and whether the gap itself is closed."""
        rows, squares = self.A.dot(z), squared_norm(z)
        above, below, terms = rows - problems.upper, problems.lower - rows, problems.sizes + np.sqrt(squares)
        feasible = np.logical_and.reduce(np.maximum(above, below) <= _VIOLATION * terms)
        weights = np.abs(multipliers)
        gap = inner(weights, np.minimum(np.abs(np.where(multipliers > 0, above, below)), _NO_BOUND))
        residual = self.A.T.dot(multipliers) - problems.g
        if self.strict:
            gap += squared_norm(residual + z)
        else:
            h = self.h[:, None]
            residual = np.abs(residual + h * z)
            gap += np.fmin(
                residual**2 / h, residual * (np.sqrt(squares) + np.abs(problems.g) + residual)
            ).sum(axis=0)
            squares = inner(z, h * z + np.abs(problems.g) * np.sign(z))
        noise = 4 * EPS * inner(weights, terms)
        return np.where(feasible, gap + noise, np.inf), feasible & (gap <= _GAP * squares + 4 * noise)

    def _on_active_set(self, multipliers: Array, problems: Instances) -> tuple[Array, Array]:
        """The solutions and multipliers if just the rows that have a multiplier now hold with equality."""
        active, k = np.flatnonzero(multipliers), len(self.h)
        side = np.sign(multipliers[active, None])
        system = np.diag(np.concatenate([_AUGMENTED * self.h, np.zeros(len(active))]))
        system[k:, :k], system[:k, k:] = self.A[active], self.A[active].T
        right = np.vstack(
            [_AUGMENTED * problems.g, np.where(side > 0, problems.upper[active], problems.lower[active])]
        )
        try:
            solution = solve(system, right)
            solution += solve(system, right - system @ solution)  # a steep payoff's multipliers swamp z
        except np.linalg.LinAlgError:
            solution = np.full(right.shape, np.nan)
        found = np.zeros(problems.sizes.shape)
        found[active] = solution[k:] / _AUGMENTED
        return solution[:k], found

    def nearest(self, room: Array, size: float) -> tuple[Array, Array] | None:
        """Return DAQP's unchecked solution and multipliers for h = 1 and g = 0, or None if it has none.

        `room` holds the bounds as [upper, -lower]. `size` is about that of the solution.
        """
        rows = len(self.A)
        room = np.minimum(room / size, _NO_BOUND)
        found = self._resumed(-room[rows:], room[:rows])
        return found and (size * found[0], size * found[1])

    def _resumed(self, lower: Array, upper: Array) -> tuple[Array, Array] | None:
        """The shortest z, by a DAQP that is set up once and starts from its last active set."""
        try:
            model = self._workspaces.pop()
            model.update(bupper=upper, blower=lower)
        except IndexError:
            import daqp

            if not hasattr(daqp, "Model"):  # an old release, which keeps nothing between solves
                return self._daqp(self.h, self._origin, lower, upper)
            model = daqp.Model()
            if model.setup(np.diag(self.h), 0 * self.h, self.A.copy(), upper, lower)[0] < 0:
                return None
            model.settings = {"primal_tol": _VIOLATION}
        z, _, flag, info = model.solve()
        if flag <= 0:
            return None
        found = z.copy(), info["lam"].copy()
        self._workspaces.append(model)
        return found

    def _warm(self, h: Array, g: Array, lower: Array, upper: Array) -> tuple[Array, Array] | None:
        if not self.strict:
            return None
        free = self.A.dot(g)
        lower, upper = lower - free, upper - free
        size = max(lower.max(), -upper.min())
        if size <= 0:
            return g, np.zeros(len(free))
        found = self._resumed(np.maximum(lower / size, -_NO_BOUND), np.minimum(upper / size, _NO_BOUND))
        return found and (g + size * found[0], size * found[1])

    def _daqp(self, h: Array, g: Array, lower: Array, upper: Array) -> tuple[Array, Array] | None:
        import daqp

        # Scaled to a solution of size one, since DAQP's tolerances are absolute.
        size = float(positive(np.max([np.abs(g).max(), lower.max(), -upper.min()])))
        lower, upper = np.maximum(lower / size, -_NO_BOUND), np.minimum(upper / size, _NO_BOUND)
        A = np.require(self.A, requirements="W")
        z, _, flag, info = daqp.solve(
            np.diag(h), -g / size, A, upper, lower, primal_tol=_VIOLATION, iter_limit=100 * (len(upper) + 10)
        )
        return (size * z, size * info["lam"]) if flag > 0 else None

    def _nnls(self, h: Array, g: Array, lower: Array, upper: Array) -> tuple[Array, Array] | None:
        """Slower than DAQP, but it works on the rows and not on their products, so it parts nearly parallel ones."""
        free = self.A @ (g / h)
        weights, left, size = _least_distance(self.A / np.sqrt(h), lower - free, upper - free)
        if not left > EPS**2:
            return None
        multipliers = size * weights / left
        return (g - self.A.T @ multipliers) / h, multipliers

    def _farkas(self, problem: Instances) -> Array:
        return _least_distance(self.A, problem.lower[:, 0], problem.upper[:, 0])[0][:, None]

    def _refutes(self, farkas: Array, problems: Instances) -> Array:
        """For which problems this combination of rows reads 0 <= a negative number."""
        total, left = np.abs(farkas).sum(), float(np.linalg.norm(self.A.T @ farkas))
        bounds = np.where(farkas > 0, problems.upper, np.where(farkas < 0, problems.lower, 0.0))
        return (left <= RANK_TOLERANCE * total) & (
            -inner(farkas, bounds) > OUT_OF_REACH * (left + EPS * total)
        )


def _least_distance(A: Array, lower: Array, upper: Array) -> tuple[Array, float, float]:
    """Lawson and Hanson's reduction of min |z| to non-negative least squares.

    Returns a signed weight for each row, the squared residual, which is zero if no z meets the rows, and
    the size by which the bounds were divided.
    """
    from scipy.optimize import nnls

    above, below = np.flatnonzero(upper < np.inf), np.flatnonzero(lower > -np.inf)
    size = max(lower.max(), -upper.min(), TINY)
    E = -np.column_stack(
        [np.vstack([A[above], -A[below]]), np.concatenate([upper[above], -lower[below]]) / size]
    ).T
    lengths, f, weights = positive(np.abs(E).max(axis=0)), np.eye(len(E))[-1], np.zeros(len(A))
    try:
        u = nnls(E / lengths, f, maxiter=30 * (len(lengths) + len(f)))[0] / lengths
    except (RuntimeError, ValueError, np.linalg.LinAlgError):
        return weights, 0.0, size
    weights[above] += u[: len(above)]
    weights[below] -= u[len(above) :]
    return weights, float(squared_norm(E @ u - f)), size
