"""A `Program` written out as sparse matrices, with the dynamics as equalities.

All the deviations, and then the end vector, make up one vector v. The program is

    minimise     v' P v / 2 + q' v
    subject to   E v = e,    lower <= G v <= upper,    M v + offset in the cones

Stationarity reads P v + q + E' lambda + G' mu - M' kappa = 0. The matrices belong to the program. The vectors
depend on the parameters.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from .._numerics.linalg import Array
from .check import Verdict
from .program import Candidate, Parameters, Program, each_step


@dataclass(frozen=True, eq=False)
class Closure:
    """The extra constraint x[first] = x[last], which makes the steps between them a motion that can repeat.

    With `frees_start`, it takes the place of the initial condition.
    """

    first: int
    last: int
    frees_start: bool = False


@dataclass(frozen=True, eq=False)
class Vectors:
    """The vectors of the module's equation, for one initial state."""

    q: Array
    e: Array
    lower: Array
    upper: Array
    offset: Array


@dataclass(eq=False)
class PrimalDual:
    """One plan with its multipliers, as flat vectors."""

    v: Array
    costates: Array
    multipliers: Array
    cone_multipliers: Array


@dataclass(frozen=True, eq=False)
class Scaling:
    """For each entry of v: its typical size, and that of the terms of its row of stationarity."""

    sizes: Array
    gradient_sizes: Array

    @classmethod
    def of(cls, verdict: Verdict) -> "Scaling":
        """Return the sizes that the check has measured on one plan."""
        sizes = np.append(verdict.sizes[0, :-1], verdict.end_sizes)
        gradient_sizes = np.append(verdict.gradient_sizes[0, :-1], verdict.end_gradient_sizes)
        return cls(sizes, gradient_sizes)


