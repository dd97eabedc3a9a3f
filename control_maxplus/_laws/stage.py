"""One propagator joined to a payoff: the remaining supremum for any batch of states."""

from collections.abc import Iterator

import numpy as np

from .._envelope import Optimum, Reach, Terminal
from .._numerics.errors import InfeasibleError, warn
from .._numerics.linalg import Array, Factor, chunks, quadratic_form, row_norms
from .._numerics.progress import Progress
from .._problem.arguments import show
from .._riccati.propagator import Propagator


class Stage:
    def __init__(self, stretch: Propagator, terminal: Terminal) -> None:
        self.stretch, self.terminal, self.factor = stretch, terminal, Factor(stretch.L)
        self.reach = Reach(stretch.L @ self.factor.V, stretch.shift)
        self.solver = terminal.solver(self.reach)

    def optima(self, x: Array, progress: Progress) -> Iterator[tuple[slice, Optimum]]:
        """The states block by block, which bounds memory. Values include the quadratic in x."""
        unsettled, blind = [], []
        for block, optimum in self._suprema(x, progress):
            optimum.values = optimum.values + quadratic_form(self.stretch.P, x[:, block]) / 2
            unsettled.append(block.start + np.flatnonzero(optimum.unsettled))
            blind.append(block.start + np.flatnonzero(optimum.blind & (optimum.values == -np.inf)))
            yield block, optimum
        for flagged, text in ((unsettled, _UNSETTLED), (blind, _BLIND)):
            if count := sum(map(len, flagged)):
                first = show(x[:, np.concatenate(flagged)[0]])
                warn(text.format(f"the state {first}" + (f" and {count - 1:,} more" if count > 1 else "")))

    def _suprema(self, x: Array, progress: Progress) -> Iterator[tuple[slice, Optimum]]:
        count, shared = x.shape[1], None
        rows = max(16, min(2**16, 2**20 // self.terminal.width))
        if count > 1 and self._ends_alike(x):
            shared, rows = self._supremum(x[:, :1], Progress()), rows // 8
        for block in chunks(count, rows):
            if shared is None:
                yield block, self._supremum(x[:, block], progress)
            else:
                progress.advance(block.stop - block.start)
                yield block, shared.repeated(block.stop - block.start)

    def _ends_alike(self, x: Array) -> bool:
        """Whether the horizon is so long that these states all end alike, and one supremum serves them."""
        drift = np.abs(self.stretch.F) @ np.maximum(x.max(axis=1), -x.min(axis=1))
        return bool((drift <= 1e-18 * row_norms(self.reach.L)).all())

    def _supremum(self, x: Array, progress: Progress) -> Optimum:
        centres = self.stretch.F @ x
        sizes = np.abs(self.stretch.F) @ np.abs(x) if self.terminal.targeted else centres
        return self.solver.solve(centres, sizes, progress)

    def values(self, x: Array, progress: Progress) -> Array:
        values = np.empty(x.shape[1])
        for block, optimum in self.optima(x, progress):
            values[block] = optimum.values
        return values

    def costates(self, optimum: Optimum) -> Array:
        """The slope p of the payoff y'P0 y / 2 + p'y that has the same optimal inputs."""
        return self.factor.solve_transposed(self.factor.V @ optimum.moves)

    def restrained(self) -> bool:
        """Whether the value stays finite when effort is a little cheaper: the payoff's growth condition."""
        cheaper = Reach(self.reach.L * (1 + 1e-7), self.reach.shift)
        origin = np.zeros((len(cheaper.L), 1))
        return bool(self.terminal.solver(cheaper).solve(origin, origin, Progress()).values[0] < np.inf)


_UNSETTLED = (
    "the search had not settled at {}: the result is attained, but may not be the best. Raise effort, or "
    "describe the payoff with cm.payoffs (OfOutput cuts the dimension)"
)
_BLIND = (
    "the search found no finite point from {}, though there may be one. Raise effort, or state the allowed "
    "set with cm.targets, which is solved exactly"
)


def require_feasible(optimum: Optimum, x: Array) -> None:
    missed = np.flatnonzero(optimum.values == -np.inf)
    if missed.size and optimum.blind[missed[0]]:
        raise InfeasibleError(_BLIND.format(f"the state {show(x[:, missed[0]])}"))
    if missed.size:
        raise InfeasibleError(
            f"the target is out of reach from the state {show(x[:, missed[0]])}; "
            "lengthen the horizon, or widen the target"
        )
