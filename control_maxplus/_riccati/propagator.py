"""The propagator (F, G, H): one step, the product of two stretches of time, and powers.

For any terminal payoff Psi, a stretch with the shift P0 has the value

    W(x) = x'(P0 + H)x / 2 + decay^2 sup_v { Psi(y) - y'P0 y / 2 - |v|^2 / 2 },   y = F x + L v,   L L' = G,

where decay^2 is the discount over the stretch. The product is Zhang and Dower's max-plus product of
kernels, in the coordinates of the structure-preserving doubling algorithm (Chu, Fan, Lin and Wang, 2004).
Without a discount, and with X = inv(I - G1 H2), stretch 1 followed by stretch 2 has

    F = F2 X F1,        G = G2 + F2 X G1 F2',        H = H1 + F1' H2 X F1.

Its value is finite only while the pivot I - L1' H2 L1 is positive definite. Every product factors that pivot,
and so tests for finite escape. `limit.py` has a faster form, with G whole, for problems that cannot escape.

All of it works on stacks of stretches too, and in either arithmetic.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, TypeVar

import numpy as np

from .._numerics.errors import FiniteEscape
from .._numerics.linalg import TINY, Array, chunks, diagonals, identity, inverse_root, narrow, symmetric
from .._numerics.precise import like, rounded, unit_roundoff
from .._problem.problem import Problem

T = TypeVar("T")

# 2^56 steps take any pole that floating point can tell from 1 to zero.
MAX_DOUBLINGS = 60
_STACK = 2**18  # numbers in one stack of steps: more would fall out of the cache
_RUNAWAY = 1e100  # a transition this large is one doubling or two from overflow
_EIGENVALUE_NOISE = 1e-13  # relative: what a symmetric eigensolver can get wrong
# A heuristic. An escape is certain only beyond this many round-offs times the squared growth, which is at least a
# hundred times the part of `second_run.prior_error` that is due to growth. If it is too small, round-off is
# reported as an unbounded problem. If it is too large, true escapes are tried again in vain.
_ESCAPE_MARGIN = 1e3
_MAX_SQUARABLE = 1e150  # the square of a number much larger overflows


@dataclass(slots=True, eq=False)
class Propagator:
    """A stretch of time. G is kept as its factor L, which resolves twice as many digits of its rank."""

    F: Array
    L: Array
    H: Array
    shift: Array | None  # P0; None for zero
    decay: Any = 1
    # Cheap signs that round-off has been magnified. `peak` is the most that F or an inverted pivot has
    # grown; `growth` also counts cancellation.
    peak: float = 1.0
    growth: float = 1.0
    error: float = 0.0  # relative; set by the `Flow` that hands the stretch out

    @property
    def P(self) -> Array:
        """The Hessian of the value where the payoff is the shift's own quadratic."""
        return self.H if self.shift is None else self.shift + self.H

    def __getitem__(self, which: Any) -> "Propagator":
        return Propagator(
            self.F[which], self.L[which], self.H[which], self.shift, self.decay, self.peak, self.growth
        )


def identity_propagator(problem: Problem, shift: Array | None) -> Propagator:
    """No time at all."""
    n, A = problem.order, problem.A
    return Propagator(like(identity(n), A), like(np.zeros((n, 0)), A), like(np.zeros((n, n)), A), shift)


def pivot_root(Z: Array, size: Array, growth: float = 1.0) -> tuple[Array, float]:
    """Y with Y Y' = inv(Z), and how much that magnifies errors of the given sizes in Z's diagonal.

    Past a finite escape the formulas still give finite numbers, so this is the guard of every product.
    """
    root = inverse_root(Z)
    if root is None:
        raise escape(Z, size, growth)
    return root, pivot_growth(root, size)


def pivot_growth(root: Array, size: Array) -> float:
    if root.size == 1:  # one input, where NumPy's overhead would be a tenth of a design
        return float(root.item() * root.item() * size.item())
    return float((diagonals(root) ** 2 * size).max(initial=1))


