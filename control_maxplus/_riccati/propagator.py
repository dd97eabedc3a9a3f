"""The propagator (F, G, H): one step, the product of two stretches of time, and powers.

For any terminal payoff Psi, a stretch with shift P0 has the value

    W(x) = x'(P0 + H)x / 2 + sup_v { Psi(y) - y'P0 y / 2 - |v|^2 / 2 },   y = F x + L v,   L L' = G.

The product is Zhang and Dower's max-plus product of kernels, in the coordinates of the
structure-preserving doubling algorithm.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from .._numerics.errors import FiniteEscape
from .._numerics.linalg import (
    Array,
    identity,
    inverse,
    inverse_root,
    is_semidefinite,
    narrow,
    spectral_radius,
    symmetric,
)
from .._problem.problem import Problem

T = TypeVar("T")

# 2^56 steps take any pole that floating point can tell from 1 to zero.
MAX_DOUBLINGS = 60
_DONE = 1e-8  # of `_remainder`


@dataclass(slots=True, eq=False)
class Propagator:
    """A stretch of time. G is kept as its factor L, which resolves twice as many digits of its rank."""

    F: Array
    L: Array
    H: Array
    shift: Array | None  # P0; None for zero
    growth: float = 1.0  # by about how much the products so far have magnified round-off

    @property
    def P(self) -> Array:
        """The Hessian of the value where the payoff is the shift's own quadratic."""
        return self.H if self.shift is None else self.shift + self.H

    @property
    def converged(self) -> bool:
        """Whether F has vanished, in any plausible units, so that a longer stretch is the same."""
        return bool(np.abs(self.F).max() < 1e-60)


def identity_propagator(n: int, shift: Array | None) -> Propagator:
    """No time at all."""
    return Propagator(identity(n), np.zeros((n, 0)), np.zeros((n, n)), shift)


def one_step(problem: Problem, shift: Array | None = None) -> Propagator:
    A, B, Z, C, H = problem.A, problem.B, problem.R, problem.N.T, problem.Phi
    if shift is not None:
        BP = B.T @ shift
        Z, C, H = Z - BP @ B, C + BP @ A, H + symmetric(A.T @ shift @ A) - shift
    root = inverse_root(Z)
    if root is None:
        raise FiniteEscape
    L = B @ root
    if np.count_nonzero(C):
        C = root.T @ C
        A, H = A + L @ C, H + C.T @ C
    return Propagator(A, narrow(L), H, shift)


def apply_terminal(stretch: Propagator, T: Array) -> tuple[Array, Array, Array, float]:
    """Follow a stretch with the payoff y'Ty / 2, counted on top of the shift.

    Returns the new F, L and H, and how stiff T is against G. Past a finite escape the formulas
    still give finite numbers, so the Cholesky factorisation here is the guard of every product.
    """
    TL = T @ stretch.L
    pull = stretch.L.T @ TL
    root = inverse_root(identity(len(pull)) - pull)
    if root is None:
        raise FiniteEscape
    L = stretch.L @ root
    F = stretch.F + L @ (root.T @ (TL.T @ stretch.F))
    H = stretch.H + symmetric(stretch.F.T @ (T @ F))
    return F, L, H, float(np.abs(pull.diagonal()).max(initial=0.0))


def product(first: Propagator, second: Propagator) -> Propagator:
    """One stretch followed by another of the same shift."""
    joined = _join(first, second)
    joined.growth = max(joined.growth, _spectral_growth(joined.F))
    return joined


def _join(first: Propagator, second: Propagator) -> Propagator:
    """`product`, without the eigenvalues that it may take to measure the growth of F."""
    F, L, H, stiffness = apply_terminal(first, second.H)
    L = narrow(np.concatenate([second.L, second.F @ L], axis=1))
    return Propagator(second.F @ F, L, H, first.shift, max(first.growth, second.growth, stiffness))


