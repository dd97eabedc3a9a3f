"""One solve of a `SparseForm` by an interior-point method, in units in which its solution is of size one.

Quadratic programs go to PIQP (Schwan, Jiang, Kuhn and Jones). Programs with cones go to Clarabel (Goulart and
Chen), which also gives a second opinion. Whatever a solver returns is only a guess, for the polish and the check.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._numerics.linalg import Array, positive
from .sparse_form import PrimalDual, SparseForm, Vectors, block_diagonal, scaled

# A bound is left out if it lies this many times the size of its row away. It would cost the solver that many
# digits, and the check confirms that it holds.
_FAR = 1e5
# Asked of the solvers. It is near the best that they reach, and the active set is clear only at a small gap.
_TOLERANCE = 1e-11
# The largest cost of one variable is scaled to this. PIQP's proximal terms are fixed, so a cost above 1 lets it resolve
# more heavily discounted steps. Of 1, 1e3 and 1e5, this needed the fewest repeated solves on long horizons.
_COST_SIZE = 1e3
# A well-scaled program takes 10 to 30 iterations. One that takes more is infeasible, or needs other units.
_MAX_ITERATIONS = 80


@dataclass(eq=False)
class Guess:
    """The solver's last point. If it suspects that the cost has no lower bound, `point.v` is the direction."""

    point: PrimalDual
    converged: bool
    unbounded: bool = False


def solve(
    form: SparseForm, vectors: Vectors, origin: Array, units: Array, use_clarabel: bool = False
) -> Guess:
    """Solve the program in the variables (v - origin) / units, and return the answer in the original ones.

    Every row is divided by its largest entry. The cost is divided by its size, and each loop that does not interact
    with the others gets its own divisor: that changes no solution, and a small loop is then solved as well as a
    large one.
    """
    P, q, S = _convex_cost(form, vectors)
    equality_factors = 1 / positive(abs(form.E) @ units)
    row_factors = 1 / positive(abs(form.G) @ units)
    cone_factors = _cone_factors(form, units)
    gradient = P @ origin + q
    cost_factors = _cost_factors(form, P, units * (abs(P) @ units + np.abs(gradient)))

    levels = form.G @ origin
    lower = row_factors * (vectors.lower - levels)
    upper = row_factors * (vectors.upper - levels)
    lower[lower < -_FAR] = -np.inf
    upper[upper > _FAR] = np.inf
    near = np.flatnonzero(np.isfinite(lower) | np.isfinite(upper))
    in_units = Vectors(
        cost_factors * units * gradient,
        equality_factors * (vectors.e - form.E @ origin),
        lower[near],
        upper[near],
        cone_factors * (vectors.offset + form.M @ origin),
    )
    P = scaled(P, cost_factors * units, units)
    E = scaled(form.E, equality_factors, units)
    G = scaled(form.G, row_factors, units)[near]
    if use_clarabel or form.cone_lengths:
        guess = _by_clarabel(P, E, G, scaled(form.M, cone_factors, units), form.cone_lengths, in_units)
    else:
        guess = _by_piqp(P, E, G, in_units)

    found = guess.point
    multipliers = np.zeros(len(lower))
    multipliers[near] = found.multipliers
    guess.point = PrimalDual(
        units * found.v if guess.unbounded else origin + units * found.v,
        found.costates * equality_factors / _of_rows(form.E, cost_factors),
        multipliers * row_factors / _of_rows(form.G, cost_factors),
        found.cone_multipliers * cone_factors / _of_cones(form, _of_rows(form.M, cost_factors, 0.0)),
    )
    if S is not None:
        guess.point.costates[: form.states.size] += S @ guess.point.v[form.states.ravel()]
    return guess


def _convex_cost(form: SparseForm, vectors: Vectors) -> tuple[Any, Array, Any]:
    """Return P and q of a cost that is convex in every variable, and the block-diagonal matrix S, or None.

    Where the cost is convex only along the dynamics, add (y' S y - x' S x) / 2 for each state x, where y is that
    state as the step before predicts it. This is zero on the dynamics, and with the Riccati matrices S it completes
    each step's square. It moves the costates by -S x.
    """
    if form.hessians is None:
        return form.P, vectors.q, None
    count = form.states.size
    S = block_diagonal(form.program.weights[:, None, None] * form.hessians, len(form.hessians))
    states = form.selection(form.states)
    predictions = form.E[:count] + states
    P = form.P + predictions.T @ S @ predictions - states.T @ S @ states
    return P.tocsr(), vectors.q - predictions.T @ (S @ vectors.e[:count]), S


