"""A finite horizon with a quadratic payoff about the origin: the law is linear."""

import numpy as np

from .. import _riccati as riccati
from .. import _square_root as square_root
from .._critical import unbounded
from .._errors import Escape
from .._flow import Flow
from .._linalg import Array, quadratic_form
from .._progress import Progress
from .._propagator import Propagator, close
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
        if flow.unshifted is not None and flow.unshifted.strain <= riccati.STRAIN_LIMIT:
            try:
                return self._apply(flow.last(steps))
            except Escape:
                pass  # on the very boundary the value may yet be finite; the recursion can tell
        try:
            return riccati.march(flow.problem, self.terminal, steps)
        except Escape:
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
        if np.abs(quadratic_form(T, stretch.L)).max(initial=0.0) > riccati.STRAIN_LIMIT:
            D = square_root.factor(self.flow.problem, T)
            if D is not None:
                D = square_root.apply(stretch, D)[0]
                return -D.T @ D
        return close(stretch, T)[2]
