"""Which modes the inputs reach and the weights see."""

from dataclasses import replace

import numpy as np
from scipy.linalg import schur

from .._numerics.linalg import EPS, Array, eigenvalues, positive, row_norms, spectral_radius
from .._problem.problem import Problem


def _controllable(A: Array, B: Array, tolerance: float) -> Array:
    """An orthonormal basis of the span of B, AB, ..., by the staircase method."""
    n, size = len(A), max(float(np.abs(A).max()), 1e-300)
    basis, block = np.zeros((n, 0)), B / positive(row_norms(B.T))
    while block.size and basis.shape[1] < n:
        for _ in range(2):
            block = block - basis @ (basis.T @ block)
        U, sigma, _ = np.linalg.svd(block, full_matrices=False)
        new = U[:, sigma > tolerance]
        basis, block = np.hstack([basis, new]), A @ new / size
    return basis[:, :n]


def _complement(basis: Array) -> Array:
    return np.linalg.qr(basis, mode="complete").Q[:, basis.shape[1] :]


def _balanced(problem: Problem) -> tuple[Array, Array]:
    """A in units that give each state a weight of one, and those units."""
    root = np.sqrt(problem.weights)[:, None]
    return root * problem.A / root.T, root


def uncontrollable_modes(problem: Problem) -> Array:
    """The eigenvalues of A that no input moves."""
    A, root = _balanced(problem)
    rest = _complement(_controllable(A, root * problem.B, 1e-11))
    return eigenvalues(rest.T @ A @ rest)


def _observable(problem: Problem, *terminal: Array) -> tuple[Array, Array, Array, Array]:
    """A and its units as from `_balanced`, and orthonormal bases of what is seen and of the rest."""
    A, root = _balanced(problem)
    columns = [problem.N / root]
    for weight in (problem.Phi, *terminal):
        columns.append(weight / root / root.T)
    seen = _controllable(A.T, np.hstack(columns), 500 * problem.n * EPS)
    return A, root, seen, _complement(seen)


def unobservable_modes(problem: Problem) -> Array:
    """The eigenvalues of A that the running weights do not see."""
    A, _, _, rest = _observable(problem)
    return eigenvalues(rest.T @ A @ rest)


def unobservable_growth(problem: Problem) -> tuple[Array, Problem]:
    """The growing modes that the running weights do not see, and the problem with their motion removed."""
    A, root, _, rest = _observable(problem)
    if rest.size:
        _, order, count = schur(rest.T @ A @ rest, sort="ouc")
        rest = rest @ order[:, :count]
    directions = rest / root
    return directions, replace(problem, A=problem.A - problem.A @ directions @ (root * rest).T)


def observable_part(problem: Problem, terminal: Array) -> tuple[Problem, Array, Array] | None:
    """The problem and its terminal Hessian in the coordinates z = T x that any weight sees, and T.

    None if every growing mode is seen. An unseen one cannot change the value, but it overflows F
    and G and it feeds on round-off.
    """
    A, root, seen, rest = _observable(problem, terminal)
    if spectral_radius(rest.T @ A @ rest) < 1 - 1e-6:
        return None
    T, back = (root * seen).T, seen / root
    part = Problem(
        T @ problem.A @ back,
        T @ problem.B,
        back.T @ problem.Phi @ back,
        back.T @ problem.N,
        problem.R,
        problem.convention,
    )
    return part, back.T @ terminal @ back, T


def worst(modes: Array) -> str | None:
    """The mode furthest out, written for a message, if it is not stable."""
    if not modes.size or np.abs(modes).max() < 1 - 1e-12:
        return None
    mode = modes[np.abs(modes).argmax()]
    return f"{mode.real:.6g}" if abs(mode.imag) < 1e-7 else f"{mode.real:.6g} ± {abs(mode.imag):.6g}j"
