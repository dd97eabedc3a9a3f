"""The solution of a `Program` without its limits, by the Riccati recursion.

Write each input as u[k] = K[k] x[k] + feedforward[k], with the Riccati gains K. The closed loop is then stable
where the plant is not, so simulating it loses no digits. With the gradients g[k] added to the cost of each step,
the cost to go is w[k] (x' S[k] x / 2 + p[k]' x), and

    s[k]            = p[k + 1] + S[k + 1] defect[k]
    p[k]            = [I, K[k]'] g[k] + discount (A[k] + B[k] K[k])' s[k]
    feedforward[k]  = -root[k] root[k]' (g_u[k] + discount B[k]' s[k])
    lambda[k]       = w[k] (S[k] x[k] + p[k])

Here root root' is the inverse of R + discount B' S B, and all signals are deviations. Both recursions are banded
triangular systems, so LAPACK runs each in one call.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import lapack

from .._numerics.linalg import Array
from .._problem.problem import Problem
from .._riccati.recursion import Sweep
from .program import Candidate, Program, each_step


class RiccatiFeedback:
    """The gains of one program. Raises `FiniteEscape` if its cost has no lower bound without the limits."""

    def __init__(self, program: Program) -> None:
        self.program = program
        n = program.n
        length = program.length
        F = program.F
        H = program.H
        blocks = (F[:, :, :n], F[:, :, n:], -H[:, :n, :n], -H[:, :n, n:], H[:, n:, n:])
        A, B, Phi, N, R = (X[0] if len(X) == 1 else X for X in blocks)
        problem = Problem(A, B, Phi, N, R, discount=program.discount, period=length)
        steps = Sweep(problem, -program.end.hessian, length).last(length)

        # Once the recursion has settled, its steps are one object, and need to be read only once.
        repeated = 0
        while repeated + 1 < length and steps[repeated + 1] is steps[0]:
            repeated += 1
        distinct = steps[repeated:]
        index = np.maximum(np.arange(length) - repeated, 0)

        self.singular = any(step.singular for step in distinct)  # whether some input is free, and has no root
        roots = np.zeros((len(distinct), program.m, program.m))
        for root, step in zip(roots, distinct, strict=True):
            root[:, : step.root.shape[1]] = step.root
        self.roots = roots[index]
        self.gains = np.array([step.gain for step in distinct])[index]
        hessians = -np.array([*(step.earlier for step in distinct), distinct[-1].later])
        self.hessians = hessians[np.append(index, len(distinct))]

        self._B = F[:, :, n:]
        closed = F[:, :, :n] + self._B @ self.gains
        self._forward = _band(closed)
        self._backward = self._forward if program.discount == 1 else _band(program.discount * closed)

    def simulate(self, x0: Array, feedforward: Array, defect: Array | float) -> tuple[Array, Array]:
        """Return the deviations [x[k]; u[k]] for as many steps as `feedforward` has, and the state after them."""
        steps = feedforward.shape[1]
        pushes = np.concatenate([x0[:, None], each_step(self._B[:steps], feedforward) + defect], axis=1)
        states = _solve_band(self._forward[:, : pushes[0].size], pushes, "N")
        inputs = each_step(self.gains[:steps], states[:, :-1]) + feedforward
        return np.concatenate([states[:, :-1], inputs], axis=2), states[:, -1]

    def linear_terms(self, gradients: Array, end_gradients: Array, defect: Array) -> tuple[Array, Array]:
        """Return p at steps 0 to T, and the feedforward, for these gradients g and these gradients at the end."""
        n = self.program.n
        drift_terms = each_step(self.hessians[1:], defect[None])
        sources = np.empty((len(end_gradients), self.program.length + 1, n))
        sources[:, :-1] = gradients[:, :, :n] + each_step(self.gains.mT, gradients[:, :, n:])
        sources[:, -1] = end_gradients
        sources[:, 1:] += drift_terms
        s = _solve_band(self._backward, sources, "T")

        input_gradients = gradients[:, :, n:] + self.program.discount * each_step(self._B.mT, s[:, 1:])
        feedforward = -each_step(self.roots, each_step(self.roots.mT, input_gradients))
        s[:, 1:] -= drift_terms
        return s, feedforward

    def costates(self, states: Array, p: Array) -> Array:
        return self.program.weights[:, None] * (each_step(self.hessians, states) + p)


def open_loop_costates(program: Program, gradients: Array, end_gradients: Array) -> Array:
    """Return lambda[k] = gradients[k] + A[k]' lambda[k + 1], from lambda[T] = end_gradients."""
    n = program.n
    A = np.broadcast_to(program.F[:, :, :n], (program.length, n, n))
    sources = np.concatenate([gradients, end_gradients[:, None]], axis=1)
    return _solve_band(_band(A), sources, "T")


def with_open_loop_costates(program: Program, certificate: Candidate) -> Candidate:
    """Return a certificate of infeasibility with the costates that its multipliers imply, as there is no cost."""
    end = program.end
    n = program.n
    gradients = each_step(program.G[:, :, :n].mT, certificate.multipliers)
    end_gradients = (certificate.end_multipliers * end.on_state_alone) @ end.rows[:, :n]
    if end.cones:
        balls = [cone.matrix[:, :n] * (not cone.matrix[0].any()) for cone in end.cones]
        end_gradients = end_gradients - certificate.cone_multipliers @ np.vstack(balls)
    return replace(certificate, costates=open_loop_costates(program, gradients, end_gradients))


def _band(transitions: Array) -> Array:
    """Return the matrix of the equations x[k + 1] - transitions[k] x[k] = push[k], in LAPACK's lower band storage."""
    length, n, _ = transitions.shape
    band = np.zeros((length + 1, n, 2 * n))
    row, column = np.indices((n, n))
    band[:-1, column, n + row - column] = -transitions
    return band.reshape(-1, 2 * n).T


def _solve_band(band: Array, right: Array, transposed: str) -> Array:
    """Solve with a matrix of `_band` ("N") or with its transpose ("T"), for each plan of `right`."""
    columns = right.reshape(len(right), -1).T
    solution, _ = lapack.dtbtrs(band, columns, uplo="L", trans=transposed, diag="U")
    return solution.T.reshape(right.shape)