class SparseForm:
    """The matrices of the module's equation. Rows that have no bound are left out of G.

    `hessians` are the Riccati matrices, for a program whose cost is convex only along the dynamics.
    """

    def __init__(
        self, program: Program, closure: Closure | None = None, hessians: Array | None = None
    ) -> None:
        self.hessians = hessians
        self.program = program
        self.closure = closure
        end = program.end
        length = program.length
        width = program.n + program.m
        self.size = length * width + end.size
        self.end_start = length * width
        # The position in v of each state, by step.
        self.states = width * np.arange(length + 1)[:, None] + np.arange(program.n)

        end_hessian = sparse.block_diag([sparse.csr_array(end.hessian), sparse.diags_array(end.curvature)])
        running_hessian = block_diagonal(program.weights[:-1, None, None] * program.H, length)
        self.P = sparse.block_diag([running_hessian, program.weights[-1] * end_hessian], "csr")
        self.E = self._equalities()

        all_rows = sparse.block_diag([block_diagonal(program.G, length), sparse.csr_array(end.rows)], "csr")
        self._lower = np.append(program.lower, end.lower)
        self._upper = np.append(program.upper, end.upper)
        self._bounded = np.flatnonzero(np.isfinite(self._lower) | np.isfinite(self._upper))
        self.G = all_rows[self._bounded]
        steps = np.repeat(np.arange(length + 1), [*[program.lower.shape[1]] * length, len(end.lower)])
        self.row_weights = program.weights[steps[self._bounded]]

        self.cone_lengths = [len(cone.offset) for cone in end.cones]
        cone_rows = np.vstack([np.zeros((0, end.size)), *(cone.matrix for cone in end.cones)])
        row, column = cone_rows.nonzero()
        places = (row, self.end_start + column)
        self.M = sparse.csr_array((cone_rows[row, column], places), (len(cone_rows), self.size))
        self.constraints = sparse.vstack([self.E, self.G, self.M], "csr")

    def _equalities(self) -> Any:
        """Return E. Its blocks are -x[0], then F z[k] - x[k + 1] for each step, and then any closure."""
        program = self.program
        n = program.n
        predictions = block_diagonal(program.F, program.length).tocoo()
        places = (predictions.row + n, predictions.col)
        shifted = sparse.csr_array((predictions.data, places), (self.states.size, self.size))
        E = shifted - self.selection(self.states)
        if self.closure is None:
            return E
        difference = self.selection(self.states[self.closure.last])
        difference = difference - self.selection(self.states[self.closure.first])
        if self.closure.frees_start:
            return sparse.vstack([difference, E[n:]], "csr")
        return sparse.vstack([E, difference], "csr")

    def selection(self, positions: Array) -> Any:
        """Return the sparse matrix that picks these entries of v."""
        count = positions.size
        return sparse.csr_array((np.ones(count), positions.ravel(), np.arange(count + 1)), (count, self.size))

    def vectors(self, parameters: Parameters) -> Vectors:
        """Return the vectors for the one initial state of these parameters."""
        program = self.program
        end = program.end
        n = program.n
        reference = parameters.reference
        end_reference = np.pad(reference[-1, :n], (0, end.size - n))

        q = np.zeros(self.size)
        q[self.end_start :] = end.slope
        q[self.states[-1]] += end.C.T @ end.W @ (end.C @ reference[-1, :n] - parameters.end_centres[0])
        q *= program.weights[-1]

        e = np.append(reference[0, :n] - parameters.x0[0], -parameters.defect)
        if self.closure is not None:
            difference = reference[self.closure.first, :n] - reference[self.closure.last, :n]
            if self.closure.frees_start:
                e[:n] = difference
            else:
                e = np.append(e, difference)

        levels = np.append(each_step(program.G, reference[None, :-1]), end.rows @ end_reference)
        lower = (self._lower - levels)[self._bounded]
        upper = (self._upper - levels)[self._bounded]
        offset = np.concatenate([[], *(cone.matrix @ end_reference + cone.offset for cone in end.cones)])
        return Vectors(q, e, lower, upper, offset)

    def candidate(self, point: PrimalDual) -> Candidate:
        """Return a point as a plan for the check. The multipliers of a closure are dropped."""
        program = self.program
        multipliers = np.zeros(len(self._lower))
        multipliers[self._bounded] = point.multipliers
        step_rows = program.lower.size
        return Candidate(
            point.v[: self.end_start].reshape(1, program.length, -1),
            point.v[None, self.end_start :],
            point.costates[: self.states.size].reshape(1, *self.states.shape),
            multipliers[:step_rows].reshape(1, *program.lower.shape),
            multipliers[None, step_rows:],
            point.cone_multipliers[None],
        )

    def point(self, candidate: Candidate) -> PrimalDual:
        """Return one plan as flat vectors."""
        costates = np.zeros(self.E.shape[0])
        costates[: self.states.size] = candidate.costates.ravel()
        multipliers = np.append(candidate.multipliers, candidate.end_multipliers)[self._bounded]
        v = np.append(candidate.deviations, candidate.end)
        return PrimalDual(v, costates, multipliers, candidate.cone_multipliers[0].copy())


def block_diagonal(blocks: Array, count: int) -> Any:
    """Return a sparse matrix with `count` blocks down its diagonal. A stack of one block is repeated."""
    _, height, width = blocks.shape
    row, column = np.nonzero(blocks.any(axis=0))
    entries = np.broadcast_to(blocks[:, row, column], (count, len(row)))
    steps = np.arange(count)[:, None]
    places = ((steps * height + row).ravel(), (steps * width + column).ravel())
    matrix = sparse.csr_array((entries.ravel(), places), (count * height, count * width))
    matrix.eliminate_zeros()
    return matrix


def scaled(matrix: Any, row_factors: Array, column_factors: Array) -> Any:
    """Return a matrix in compressed rows, with each row and each column multiplied by its factor."""
    factors = np.repeat(row_factors, np.diff(matrix.indptr))
    entries = matrix.data * factors * column_factors[matrix.indices]
    return sparse.csr_array((entries, matrix.indices, matrix.indptr), matrix.shape)
