"""One checked and immutable problem, as the solvers take it.

Inside the package every problem is a maximisation,

    sup  sum discount^k (x'Phi x / 2 + x'N w - w'R w / 2) + discount^K payoff(final state),

and `Convention` is the one place that knows how a cost maps onto it. Here x and w are deviations from
the references, so a reference leaves nothing behind but a drift. A drift is the last column of A, and
acts through a last state that stays at 1.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._numerics import compensated, precise
from .._numerics.linalg import (
    EPS,
    Array,
    diagonals,
    is_semidefinite,
    padded,
    positive,
    semidefinite_root,
    spectral_radius,
    squared_norm,
)
from .limits import Limits

MATRICES = ("A", "B", "Phi", "N", "R")


@dataclass(frozen=True)
class Convention:
    """How the user's numbers and words relate to the maximisation."""

    sign: float  # the user's S, Phi, N and terminal matrix are `sign` times ours
    scale: float  # the user's values are `scale` times ours
    state_weight: str
    terminal: str
    value: str


PAYOFF = Convention(1.0, 1.0, "Phi", "payoff", "value")
COST = Convention(-1.0, -2.0, "Q", "terminal_cost", "cost")


@dataclass(frozen=True, eq=False)
class Signals:
    """All that a `StateSpace` has beside A and B. The system itself does not pickle."""

    C: Array
    D: Array
    dt: Any
    states: list[str]
    inputs: list[str]
    outputs: list[str]

    @property
    def period(self) -> float:
        return float(self.dt)


