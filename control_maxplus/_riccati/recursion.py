"""The Riccati recursion, one step at a time: the gains, which a propagator does not hold.

With P the Hessian of the value after a step, times the discount, the Hessian before the step is

    Phi + A'PA + C' inv(Z) C,      Z = R - B'PB,      C = N' + B'PA,

and the gain is inv(Z) C. A `Step` holds `root`, with root root' = inv(Z), and `coupling` = root' C. If the pivot Z
is singular, its pseudo-inverse is used. If Z is indefinite, the value is infinite, and `FiniteEscape` is raised.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._numerics.errors import ArgumentError, FiniteEscape
from .._numerics.linalg import (
    PIVOT_NOISE,
    Array,
    entry_sizes,
    inverse_root,
    pseudo_root,
    semidefinite_root,
    symmetric,
)
from .._numerics.precise import is_precise, rounded, unit_roundoff
from .._problem.arguments import MAX_NUMBERS
from .._problem.problem import Problem
from . import square_root
from .propagator import escape, pivot_growth

# Where the next Hessian outweighs R by more than this, the dense step cancels as many digits.
STIFF = 1e4
# Of a state's own weight. An entry of P that cancels to zero has no digits, so its error is measured against this.
_NEGLIGIBLE = 1e-20
_MOVING = 1e-12  # relative: an entry that still changes by more has not reached a fixed point


@dataclass(eq=False)
class Step:
    """Before a payoff y'Py / 2 + p'y, the best input is ``gain @ x + discount * root @ root.T @ B.T @ p``.

    Any other input costs |v|^2 / 2 more, where it differs by ``root @ v``.
    """

    data: Problem  # of this step
    root: Array
    coupling: Array
    later: Array  # P
    earlier: Array  # the same, one step before
    growth: float = 1.0  # how much the pivot magnifies round-off

    @cached_property
    def gain(self) -> Array:
        return self.root.dot(self.coupling)

    @cached_property
    def closed(self) -> Array:
        return self.data.A + self.data.B.dot(self.gain)

    @property
    def singular(self) -> bool:
        """Whether some input neither costs nor earns anything, and is left at zero."""
        return self.root.shape[1] < len(self.root)


def step(data: Problem, P: Array) -> Step:
    """Return one step of the recursion, before the Hessian P, (order, order).

    A pivot within `PIVOT_NOISE` round-offs of its own terms is treated as singular.
    """
    A = data.A
    B = data.B
    later = P
    if data.discount != 1:
        P = data.discount * P
    PA = P.dot(A)
    Z = data.R - B.T.dot(P).dot(B)
    C = data.N.T + B.T.dot(PA)
    reach = np.sqrt(np.abs(P.diagonal())).dot(np.abs(B))
    size = np.abs(data.R.diagonal()) + reach * reach
    root = inverse_root(Z)
    growth = np.inf if root is None else pivot_growth(root, size)
    if root is None or not growth * PIVOT_NOISE * unit_roundoff(P) < 1:
        root, growth = _singular_root(data, P, Z, C, size)
    C = root.T.dot(C)
    earlier = symmetric(data.Phi + A.T.dot(PA) + C.T.dot(C))
    if is_precise(P) and inverse_root(data.R) is None:
        _drop_cancelled(data, P, earlier, growth)
    return Step(data, root, C, later, earlier, growth)


def least_sizes(problem: Problem) -> Array:
    """For each state, the root of the size below which its entry of P does not matter."""
    return problem.running_size + _negligible(problem) if is_precise(problem.A) else problem.running_size


def _negligible(problem: Problem) -> Array:
    weights = np.concatenate([problem.weights[: problem.n], np.ones(problem.order - problem.n)])
    return np.sqrt(_NEGLIGIBLE * weights)


def _drop_cancelled(data: Problem, P: Array, earlier: Array, growth: float) -> None:
    """A free input can cancel a cost exactly. The next pivot would divide by the round-off that is left."""
    noise = (PIVOT_NOISE * unit_roundoff(P) * growth) ** 0.5 * entry_sizes(P).dot(np.abs(rounded(data.A)))
    lost = np.abs(rounded(earlier)) <= np.outer(noise, noise)
    if lost.any():
        small = noise <= _negligible(data)
        earlier[lost & np.outer(small, small)] *= 0


def _singular_root(data: Problem, P: Array, Z: Array, C: Array, size: Array) -> tuple[Array, float]:
    """A root of the pseudo-inverse of Z, provided that the free inputs earn nothing."""
    if not np.abs(P).max() < np.inf:
        raise FiniteEscape
    root, rest = pseudo_root(Z, size)
    noise, unit = PIVOT_NOISE * unit_roundoff(P), np.sqrt(size)
    if (np.abs(rest).astype(float) > 10 * noise * np.outer(unit, unit).astype(float)).any():
        raise escape(Z, size)
    earned = np.abs(C - Z @ root @ (root.T @ C)).astype(float)
    terms = (np.abs(data.N.T) + np.abs(data.B.T) @ np.abs(P) @ np.abs(data.A)).astype(float)
    if (earned > noise**0.5 * (terms + np.abs(Z @ root @ root.T).astype(float) @ terms)).any():
        raise FiniteEscape(certain=not data.R.any())
    # An input with a weight of its own is not free: its pivot was lost to round-off.
    lost = root.shape[1] < len(root) and inverse_root(data.R) is not None
    return root, np.inf if lost else float(((root * root).sum(axis=1) * size).max())


def recursion(problem: Problem, P: Array, end: int) -> Iterator[Step]:
    """The steps before step `end`, last first. Once the Hessian has settled, they are one object."""
    k, D = end - 1, _stiff_factor(problem.at(end - 1), P)
    while True:
        data = problem.at(k)
        if D is not None and data.cost_root is not None and inverse_root(data.R) is not None:
            root, coupling, D = square_root.step(data, D)
            last = Step(data, root, coupling, P, -D.T.dot(D))
        else:
            last, D = step(data, P), None
        yield last
        if not problem.varies and (end - k) % 4 == 0 and settled(last.earlier, P):
            while True:
                yield last
        k, P = k - 1, last.earlier


def _stiff_factor(data: Problem, P: Array) -> Array | None:
    """D with P = -D'D, where the terminal cost is so heavy that the square-root form is needed."""
    if is_precise(P) or not (np.abs(P.diagonal()) @ data.B**2 > STIFF * data.R.diagonal()).any():
        return None
    return semidefinite_root(-P)


