"""The error of a Riccati computation, measured by running it again in other units.

The units are not powers of two, so the data move by a round-off and every later one differs. The run is
paid for only where `Propagator.growth`, or a long horizon that is never forgotten, gives cause.
"""

import math
from dataclasses import replace

import numpy as np

from .._numerics.linalg import TINY, Array, entry_sizes, row_norms
from .._numerics.precise import is_precise, lift, like, rounded, unit_roundoff
from .._problem.problem import Problem
from .propagator import Propagator, transition_growth

# Errors compound as about the power 1.5 of the growth, so up to this they stay below 1e-10.
SAFE_GROWTH = 1e3
# A mode that never decays loses a round-off at every step.
_LONG = 1e5
# One run is one sample of the error, and may be this much too kind.
_MARGIN = 10
_FIRST_ORDER = 1e-3  # beyond this error two runs can agree by both being wrong


def prior_error(stretch: Propagator, steps: float, n: int) -> float | None:
    """The error that can be vouched for, or inf, without a second run. None if one is needed."""
    roundoff = unit_roundoff(stretch.H)
    if roundoff * stretch.peak > _FIRST_ORDER * max(1.0, transition_growth(stretch.F)):
        # Round-off may have grown until it changed the outcome, and would do the same in a second run.
        return math.inf
    remembers = steps > _LONG and (len(stretch.F) > n or stretch.F.any())
    if stretch.growth > SAFE_GROWTH or remembers:
        return None
    return roundoff * (_MARGIN * stretch.growth**1.5 + (steps if steps <= _LONG and stretch.F.any() else 0))


class Units:
    """A change of units, x -> d * x."""

    def __init__(self, problem: Problem) -> None:
        rng = np.random.default_rng(0)
        d, self._nudges = rng.uniform(1, 2, problem.order), rng.choice([-1, 1], problem.order)
        d[problem.n :] = 1
        self.d = like(d, problem.A)[:, None]
        if is_precise(self.d):
            self.d[: problem.n] /= lift(1.3)  # so that it fills every digit

    def problem(self, problem: Problem) -> Problem:
        d, index = self.d, np.arange(problem.order)
        A, own = d * problem.A / d.T, problem.A[..., index, index]
        # No change of units moves the diagonal. An entry of 1 is exact, and a horizon of 1e30 relies on it.
        nudge = like(self._nudges * unit_roundoff(A), A)
        A[..., index, index] = np.where(np.abs(own) == 1, own, own + own * nudge)
        return replace(problem, A=A, B=d * problem.B, Phi=self.form(problem.Phi), N=problem.N / d)

    def form(self, P: Array) -> Array:
        return P / (self.d * self.d.T)

    def hessian_error(self, P: Array, other: Array, least: Array) -> float:
        """`other` is P in the new units. `least` is the size below which an entry's root does not matter."""
        root = entry_sizes(P) + least
        return _relative(P - other * (self.d * self.d.T), np.outer(root, root))

    def stretch_error(self, stretch: Propagator, other: Propagator, least: Array) -> float:
        L, reach = other.L / self.d, row_norms(stretch.L)
        size = np.abs(rounded(stretch.F)) + np.outer(reach, value_size(stretch, least))
        size += unit_roundoff(L) * np.sqrt(np.abs(rounded(stretch.F * stretch.F.T)).max() + 1)
        return max(
            self.hessian_error(stretch.P, other.P, value_size(stretch, least)),
            _relative(stretch.L @ stretch.L.T - L @ L.T, np.outer(reach, reach)),
            _relative(stretch.F - other.F / self.d * self.d.T, size),
        )


def value_size(stretch: Propagator, least: Array) -> Array:
    """For each state, the root of the terms that were summed to give its entry of P."""
    size = entry_sizes(stretch.H) + least
    return size if stretch.shift is None else size + entry_sizes(stretch.shift)


def _relative(difference: Array, size: Array) -> float:
    error = float((np.abs(rounded(difference)) / (size + TINY)).max(initial=0.0))
    return _MARGIN * (error + unit_roundoff(difference)) if error == error else math.inf
