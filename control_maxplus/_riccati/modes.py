"""Which modes the inputs reach and the weights see."""

from dataclasses import replace

import numpy as np
from scipy.linalg import schur

from .._numerics.linalg import (
    EPS,
    PIVOT_NOISE,
    RANK_TOLERANCE,
    TINY,
    Array,
    eigenvalues,
    padded,
    positive,
    row_norms,
)
from .._problem.problem import Problem

ON_THE_CIRCLE = 1e-12  # the error of a well-conditioned eigenvalue, with a margin


def _controllable(A: Array, B: Array, tolerance: float) -> Array:
    """An orthonormal basis of the span of B, AB, ..., by Van Dooren's staircase method."""
    n, size = len(A), max(float(np.abs(A).max()), TINY)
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
    rest = _complement(_controllable(A, root * problem.B, 10 * RANK_TOLERANCE))
    return eigenvalues(rest.T @ A @ rest)


def _observable(problem: Problem) -> tuple[Array, Array, Array, Array]:
    """A and its units as from `_balanced`, and orthonormal bases of what is seen and of the rest."""
    A, root = _balanced(problem)
    columns = [problem.N / root, problem.Phi / root / root.T]
    seen = _controllable(A.T, np.hstack(columns), PIVOT_NOISE * problem.n * EPS)
    return A, root, seen, _complement(seen)


def unobservable_modes(problem: Problem) -> Array:
    """The eigenvalues of A that the running weights do not see."""
    A, _, _, rest = _observable(problem)
    return eigenvalues(rest.T @ A @ rest)


def unobservable_growth(problem: Problem, radius: float = 1.0) -> tuple[Array, Problem]:
    """The modes beyond `radius` that the running weights do not see, and the problem without their motion.

    Such a mode cannot change the running payoff, but it overflows F and G and it feeds on round-off.
    """
    A, root, _, rest = _observable(problem.without_drift())
    if rest.size:
        _, order, count = schur(rest.T @ A @ rest, sort=lambda re, im: re * re + im * im > radius**2)
        rest = rest @ order[:, :count]
    rest = rest * (np.abs(rest) > RANK_TOLERANCE / 10)
    directions = rest / root
    if not rest.size or not _is_unobservable(problem.without_drift(), directions, rest.T @ A @ rest):
        return rest[:, :0], problem
    return directions, replace(
        problem, A=problem.A - problem.A @ padded(directions @ (root * rest).T, problem.order)
    )


def _is_unobservable(problem: Problem, directions: Array, motion: Array) -> bool:
    """Entry by entry, since the staircase judges by norms, and so can lose a mode that is only faintly seen."""
    size = np.abs(directions)
    residuals = [(M @ directions, np.abs(M) @ size) for M in (problem.Phi, problem.N.T)]
    residuals.append(
        (problem.A @ directions - directions @ motion, np.abs(problem.A) @ size + size @ np.abs(motion))
    )
    return all(
        (np.abs(left) <= 100 * RANK_TOLERANCE * terms.max(axis=1, keepdims=True)).all()
        for left, terms in residuals
    )


def worst(modes: Array) -> str | None:
    """The mode furthest out, written for a message, if it is not stable."""
    if not modes.size or np.abs(modes).max() < 1 - ON_THE_CIRCLE:
        return None
    mode = modes[np.abs(modes).argmax()]
    return f"{mode.real:.6g}" if abs(mode.imag) < EPS**0.5 else f"{mode.real:.6g} ± {abs(mode.imag):.6g}j"
