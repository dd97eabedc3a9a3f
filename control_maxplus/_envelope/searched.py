"""Everything without an exact solution: set up the objective, in as few dimensions as it has, and search it."""

import numpy as np

from .._expression.function import probe
from .._numerics.linalg import (
    Array,
    inverse_root,
    output_factor,
    positive,
    quadratic_form,
    row_norms,
    squared_norm,
)
from .._numerics.progress import Progress
from .._optimize.search import Budget, Objective, maximize
from .._optimize.search.budget import DENSE, LIGHT
from .._problem.region import Region
from ..payoffs._base import Payoff
from .forms import outputs_of
from .interface import Optimum, Reach
from .retraction import Retraction

_PROBES = 256


class Searched:
    exact = False

    def __init__(self, payoff: Payoff, region: Region, reach: Reach, budget: Budget, name: str) -> None:
        self.payoff, self.region, self.reach, self.budget, self.name = payoff, region, reach, budget, name
        self.inner, self.C = outputs_of(payoff)
        if payoff._costly:
            self.budget = LIGHT

    def solve(self, centres: Array, sizes: Array, progress: Progress) -> Optimum:
        count, L = centres.shape[1], self.reach.L
        if self.C is not None or L.shape[1] <= DENSE or self.region.ball:
            return self._search(self.C, centres, sizes, progress)

        # A payoff of many states often reads only a few. Search those, and check at the result.
        changes = self._changes(centres[:, :: count // 8 + 1], np.ones(len(L), bool))
        used = changes > 0
        if used.all() or not used.any():
            return self._search(None, centres, sizes, progress)
        optimum = self._search(np.eye(len(L))[used], centres, sizes, progress)
        ends = (centres + L @ optimum.moves)[:, :: count // 64 + 1]
        if changes[used].min() < _PROBES // 16 or optimum.blind.any() or self._changes(ends, ~used).any():
            full = self._search(None, centres, sizes, Progress())
            wins = (full.values > optimum.values) & ~np.isclose(
                full.values, optimum.values, rtol=1e-9, atol=0
            )
            optimum[wins] = full[wins]
        return optimum

    def _changes(self, centres: Array, among: Array) -> Array:
        """For each state, at how many points near these centres a change in it changes the payoff."""
        L, rng, index = self.reach.L, np.random.default_rng(0), np.arange(_PROBES)
        sizes = np.geomspace(0.01, 100, _PROBES)
        y = centres[:, index % centres.shape[1]] + L @ rng.normal(size=(L.shape[1], _PROBES)) * sizes * (
            index % 4 > 0
        )
        other = y + L @ rng.normal(size=(L.shape[1], _PROBES)) * rng.permutation(sizes)
        values, changes = probe(self.payoff._values, y, self.name)[0], np.zeros(len(L), int)
        for state in np.flatnonzero(among):
            changed = y.copy()
            changed[state] = other[state]
            changes[state] = (probe(self.payoff._values, changed, self.name)[0] != values).sum()
        return changes

    def _search(self, C: Array | None, centres: Array, sizes: Array, progress: Progress) -> Optimum:
        """Search where the outputs C, the target or the shift can tell moves apart."""
        L, faces = self.reach.L, self.region.faces
        optimum = Optimum.everywhere(-np.inf, L.shape[1], centres.shape[1])
        seen = None if C is None or self.region.ball else C if faces is None else np.vstack([C, faces[0]])
        frame = _Frame(self.reach, seen)
        L, retraction, which = L @ frame.axes, None, np.ones(centres.shape[1], bool)
        if not self.region.everywhere:
            retraction = Retraction(self.region, L, centres, sizes)
            which, centres = retraction.feasible, centres[:, retraction.feasible]
            progress.advance(int((~which).sum()))
            if not which.any():
                return optimum

        positions = _positions(L, centres) if seen is None else _positions(seen @ L, seen @ centres)
        steps, starts = (L, centres) if self.C is None else (self.C @ L, self.C @ centres)
        objective = Objective(self.inner._values, self.name, steps, starts, positions, progress=progress)
        objective.costly = self.payoff._costly
        objective.W, objective.linear_term, base, drift = frame.quadratic(centres)
        if objective.linear_term is not None:
            objective.positions = np.vstack([positions, objective.linear_term])
        if retraction is not None:
            objective.origins, objective.retract = retraction.inside, retraction
        values, moves, doubt = maximize(objective, self.budget)
        if retraction is not None and objective.d:
            doubt |= retraction.cramped
        unsettled, blind = doubt & np.isfinite(values), doubt & (values == -np.inf)
        optimum[which] = Optimum(values + base, frame.axes @ moves + drift, unsettled, blind)
        return optimum


class _Frame:
    """The directions to search. In the others only a quadratic is at stake, and it is maximised outright."""

    def __init__(self, reach: Reach, seen: Array | None) -> None:
        self.reach, rank = reach, reach.L.shape[1]
        self.axes, self.hidden = np.eye(rank), np.zeros((rank, 0))  # hidden has unit curvature
        self.W = None if reach.shift is None else reach.W
        if seen is None:
            return
        factor = output_factor(seen, reach.L)
        if self.W is None:
            self.axes = factor.V
            return
        root = inverse_root(factor.null.T @ self.W @ factor.null)
        if root is not None and np.abs(root).max(initial=0.0) < 1e4:
            self.hidden = factor.null @ root
            self.axes = factor.V - self.hidden @ (self.hidden.T @ self.W @ factor.V)

    def quadratic(self, centres: Array) -> tuple[Array | None, Array | None, Array | float, Array | float]:
        """The shift's curvature and slope along the axes, and the value and the move off them."""
        if self.W is None or self.reach.shift is None:
            return None, None, 0.0, 0.0
        linear_term = -self.reach.L.T @ self.reach.shift @ centres
        reply = self.hidden.T @ linear_term
        base = (squared_norm(reply) - quadratic_form(self.reach.shift, centres)) / 2
        return self.axes.T @ self.W @ self.axes, self.axes.T @ linear_term, base, self.hidden @ reply


def _positions(L: Array, centres: Array) -> Array:
    """The centres in units of the inputs' reach, so that their distances compare with moves.

    A direction that the inputs barely move counts as a third of each state's own reach, and a state
    that they cannot move by its spread in the batch.
    """
    if centres.shape[1] == 1:
        return centres
    scale = row_norms(L)
    scale = positive(np.where(scale > 0, scale, np.ptp(centres, axis=1) / 10))[:, None]
    L, spread = L / scale, (centres - centres[:, :1]) / scale
    curvature, axes = np.linalg.eigh(L @ L.T)
    positions = axes.T @ spread / np.sqrt(np.maximum(curvature, 0.1))[:, None]
    if len(positions) <= 3:
        return positions
    # Only the directions in which the batch has any extent count.
    extent, axes = np.linalg.eigh(positions @ positions.T)
    return axes[:, extent >= 1e-12 * extent[-1]].T @ positions