def escape(Z: Array, size: Array, growth: float = 1.0) -> FiniteEscape:
    """Return the error for a pivot Z, (..., m, m), that is not positive definite.

    `size`, (..., m), is that of the terms in each diagonal entry. The escape is marked as certain if, at that
    scale, Z has a negative eigenvalue that round-off magnified by `growth` cannot explain.
    """
    scale = np.sqrt(np.where(size > 0, size, like(1.0, Z)))
    scaled = rounded(Z / scale[..., None] / scale[..., None, :])
    if not np.isfinite(scaled).all():
        return FiniteEscape()
    pivot_noise = _ESCAPE_MARGIN * unit_roundoff(Z) * min(growth, _MAX_SQUARABLE) ** 2
    solver_noise = _EIGENVALUE_NOISE * np.abs(scaled).max(initial=0.0)
    least = np.linalg.eigvalsh(scaled).min(initial=0.0)
    return FiniteEscape(certain=bool(least < -max(pivot_noise, solver_noise)))


def transition_growth(F: Array) -> float:
    """The square of F's size, in a form that no change of units alters."""
    size = float(np.abs(F * F.mT).max())
    return size if size == size else math.inf


def one_step(problem: Problem, shift: Array | None = None, root: Array | None = None) -> Propagator:
    """Return the propagator of one step at this shift, or a stack of them if the data are stacks.

    The step earns x'Hx / 2 + u'Cx - u'Zu / 2. Completing the square in u removes the cross term C.
    `root` replaces the inverse root of Z, for a caller that knows Z to be singular.
    """
    A = problem.A
    B = problem.B
    Z = problem.R
    C = problem.N.mT
    H = problem.Phi
    beta = problem.discount
    size = np.abs(diagonals(Z))
    if shift is not None:
        P = beta * shift
        BP = B.mT @ P
        Z = Z - BP @ B
        C = C + BP @ A
        H = H + symmetric(A.mT @ P @ A) - shift
        size = size + (np.abs(B) * (np.abs(P) @ np.abs(B))).sum(axis=-2)
    root, growth = pivot_root(Z, size) if root is None else (root, 1.0)
    L = B @ root
    if np.count_nonzero(C):
        C = root.mT @ C
        A = A + L @ C
        H = H + C.mT @ C
    if beta == 1:
        return Propagator(A, narrow(L), H, shift, 1, growth, growth)
    decay = np.sqrt(beta)
    return Propagator(A, narrow(decay * L), H, shift, decay, growth, growth)


def apply_terminal(stretch: Propagator, T: Array) -> Propagator:
    """Follow a stretch with the payoff y'Ty / 2, counted on top of the shift.

    T is (n, n). With X = inv(I - G T), the result has the closed loop X F, a factor of X G, and the Hessian
    H + decay^2 F' T X F. Raises `FiniteEscape` unless I - L'TL is positive definite.
    """
    F = stretch.F
    L = stretch.L
    TL = T @ L
    pull = L.mT @ TL
    size = np.abs(diagonals(pull)) + 1
    root, magnified = pivot_root(like(identity(L.shape[-1]), L) - pull, size, stretch.growth)
    L = L @ root
    closed = F + L @ (root.mT @ (TL.mT @ F))
    if stretch.decay == 1:
        H = stretch.H + symmetric(F.mT @ (T @ closed))
    else:
        H = stretch.H + symmetric((stretch.decay * F).mT @ (T @ (stretch.decay * closed)))
    peak = max(stretch.peak, magnified)
    growth = max(stretch.growth, peak, float(size.max(initial=1)))
    return Propagator(closed, L, H, stretch.shift, stretch.decay, peak, growth)


