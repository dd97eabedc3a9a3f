"""The paper's kernels Q and Theta, its operators Gamma and its product, in the three spaces."""

import math
from dataclasses import replace

import numpy as np

from .._numerics.errors import ArgumentError, ConvergenceError, FiniteEscape, UnboundedError
from .._numerics.linalg import (
    EPS,
    PIVOT_NOISE,
    Array,
    Factor,
    cholesky,
    identity,
    inverse_root,
    solve,
    symmetric,
)
from .._problem.problem import Problem
from .._riccati.modes import uncontrollable_modes
from .._riccati.propagator import MAX_DOUBLINGS, Propagator, apply_terminal, one_step, repeat
from .._riccati.stabilising import stabilising

_NEAR_ESCAPE = 1e5  # growth of L, when a shift is taken off, that leaves G with under six digits


def blocks(X: Array) -> tuple[Array, Array, Array]:
    n = len(X) // 2
    return X[:n, :n], X[:n, n:], X[n:, n:]


def assemble(X11: Array, X12: Array, X22: Array) -> Array:
    return symmetric(np.block([[X11, X12], [X12.T, X22]])) + 0.0


def kernel(stretch: Propagator, space: int, M: Array | None) -> Array | None:
    """Q, from a propagator at any shift. None in space 3 while G is singular. May raise `FiniteEscape`."""
    n = len(stretch.F)
    shift = np.zeros((n, n)) if stretch.shift is None else stretch.shift
    if space == 3:
        factor = Factor(stretch.L)
        if factor.rank < n:
            return None
        inverse = factor.solve(identity(n))
        moves = inverse @ stretch.F
        return assemble(stretch.P - moves.T @ moves, moves.T @ inverse, -inverse.T @ inverse - shift)
    T = -shift if M is None else -M - shift
    ended = apply_terminal(stretch, T)
    F, L, H = ended.F, ended.L, ended.H
    if stretch.shift is not None and np.abs(L).max(initial=0.0) > _NEAR_ESCAPE * np.abs(stretch.L).max(
        initial=0.0
    ):
        raise FiniteEscape  # a finite G this much larger than the shifted one is round-off
    if M is None:
        return assemble(shift + H, F.T, L @ L.T)
    # M G M - M, in a form that does not cancel for a large M.
    G = stretch.L @ stretch.L.T
    return assemble(shift + H, F.T @ M, -M @ solve(identity(n) - G @ T, identity(n) + G @ shift))


def gamma_transform(X: Array, space: int, M: Array | None) -> Array | None:
    """The paper's Gamma, which is its own inverse. None if the block that it inverts is not positive definite."""
    if space == 3:
        return 0.0 - X
    X11, X12, X22 = blocks(X)
    pivot = X11 if M is None else X11 + M
    root = inverse_root(pivot)
    size = np.abs(X11.diagonal()) + (0 if M is None else M.diagonal())
    if root is None or (root.diagonal() ** 2 * size).max() * PIVOT_NOISE * EPS > 10:
        return None
    left, right = root if M is None else M @ root, root.T @ X12
    # M inv(X11 + M) M - M, again without the cancellation.
    corner = left @ left.T if M is None else -left @ (root.T @ X11)
    return assemble(corner, -left @ right, right.T @ right - X22)


def star(first: Array, second: Array) -> Array:
    """The paper's product of two Thetas."""
    (A11, A12, A22), (B11, B12, B22) = blocks(first), blocks(second)
    root = inverse_root(A22 + B11)
    if root is None:
        raise FiniteEscape
    left, right = A12 @ root, B12.T @ root
    return assemble(A11 - left @ left.T, -left @ right.T, B22 - right @ right.T)


def star_power(Theta: Array, count: float) -> Array:
    """Theta multiplied by itself, by doubling; `count` may be infinite."""
    steps = 2**MAX_DOUBLINGS if count == math.inf else int(count)
    return repeat(Theta, steps, star, lambda X: bool(np.abs(blocks(X)[1]).max() < EPS**4))


def first_full_rank(problem: Problem) -> int:
    """The fewest steps in which the inputs reach every state."""
    modes = uncontrollable_modes(problem)
    if modes.size:
        raise ArgumentError(
            f"Q and Theta do not exist in space 3: (A, B) is uncontrollable, in {len(modes)} of its modes. "
            "Use space=1 or space=2; regulator() works in every space"
        )
    block = reached = problem.B
    for steps in range(1, problem.n + 1):
        if Factor(reached).rank == problem.n:
            return steps
        block = problem.A @ block
        reached = np.hstack([reached, block])
    raise ArgumentError(
        "Q and Theta do not exist in space 3: (A, B) is so nearly uncontrollable that G is singular in "
        "floating point. Use space=1 or space=2; regulator() works in every space"
    )


def is_admissible(problem: Problem, M: Array) -> bool:
    """P_k + M > 0 for every k, from P_0 = -M. The sequence is monotone, so one step decides."""
    try:
        return cholesky(one_step(problem, -M).H) is not None
    except FiniteEscape:
        return False


def admissible(problem: Problem) -> Array:
    """An admissible M, large beside Phi so that the space holds many payoffs.

    If -M solves the Riccati equation with Phi - D in place of Phi, then P_1 + M = D > 0.
    """
    weights = problem.weights
    size = 10 + float(np.abs(problem.Phi / np.sqrt(np.outer(weights, weights))).sum(axis=0).max())
    try:
        candidates = [-stabilising(replace(problem, Phi=problem.Phi - np.diag(size * weights))).P]
    except (ConvergenceError, UnboundedError):
        candidates = []
    candidates += [np.diag(weights / 10.0**power) for power in range(13)]
    for M in candidates:
        if cholesky(M) is not None and is_admissible(problem, M):
            return M
    raise ArgumentError("no admissible M was found for this plant; use space=1 or space=3")
