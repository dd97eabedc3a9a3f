"""The paper's own five steps to the value. The inputs, which the paper does not give, are the direct law's."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from .._envelope import Terminal
from .._laws import AdaptivePrecision, Decision, Feedback, Request
from .._laws.interface import TRUSTED
from .._laws.terminal_problem import TerminalProblem
from .._numerics.errors import ArgumentError, FiniteEscape, warn
from .._numerics.linalg import EPS, Array, positive, quadratic_form, symmetric
from .._numerics.progress import Progress
from .._riccati.flow import Flow
from .._riccati.propagator import Propagator, apply_terminal
from .duality import Dual
from .kernels import Kernels
from .spaces import blocks

_SHORT = 1e-6  # a value this far under the payoff's own is its hull's, and not round-off


class DualRoute(AdaptivePrecision):
    """The direct law, with values by the paper's route. Where doubling Theta has lost digits, the direct value stays."""

    def __init__(self, kernels: Kernels, flow: Flow, terminal: Terminal) -> None:
        super().__init__(flow, terminal)
        kernels.require_plain()
        self.kernels = kernels
        if self.terminal.targeted and kernels.space != 3:
            raise ArgumentError("a target lies in space 3 alone; use space=3, or method='direct'")
        self.Q, root = kernels.by_doubling(), np.sqrt(positive(np.abs(kernels.Q.diagonal())))
        if not (np.abs(self.Q - kernels.Q) / np.outer(root, root)).max() <= TRUSTED:
            self.Q = kernels.Q
        n = self.stated.problem.n
        self.stage = TerminalProblem(
            _read_back(self.Q, kernels), self.terminal, np.zeros(n), self.stated.problem.running_size
        )

    @property
    def exact(self) -> bool:
        return self.kernels.space == 3 and self.stage.solver.exact

    def _value(self, x: Array, direct: Decision, request: Request) -> Decision:
        space = self.kernels.space
        with np.errstate(all="ignore"):
            own = self.stage.decide(x, Request(request.progress.share(math.inf)))
            size = np.abs(direct.values) + np.abs(quadratic_form(self.stage.stretch.P, x))
            sound = np.abs(own.values - direct.values) <= _SHORT / 10 * size
        values = np.where(sound, own.values, direct.values)
        # Where the dual is the payoff itself, that was the supremum already.
        if space != 3 and np.isfinite(values).all():
            assert own.final_states is not None
            dual, units = Dual(self.terminal.payoff, space, self.kernels.M), self.stated.problem.weights**-0.5
            hull = values.copy()
            if sound.any():
                hull[sound] = dual.supremum(
                    self.Q, x[:, sound], own.final_states[:, sound], values[sound], units
                )
            short = hull < values - _SHORT * (size + _SHORT)
            if short.any():
                advice = "a larger M, space=3" if space == 2 else "space=2 or space=3"
                warn(
                    f"the payoff does not lie in space {space}: method='dual' gives the value of its "
                    f"{'semi' * (space == 2)}convex hull, up to {(values - hull)[short].max():.3g} less. "
                    f"Use {advice}, or method='direct'"
                )
            values = hull
        return replace(direct, values=values)

    @cached_property
    def _offset(self) -> Decision:
        return self._value(np.zeros((len(self.Q) // 2, 1)), super().offset(), Request(Progress()))

    def offset(self) -> Decision:
        return self._offset

    def decide(self, x: Array, step: int, request: Request) -> Decision:
        direct = super().decide(x, step, request)
        if not request.values or request.bounds or step:
            return direct
        if self.stated.horizon < math.inf:
            return self._value(x, direct, request)
        return replace(direct, values=direct.values - super().offset().values + self._offset.values)

    def feedback(self, steps: int) -> Feedback:
        """With the first Hessian from the kernel, where that has kept its digits."""
        found, stretch, n = super().feedback(steps), self.stage.stretch, self.stated.problem.n
        P = blocks(self.Q)[0]
        if self.stated.horizon < math.inf:
            if self.terminal.targeted or not self.terminal.quadratic:
                return found
            T = self.terminal.lifted(np.zeros(n), P)[:n, :n]
            try:
                P = apply_terminal(stretch, T if stretch.shift is None else T - stretch.shift).P
            except FiniteEscape:
                return found
        root = np.sqrt(np.abs(found.hessians[0].diagonal()))
        if (np.abs(P - found.hessians[0]) <= TRUSTED * np.outer(root, root)).all():
            found.hessians[0] = P
        return found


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
    return Propagator(F, root * axes * np.sqrt(spread * (spread > 50 * EPS)), H, shift)