@dataclass(eq=False)
class Problem:
    """Each matrix is constant, or a stack of which step k takes the entry k % period."""

    A: Array
    B: Array
    Phi: Array
    N: Array
    R: Array
    convention: Convention = PAYOFF
    plant: Signals | None = None  # None for a bare pair (A, B)
    integrators: int = 0  # how many of the last states are those of integral action
    discount: Any = 1.0  # in the arithmetic of the matrices
    affine: bool = False  # there is a state that stays at 1
    period: int = 1  # the horizon, for data that do not repeat
    reference: Array | None = None  # step k has the row k % len(reference)
    input_reference: Array | None = None
    limits: Limits | None = None
    drift: Array | None = None  # as the user stated it: on the true states, and not on their deviations

    @property
    def order(self) -> int:
        """The number of states, with any that stays at 1."""
        return self.A.shape[-1]

    @property
    def n(self) -> int:
        return self.A.shape[-1] - self.affine

    @property
    def m(self) -> int:
        return self.B.shape[-1]

    @cached_property
    def varies(self) -> bool:
        return self.A.ndim + self.B.ndim + self.Phi.ndim + self.N.ndim + self.R.ndim > 10

    @property
    def plain(self) -> bool:
        """Whether this is the paper's kind of problem: constant, undiscounted, unlimited, about the origin."""
        extras = (self.reference, self.input_reference, self.limits)
        return not (self.varies or self.affine or self.discount != 1 or any(X is not None for X in extras))

    def same_as(self, other: "Problem") -> bool:
        equal = all(np.array_equal(getattr(self, name), getattr(other, name)) for name in MATRICES)
        return equal and self.convention == other.convention

    def at(self, steps: Any) -> "Problem":
        """The matrices of one step, or their stacks for an array of steps."""
        if not self.varies:
            return self
        index = steps % self.period
        A, B, Phi, N, R = (X if X.ndim == 2 else X[index] for X in (self.A, self.B, self.Phi, self.N, self.R))
        return Problem(A, B, Phi, N, R, self.convention, None, 0, self.discount, self.affine)

    def state_origin(self, steps: Any) -> Array:
        """The reference, from which the deviations of these steps are measured."""
        return _rows(self.reference, steps, self.n)

    def input_origin(self, steps: Any) -> Array:
        return _rows(self.input_reference, steps, self.m)

    def drift_at(self, steps: Any) -> Array:
        return _rows(self.drift, steps, self.n)

    def deviations(self, x: Array, step: int) -> Array:
        """True states, as columns, in the coordinates and the arithmetic of the matrices."""
        x = precise.like(x, self.A)
        if self.reference is not None:
            x = x - precise.like(self.state_origin(step)[:, None], self.A)
        return np.concatenate([x, precise.like(np.ones((1, x.shape[1])), x)]) if self.affine else x

    def true_inputs(self, deviations: Array, step: int) -> Array:
        if self.input_reference is not None:
            deviations = deviations + precise.like(self.input_origin(step)[:, None], deviations)
        return precise.rounded(deviations)

    def with_drift(self, drift: Array) -> "Problem":
        """The problem with a state held at 1, through which this vector, or stack of them, acts."""
        n = self.n
        A = np.zeros((*np.broadcast_shapes(self.A.shape[:-2], drift.shape[:-1]), n + 1, n + 1))
        A[..., :n, n], A[..., n, n] = drift, 1
        A = precise.like(A, self.A)
        A[..., :n, :n] = self.A
        B, N = (np.concatenate([X, 0 * X[..., :1, :]], axis=-2) for X in (self.B, self.N))
        return replace(self, A=A, B=B, Phi=padded(self.Phi, n + 1), N=N, affine=True)

    def without_drift(self) -> "Problem":
        if not self.affine:
            return self
        n = self.n
        A, B, Phi, N = self.A[..., :n, :n], self.B[..., :n, :], self.Phi[..., :n, :n], self.N[..., :n, :]
        return replace(
            self, A=A[0] if A.ndim == 3 and (A[0] == A).all() else A, B=B, Phi=Phi, N=N, affine=False
        )

    def undiscounted(self) -> "Problem":
        """The problem in a state that shrinks with the discount. It has the same gains and Hessians."""
        if self.discount == 1:
            return self
        return replace(self, A=self.discount**0.5 * self.A, B=self.discount**0.5 * self.B, discount=1.0)

    def in_decimals(self) -> "Problem":
        """The same problem in the current `precise.digits`."""
        m, form = self.m, precise.lift_form(self._cost_form())
        matrices = {"R": form[..., :m, :m], "N": -form[..., m:, :m], "Phi": -form[..., m:, m:]}
        matrices |= {"A": precise.lift(self.A), "B": precise.lift(self.B)}
        return replace(self, **matrices, discount=precise.lift(self.discount))  # type: ignore[arg-type]

    def _cost_form(self) -> Array:
        """W, where the running payoff is -[w; x]' W [w; x] / 2."""
        m, stack = self.m, np.broadcast_shapes(self.Phi.shape[:-2], self.N.shape[:-2], self.R.shape[:-2])
        form = np.empty((*stack, m + self.order, m + self.order))
        form[..., :m, :m], form[..., m:, m:] = self.R, -self.Phi
        form[..., m:, :m], form[..., :m, m:] = -self.N, -self.N.mT
        return form

    @cached_property
    def cost_root(self) -> Array | None:
        """For one step: J, where the running payoff is -|J [w; x]|^2 / 2. None if it can be positive."""
        return semidefinite_root(self._cost_form())

    @cached_property
    def concave(self) -> bool:
        form = self._cost_form()
        return all(map(is_semidefinite, form.reshape(-1, *form.shape[-2:])))

    @cached_property
    def signals(self) -> Signals:
        """The plant's signals, with the integrators among the states."""
        n, extra = self.n - self.integrators, self.integrators
        plant = self.plant or Signals(
            np.eye(n), np.zeros((n, self.m)), True, _labels("x", n), _labels("u", self.m), _labels("y", n)
        )
        C = np.concatenate([plant.C, np.zeros((*plant.C.shape[:-1], extra))], axis=-1)
        return replace(plant, C=C, states=plant.states + _labels("integral", extra))

    @cached_property
    def running_size(self) -> Array:
        """For each state, the root of its largest running weight."""
        sizes = np.abs(precise.rounded(diagonals(self.Phi)))
        return np.sqrt(sizes if sizes.ndim == 1 else sizes.max(axis=0))

    @cached_property
    def weights(self) -> Array:
        """The size that each diagonal entry of a Riccati matrix can be expected to have, for the n states.

        It follows a change of units as such an entry does, so it gives shifts and tolerances
        their scale: how much Phi sees of the state, or else how dear the state is to move.
        """
        problem = self.without_drift()
        A, B, Phi, R = (_typical(precise.rounded(X)) for X in (problem.A, problem.B, problem.Phi, problem.R))
        A = A / max(1.0, spectral_radius(A))
        own = np.abs(Phi.diagonal())
        for i in np.flatnonzero((own == 0) & Phi.any(axis=0)):
            own[i] = (Phi[i] ** 2 / positive(own)).max()
        seen = _gramian_diagonal(A.T, np.diag(np.sqrt(own)))
        if seen.all():
            return seen
        price = positive(np.abs(R.diagonal()) + seen @ B**2)
        return np.where(seen > 0, seen, 1 / positive(_gramian_diagonal(A, B / np.sqrt(price))))


def reference_defect(A: Array, B: Array, now: Array, held: Array, drift: Array, after: Array) -> Array:
    """Return A now + B held + drift - after: by how much the references miss being a motion of the plant.

    The vectors are rows, with one for each step or one for all. Round-off in them counts as no miss.
    """
    now, held, drift, after = (X[..., None] for X in (now, held, drift, after))
    miss = compensated.add(compensated.multiply(A, now), compensated.multiply(B, held), drift, -after)[0]
    size = np.abs(A) @ np.abs(now) + np.abs(B) @ np.abs(held) + np.abs(drift) + np.abs(after)
    return np.where(np.abs(miss) > EPS * size, miss, 0.0)[..., 0]


def _rows(table: Array | None, steps: Any, size: int) -> Array:
    return np.zeros((*np.shape(steps), size)) if table is None else table[steps % len(table)]


def _typical(X: Array) -> Array:
    return X if X.ndim == 2 else np.abs(X).mean(axis=0)


def _gramian_diagonal(A: Array, B: Array) -> Array:
    """Each state's entry in the reachability Gramian, over the first steps that reach it."""
    total, block = squared_norm(B.T), B
    for _ in range(len(A) - 1):
        block = A @ block
        step = squared_norm(block.T)
        if not step[total == 0].any():
            break
        total = total + step
    return total


def _labels(prefix: str, count: int) -> list[str]:
    return [f"{prefix}[{i}]" for i in range(count)]
