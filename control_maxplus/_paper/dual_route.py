"""The paper's own five steps to the value. The inputs, which the paper does not give, are the direct law's."""

import math
from collections.abc import Iterable
from functools import cached_property

import numpy as np

from .._envelope import Terminal
from .._laws.interface import Feedback, Law
from .._laws.stage import Stage
from .._numerics.errors import ArgumentError, warn
from .._numerics.linalg import Array, positive, quadratic_form, symmetric
from .._numerics.progress import Progress
from .._riccati import recursion as riccati
from .._riccati.propagator import Propagator, apply_terminal
from .duality import Dual
from .kernels import Kernels
from .spaces import blocks


class DualLaw(Law):
    def __init__(self, kernels: Kernels, terminal: Terminal, direct: Law) -> None:
        if terminal.targeted and kernels.space != 3:
            raise ArgumentError("a target lies in space 3 alone; use space=3, or method='direct'")
        self.kernels, self.terminal, self.direct, self.flow = kernels, terminal, direct, kernels.flow
        self.Q = kernels.by_doubling()
        root = np.sqrt(positive(np.abs(kernels.Q.diagonal())))
        lost = float((np.abs(self.Q - kernels.Q) / np.outer(root, root)).max())
        if lost > 1e-7:
            warn(
                f"the doubling of Theta is ill-conditioned here, and Q is off by {lost:.0e}; use method='direct'"
            )
        self.stage = Stage(_read_back(self.Q, kernels), terminal)
        self.exact, self.linear = kernels.space == 3 and self.stage.solver.exact, direct.linear

    def _finite_value(self, x: Array, progress: Progress) -> Array:
        values, space, stretch = np.empty(x.shape[1]), self.kernels.space, self.stage.stretch
        dual, units, outside = (
            Dual(self.terminal.payoff, space, self.kernels.M),
            self.flow.problem.weights**-0.5,
            0.0,
        )
        for block, optimum in self.stage.optima(x, progress):
            values[block] = bound = optimum.values
            if (bound == np.inf).any():
                # The direct law says why, or has the finite value that round-off in Theta has lost.
                values[block] = self.direct.value(x[:, block], Progress())
            elif space != 3:  # where the dual is the payoff itself, that was the supremum already
                ends = stretch.F @ x[:, block] + self.stage.reach.L @ optimum.moves
                values[block] = dual.supremum(self.Q, x[:, block], ends, bound, units)
                size = np.abs(bound) + np.abs(quadratic_form(stretch.P, x[:, block])) + 1e-6
                short = values[block] < bound - 1e-6 * size
                outside = max(outside, float((bound[short] - values[block][short]).max(initial=0.0)))
        if outside:
            advice = "a larger M, space=3" if space == 2 else "space=2 or space=3"
            warn(
                f"the payoff does not lie in space {space}: method='dual' gives the value of its "
                f"{'semi' * (space == 2)}convex hull, up to {outside:.3g} less. Use {advice}, or method='direct'"
            )
        return values

    @cached_property
    def _offset(self) -> float:
        self.direct.offset()  # the growth condition, and that the horizon is infinite
        return float(self._finite_value(np.zeros((len(self.Q) // 2, 1)), Progress())[0])

    def offset(self) -> float:
        return self._offset

    def value(self, x: Array, progress: Progress) -> Array:
        if self.flow.horizon < math.inf:
            return self._finite_value(x, progress)
        return quadratic_form(self.hessian(), x) / 2 + self.offset()

    def hessian(self) -> Array:
        stretch, centred = self.stage.stretch, self.terminal.centred
        if self.flow.horizon == math.inf:
            return blocks(self.Q)[0]
        if centred is None or self.terminal.targeted:
            return self.direct.hessian()
        shift = 0 if stretch.shift is None else stretch.shift
        return shift + apply_terminal(stretch, centred[0] - shift)[2]

    def gain(self, step: int) -> Array:
        if self.flow.horizon == math.inf:
            return riccati.step(self.flow.problem, self.hessian()).gain
        return self.direct.gain(step)

    def inputs(self, x: Array, step: int, progress: Progress, costates: Array | None = None) -> Array:
        return self.direct.inputs(x, step, progress, costates)

    def costates(self, x: Array, step: int, progress: Progress) -> Array | None:
        return self.direct.costates(x, step, progress)

    def feasible(self, x: Array, step: int) -> Array:
        return self.direct.feasible(x, step)

    def plan(self, x0: Array, steps: int, progress: Progress) -> Iterable[Feedback]:
        return self.direct.plan(x0, steps, progress)


def _read_back(Q: Array, kernels: Kernels) -> Propagator:
    """The (F, G, H) of which Q is the view."""
    (Q11, Q12, Q22), M, shift = blocks(Q), kernels.M, None
    if kernels.space == 1:
        F, G, H, size = Q12.T, Q22, Q11, np.abs(Q22.diagonal())
    elif M is not None:
        inverse = np.linalg.inv(M)
        F, G, H, size, shift = (
            inverse @ Q12.T,
            inverse @ Q22 @ inverse + inverse,
            Q11 + M,
            inverse.diagonal(),
            -M,
        )
    else:
        shift = kernels.flow.whole.shift
        G = np.linalg.inv(-Q22 if shift is None else -Q22 - shift)
        F, size = G @ Q12.T, np.abs(G.diagonal())
        H = Q11 + symmetric(Q12 @ F) - (0 if shift is None else shift)
    root = np.sqrt(positive(size))[:, None]
    spread, axes = np.linalg.eigh(symmetric(G) / root / root.T)
    return Propagator(F, root * axes * np.sqrt(spread * (spread > 1e-14)), H, shift)