def product(first: Propagator, second: Propagator, closed: Propagator | None = None) -> Propagator:
    """Return one stretch followed by another of the same shift, by the module's equations.

    `closed` is ``apply_terminal(first, second.H)``, for a caller that has it already.
    """
    joined = apply_terminal(first, second.H) if closed is None else replace(closed)
    carried = second.F @ joined.L
    joined.L = narrow(
        np.concatenate([second.L, carried if second.decay == 1 else second.decay * carried], axis=-1)
    )
    joined.F = second.F @ joined.F
    joined.decay = first.decay * second.decay
    discounted_F = joined.F if joined.decay == 1 else joined.decay * joined.F
    joined.peak = max(joined.peak, second.peak, transition_growth(discounted_F))
    joined.growth = max(joined.growth, second.growth, joined.peak)
    if joined.decay != 1 and np.abs(joined.F).max() > _RUNAWAY and _vanishes(joined.decay * joined.F):
        # The discount hides the huge entries from the value and the inputs, so they are dropped before they
        # overflow. The other entries are kept, since they still decide whether a target is met.
        joined.F = joined.F * (np.abs(joined.F) < _RUNAWAY)
    return joined


def _vanishes(F: Array) -> bool:
    """Whether F is zero in any plausible units."""
    return bool(np.abs(F).max() < max(unit_roundoff(F) ** 4, TINY))


def repeat(item: T, count: int, combine: Callable[[T, T], T], final: Callable[[T], bool]) -> T:
    """`count` >= 1 copies of an item combined, in at most 2 log2(count) products.

    A result that is `final` is squared once more, which checks it against itself, and then returned.
    """
    result = item
    for bit in bin(count)[3:]:
        done = final(result)
        result = combine(result, result)
        if done:
            break
        if bit == "1":
            result = combine(item, result)
    return result


def chain(problem: Problem, start: int, count: int, shift: Array | None) -> Propagator:
    """Steps that differ. Neighbours are multiplied in pairs, a whole round in one stacked product."""
    parts = []
    for block in chunks(count, max(2, _STACK // problem.order**2)):
        steps = start % problem.period + np.arange(block.start, block.stop)
        stack, odd = one_step(problem.at(steps), shift), []
        stack.F, stack.L, stack.H = (
            np.broadcast_to(X, (len(steps), *X.shape[-2:])) for X in (stack.F, stack.L, stack.H)
        )
        while len(stack.F) > 1:
            if len(stack.F) % 2:
                odd.append(stack[-1])
            stack = product(stack[:-1:2], stack[1::2])
        parts += [stack[0], *reversed(odd)]
    return reduce(product, parts)


def propagate(
    problem: Problem, start: int, steps: float, shift: Array | None, limit: float = 1e200
) -> Propagator | None:
    """Return the stretch of `steps` steps from step `start`, where `steps` may be inf.

    One period is combined first and then doubled, until F vanishes or the horizon is reached. Returns None if
    the growth passes `limit`, or if F never vanishes on the infinite horizon. Raises `FiniteEscape` if the
    value is infinite at this shift.
    """
    if steps == 0:
        return identity_propagator(problem, shift)
    forever = steps == math.inf
    period = problem.period if problem.varies else 1
    count, rest = (2**MAX_DOUBLINGS, 0) if forever else divmod(int(steps), period)
    final = lambda s: not s.growth <= limit or _vanishes(s.decay * s.F if forever else s.F)
    with np.errstate(all="ignore"):
        parts = []
        if count:
            cycle = chain(problem, start, period, shift) if problem.varies else one_step(problem, shift)
            parts.append(repeat(cycle, count, product, final))
        if rest:
            parts.append(chain(problem, start, rest, shift))
        stretch = reduce(product, parts)
        if not (stretch.growth <= limit and math.isfinite(np.abs(stretch.H).sum() + np.abs(stretch.L).sum())):
            return None
        if final(stretch):
            # The doublings that were skipped would have changed nothing but the discount.
            decay = 1 if problem.discount == 1 else 0 if forever else np.sqrt(problem.discount) ** steps
            return replace(stretch, F=0 * stretch.F, decay=decay)
    return None if forever else stretch