def settled(P: Array, previous: Array) -> bool:
    """Whether a step has changed the Hessian by no more than round-off."""
    if not abs(P.item(0) - previous.item(0)) <= _MOVING * abs(float(P.item(0))):  # a quick no
        return False
    root = np.sqrt(np.abs(P.diagonal()).astype(float))
    return bool((np.abs(P - previous) <= 4 * unit_roundoff(P) * root[:, None] * root).all())


class Sweep:
    """The steps before a Hessian P at step `end`, computed as far back as they are asked for."""

    def __init__(self, problem: Problem, P: Array, end: int) -> None:
        self.problem, self.P, self.end = problem, P, end
        self._steps: list[Step] = []

    def last(self, count: int) -> list[Step]:
        """The last `count` steps, first to last."""
        steps = self._steps
        if len(steps) < count:
            steps, distinct = steps.copy(), 0
            more = recursion(self.problem, steps[-1].earlier if steps else self.P, self.end - len(steps))
            limit = MAX_NUMBERS // (self.problem.order + self.problem.m) ** 2
            while len(steps) < count:
                steps.append(next(more))
                if len(steps) > 1 and steps[-1] is steps[-2]:
                    steps += [steps[-1]] * (count - len(steps))
                elif (distinct := distinct + 1) > limit:
                    raise ArgumentError(
                        f"the gains of {count:,} steps exceed the limit of {MAX_NUMBERS:,} numbers; pass a smaller steps"
                    )
            self._steps = steps
        return steps[:count][::-1]