def _spectral_growth(F: Array) -> float:
    """The square of F's spectral radius, where F is large enough for that to matter."""
    largest = float(np.abs(F).max())
    if not largest < 1e100:
        return math.inf
    return spectral_radius(F) ** 2 if largest > 30 else 1.0


def doublings(stretch: Propagator) -> Iterator[Propagator]:
    """The stretch, then twice, four times ... as long, until it converged or overflows."""
    while True:
        yield stretch
        if stretch.converged or not stretch.growth < math.inf:
            return
        stretch = product(stretch, stretch)


def repeat(item: T, count: int, combine: Callable[[T, T], T], final: Callable[[T], bool]) -> T:
    """`count` >= 1 copies of an item combined, in at most 2 log2(count) products."""
    result = item
    for bit in bin(count)[3:]:
        if final(result):
            break
        result = combine(result, result)
        if bit == "1":
            result = combine(item, result)
    return result


def propagate(
    problem: Problem, horizon: float, shift: Array | None, limit: float = 1e200
) -> Propagator | None:
    """The stretch of a whole horizon; None if its growth passes the limit or it never converges."""
    if horizon == 0:
        return identity_propagator(problem.n, shift)
    steps = 2**MAX_DOUBLINGS if horizon == math.inf else int(horizon)
    with np.errstate(all="ignore"):
        stretch = repeat(
            one_step(problem, shift), steps, product, lambda s: s.converged or not s.growth <= limit
        )
    if not (stretch.growth <= limit and np.isfinite(stretch.H).all() and np.isfinite(stretch.L).all()):
        return None
    if stretch.converged:
        stretch.F = np.zeros_like(stretch.F)
    elif horizon == math.inf:
        return None
    return stretch


def limit_hessian(step: Propagator, floor: Array | float = 0.0) -> Array | None:
    """P0 + H on the infinite horizon, or None if doubling does not settle.

    This is the fast path of dlqr's problem, and stops as soon as H is done. `floor` is the least
    size of a diagonal entry that the caller cares about.
    """
    stretch, size = step, floor if step.shift is None else np.abs(step.shift.diagonal()) + floor
    concave, n = is_semidefinite(-step.H), len(step.F)
    # While G has low rank its factor is the cheaper form. It is also the only one that checks escape.
    for _ in range(MAX_DOUBLINGS):
        if concave and (n < 32 or 2 * stretch.L.shape[1] > n):
            H = _concave_limit(stretch.F, stretch.L @ stretch.L.T, stretch.H, size)
            return H if H is None or step.shift is None else step.shift + H
        if _remainder(stretch.F, stretch.H, size) < _DONE:
            return stretch.P
        stretch = _join(stretch, stretch)
    return None


def _concave_limit(F: Array, G: Array, H: Array, size: Array | float) -> Array | None:
    """Doubling with G whole. H <= 0 throughout, so nothing can escape."""
    eye = identity(len(F))
    for _ in range(MAX_DOUBLINGS):
        # In few states the full test costs half a doubling, and one entry of F is enough to fail it.
        remainder = 1.0 if 1e-4 < abs(F.item(0)) < 1e100 else _remainder(F, H, size)
        if remainder < _DONE:
            return symmetric(H)
        if not remainder < math.inf:
            return None
        X = inverse(eye - G.dot(H))
        XF = X.dot(F)
        H = H + F.T.dot(H.dot(XF))
        if remainder < _DONE**0.5:  # the last doubling needs neither F nor G
            return symmetric(H)
        F, G = F.dot(XF), G + F.dot(X.dot(G)).dot(F.T)
    return None


def _remainder(F: Array, H: Array, size: Array | float) -> float:
    """The norm of F where H has a unit diagonal. What H has yet to gain is about its square."""
    root = np.sqrt(np.abs(H.diagonal()) + size)
    return float((root.dot(np.abs(F)) / (root + 1e-300)).max())
