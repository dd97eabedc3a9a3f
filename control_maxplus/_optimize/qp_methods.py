"""Two methods that propose a solution of a strictly convex quadratic program. `qp.py` checks what they propose.

    minimise  z' diag(h) z / 2 - g'z   subject to   lower <= A z <= upper,   with h > 0

A has the shape (rows, unknowns), and all else is a vector. A proposal is the pair (z, multipliers), in which a
multiplier is positive on an upper bound and negative on a lower one. A method that has none returns None.
"""

from typing import Any

import numpy as np

from .._numerics.linalg import EPS, TINY, Array, positive, squared_norm

Proposal = tuple[Array, Array]

NO_BOUND = 1e30  # DAQP's infinity
# A row counts as met if it is missed by at most this share of its terms. That is about 4500 round-offs, a
# heuristic allowance for the linear solves behind z. With less, sound answers are refused more often.
ROW_TOLERANCE = 1e-12
# An active-set method adds or drops one row in an iteration. These limits only stop one that cycles.
_DAQP_ITERATIONS_PER_ROW = 100
_DAQP_LEAST_ITERATIONS = 1000
_NNLS_ITERATIONS_PER_DIMENSION = 30


class Daqp:
    """DAQP's dual active-set method (Arnström, Bemporad and Axehill), for one h, g and A, and any bounds.

    Each solve starts from the active set of the last one that succeeded. DAQP's tolerances are absolute, so the
    caller scales the problem to a solution of about size 1.
    """

    def __init__(self, h: Array, g: Array, A: Array) -> None:
        self._h = h
        self._g = g
        self._A = A
        self._idle_models: list[Any] = []  # a thread takes one out while it uses it

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the models, which cannot be pickled."""
        return vars(self) | {"_idle_models": []}

    def solve(self, lower: Array, upper: Array) -> Proposal | None:
        """Return the proposal for bounds that lie within +-NO_BOUND.

        A model that fails is discarded, so that its active set does not spoil the next solve.
        """
        try:
            model = self._idle_models.pop()
            model.update(bupper=upper, blower=lower)
        except IndexError:
            import daqp

            data = np.diag(self._h), -self._g, self._A.copy(), upper, lower
            limit = _DAQP_LEAST_ITERATIONS + _DAQP_ITERATIONS_PER_ROW * len(upper)
            settings = {"primal_tol": ROW_TOLERANCE, "iter_limit": limit}
            if not hasattr(daqp, "Model"):  # An old release keeps nothing between solves.
                z, _, flag, info = daqp.solve(*data, **settings)
                return (z, info["lam"]) if flag > 0 else None
            model = daqp.Model()
            if model.setup(*data)[0] < 0:
                return None
            model.settings = settings
        z, _, flag, info = model.solve()
        if flag <= 0:
            return None
        proposal = z.copy(), info["lam"].copy()
        self._idle_models.append(model)
        return proposal


def by_daqp(h: Array, g: Array, A: Array, lower: Array, upper: Array) -> Proposal | None:
    """Scale the problem, and solve it by DAQP from an empty active set."""
    largest = np.max([np.abs(g).max(), lower.max(), -upper.min()])
    size = float(positive(largest))
    lower = np.maximum(lower / size, -NO_BOUND)
    upper = np.minimum(upper / size, NO_BOUND)
    proposal = Daqp(h, g / size, A).solve(lower, upper)
    if proposal is None:
        return None
    return size * proposal[0], size * proposal[1]


def by_nnls(h: Array, g: Array, A: Array, lower: Array, upper: Array) -> Proposal | None:
    """Solve the problem by non-negative least squares, as one of least distance in sqrt(h) (z - g / h).

    This is slower than DAQP. But DAQP factors the products of the rows, which squares the angle between two of
    them, while this works on the rows themselves. So it can tell nearly parallel rows apart.
    """
    unconstrained_rows = A @ (g / h)
    weights, squared_residual, size = least_distance(
        A / np.sqrt(h), lower - unconstrained_rows, upper - unconstrained_rows
    )
    if not squared_residual > EPS**2:  # The residual is round-off, so the rows contradict each other.
        return None
    multipliers = size * weights / squared_residual
    return (g - A.T @ multipliers) / h, multipliers


def least_distance(A: Array, lower: Array, upper: Array) -> tuple[Array, float, float]:
    """Reduce min |z| subject to the rows to non-negative least squares, as Lawson and Hanson do.

    With the finite bounds written as N z <= b, this minimises |E u - f| over u >= 0, where E = -[N, b / size]'
    and f is the last unit vector. It returns u as one signed weight for each row of A, the squared residual, and
    `size`. If the residual is zero, no z meets the rows, and the weights are Farkas's vector. Otherwise the
    multipliers are size * weights / squared residual. If the solver fails, the weights and the residual are zero.
    """
    from scipy.optimize import nnls

    has_upper = np.flatnonzero(upper < np.inf)
    has_lower = np.flatnonzero(lower > -np.inf)
    size = max(lower.max(), -upper.min(), TINY)
    normals = np.vstack([A[has_upper], -A[has_lower]])
    bounds = np.concatenate([upper[has_upper], -lower[has_lower]])
    E = -np.column_stack([normals, bounds / size]).T
    f = np.eye(len(E))[-1]
    column_sizes = positive(np.abs(E).max(axis=0))
    weights = np.zeros(len(A))
    try:
        scaled, _ = nnls(E / column_sizes, f, maxiter=_NNLS_ITERATIONS_PER_DIMENSION * sum(E.shape))
    except (RuntimeError, ValueError, np.linalg.LinAlgError):
        return weights, 0.0, size
    u = scaled / column_sizes
    weights[has_upper] += u[: len(has_upper)]
    weights[has_lower] -= u[len(has_upper) :]
    return weights, float(squared_norm(E @ u - f)), size