def _cost_factors(form: SparseForm, P: Any, costs: Array) -> Array:
    """Return, for each variable, the factor that brings the largest cost in its loop to `_COST_SIZE`."""
    constraints = sparse.vstack([form.E, form.G], "coo")
    hessian = P.tocoo()
    in_cones = form.M.indices
    first_of_row = np.zeros(constraints.shape[0], int)
    first_of_row[constraints.row] = constraints.col
    starts = np.concatenate([first_of_row[constraints.row], hessian.row, in_cones[:-1]])
    ends = np.concatenate([constraints.col, hessian.col, in_cones[1:]])
    links = sparse.csr_array((np.ones(len(starts)), (starts, ends)), form.P.shape)
    count, loop = connected_components(links, directed=False)
    largest = np.zeros(count)
    np.maximum.at(largest, loop, costs)
    return _COST_SIZE / positive(largest)[loop]


def _of_rows(matrix: Any, factors: Array, default: float = 1.0) -> Array:
    """Return the factor of each row's loop, or the default for an empty row."""
    of_rows = np.full(matrix.shape[0], default)
    filled = np.diff(matrix.indptr) > 0
    of_rows[filled] = factors[matrix.indices[matrix.indptr[:-1][filled]]]
    return of_rows


def _of_cones(form: SparseForm, values: Array) -> Array:
    """Return, for each row of a cone, the largest value in that cone."""
    blocks = np.split(values, np.cumsum(form.cone_lengths, dtype=int))[:-1]
    return positive(np.repeat([block.max() for block in blocks], form.cone_lengths))


def _cone_factors(form: SparseForm, units: Array) -> Array:
    """The rows of one cone must share their factor, or it would no longer be round."""
    return 1 / _of_cones(form, abs(form.M) @ units)


def _by_piqp(P: Any, E: Any, G: Any, vectors: Vectors) -> Guess:
    """Solve a quadratic program. Rows whose two bounds agree are passed as equalities, as PIQP requires."""
    import piqp

    solver = piqp.SparseSolver()
    settings = solver.settings
    settings.eps_abs = settings.eps_rel = _TOLERANCE
    settings.eps_duality_gap_abs = settings.eps_duality_gap_rel = _TOLERANCE
    settings.max_iter = _MAX_ITERATIONS
    equal = vectors.lower >= vectors.upper
    solver.setup(
        sparse.csc_matrix(P),
        vectors.q,
        sparse.csc_matrix(sparse.vstack([E, G[equal]], "csr") if equal.any() else E),
        np.append(vectors.e, vectors.upper[equal]),
        sparse.csc_matrix(G[~equal] if equal.any() else G),
        vectors.lower[~equal],
        vectors.upper[~equal],
    )
    status = solver.solve()

    result = solver.result
    count = len(vectors.e)
    multipliers = np.empty(len(equal))
    multipliers[equal] = result.y[count:]
    multipliers[~equal] = result.z_u - result.z_l
    point = PrimalDual(np.array(result.x), np.array(result.y[:count]), multipliers, np.zeros(0))
    return Guess(point, status == piqp.PIQP_SOLVED)


def _by_clarabel(P: Any, E: Any, G: Any, M: Any, cone_lengths: list[int], vectors: Vectors) -> Guess:
    """Solve a conic program, in Clarabel's form: A v + s = b, with s in a product of cones."""
    import clarabel

    equal = vectors.lower >= vectors.upper
    above = ~equal & (vectors.upper < np.inf)
    below = ~equal & (vectors.lower > -np.inf)
    A = sparse.vstack([E, G[equal], G[above], -G[below], -M], "csr")
    sides = [vectors.e, vectors.upper[equal], vectors.upper[above], -vectors.lower[below], vectors.offset]
    counts = [len(side) for side in sides]
    cones = [clarabel.ZeroConeT(counts[0] + counts[1]), clarabel.NonnegativeConeT(counts[2] + counts[3])]
    cones += [clarabel.SecondOrderConeT(length) for length in cone_lengths]

    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = _TOLERANCE
    settings.max_iter = _MAX_ITERATIONS
    hessian = sparse.csc_matrix(sparse.triu(P))
    solver = clarabel.DefaultSolver(
        hessian, vectors.q, sparse.csc_matrix(A), np.concatenate(sides), cones, settings
    )
    solution = solver.solve()

    costates, on_equal, on_upper, on_lower, on_cones = np.split(np.array(solution.z), np.cumsum(counts)[:-1])
    multipliers = np.zeros(len(equal))
    multipliers[equal] = on_equal
    multipliers[above] += on_upper
    multipliers[below] -= on_lower
    status = str(solution.status)
    point = PrimalDual(np.array(solution.x), costates, multipliers, on_cones)
    return Guess(point, "Solved" in status, "DualInfeasible" in status)
