"""A finite horizon with a quadratic payoff about the origin: the law is linear."""

import numpy as np

from .._numerics.errors import FiniteEscape
from .._numerics.linalg import Array, quadratic_form
from .._numerics.progress import Progress
from .._riccati import recursion as riccati
from .._riccati import square_root
from .._riccati.critical import unbounded
from .._riccati.flow import Flow
from .._riccati.propagator import Propagator, apply_terminal
from .interface import Feedback, Law
from .sweep import sweep


class QuadraticLaw(Law):
    def __init__(self, flow: Flow, terminal: Array, constant: float) -> None:
        self.flow, self.terminal, self.constant, self.horizon = flow, terminal, constant, int(flow.horizon)
        self.P = self._before(self.horizon)

    def _before(self, steps: int) -> Array:
        """The Hessian with this many steps to go."""
        flow = self.flow
        if steps == 0:
            return self.terminal
        if flow.unshifted is not None and flow.unshifted.growth <= riccati.RESTART_GROWTH:
            try:
                return self._apply(flow.last(steps))
            except FiniteEscape:
                pass  # on the very boundary the value may yet be finite; the recursion can tell
        try:
            return riccati.riccati_power(flow.problem, self.terminal, steps)
        except FiniteEscape:
            raise unbounded(flow.problem, self.horizon, self.terminal) from None

    def value(self, x: Array, progress: Progress) -> Array:
        progress.advance(x.shape[1])
        return quadratic_form(self.P, x) / 2 + self.constant

    def hessian(self) -> Array:
        return self.P

    def gain(self, step: int) -> Array:
        return next(riccati.recursion(self.flow.problem, self._before(self.horizon - step - 1))).gain

    def plan(self, x0: Array, steps: int, progress: Progress) -> list[Feedback]:
        return sweep(self.flow.problem, self._before(self.horizon - steps), None, steps, progress)

    def _apply(self, stretch: Propagator) -> Array:
        """A huge terminal weight cancels most of itself, unless it is applied in square-root form."""
        T = self.terminal
        if np.abs(quadratic_form(T, stretch.L)).max(initial=0.0) > riccati.RESTART_GROWTH:
            D = square_root.factor(self.flow.problem, T)
            if D is not None:
                D = square_root.apply(stretch, D)[0]
                return -D.T @ D
        return apply_terminal(stretch, T)[2]
