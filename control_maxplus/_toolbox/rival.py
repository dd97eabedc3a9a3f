"""A constant gain from another design method, run and charged on the stated problem."""

import math
from dataclasses import dataclass, replace
from typing import Any

import control as ct
import numpy as np

from .._envelope import Terminal
from .._expression.function import evaluate
from .._laws.replay import running_payoff
from .._numerics.errors import FiniteEscape
from .._numerics.linalg import Array, symmetric
from .._problem.problem import COST, Problem
from .._riccati.propagator import MAX_DOUBLINGS, propagate

_MAX_CLIPPED_STEPS = 100_000  # simulated one by one. After them the input is taken to be within its limits
_QUIET = 200  # steps without clipping, at a state that has settled, after which it is too
_SETTLED = 1e-6  # relative: the last digit that the table shows


def rival_arguments(problem: Problem) -> tuple[Any, ...]:
    """Fresh (sys, Q, R[, N]) of step 0, with full matrices and any integrators in the plant."""
    data, signals = problem.without_drift().at(0), problem.signals
    C, D = (X if X.ndim == 2 else X[0] for X in (signals.C, signals.D))
    sys = ct.ss(data.A.copy(), data.B.copy(), C, D, signals.dt, remove_useless_states=False)
    return sys, COST.sign * data.Phi, data.R.copy(), *([COST.sign * data.N] if data.N.any() else [])


@dataclass(frozen=True, eq=False)
class Rival:
    """u = input_reference - K (x - reference), clipped to the input limits."""

    problem: Problem
    horizon: float
    terminal: Terminal
    K: Array

    def run(self, x0: Array, steps: int, until_quiet: bool = False) -> tuple[Array, Array]:
        """The deviations of the states and the inputs."""
        problem, quiet = self.problem, 0
        states, inputs = [problem.deviations(x0[:, None], 0)], []
        with np.errstate(all="ignore"):
            for k in range(steps):
                data, wanted = problem.at(k), -self.K @ states[-1][: problem.n]
                held = problem.input_origin(k)[:, None]
                inputs.append(
                    wanted if problem.limits is None else problem.limits.clip(wanted + held, k) - held
                )
                states.append(data.A @ states[-1] + data.B @ inputs[-1])
                settled = (
                    until_quiet
                    and k >= problem.period
                    and np.allclose(states[-1], states[-1 - problem.period])
                )
                quiet = quiet + 1 if settled and np.allclose(inputs[-1], wanted) else 0
                if until_quiet and (quiet > _QUIET or not np.isfinite(states[-1]).all()):
                    break
        return np.array(states)[:, :, 0], np.reshape(inputs, (len(inputs), problem.m))

    def true(self, states: Array, inputs: Array) -> tuple[Array, Array]:
        steps = np.arange(len(states))
        return states[:, : self.problem.n] + self.problem.state_origin(
            steps
        ), inputs + self.problem.input_origin(steps[:-1])

    def charge(self, x0: Array) -> tuple[float, dict[str, tuple[int, float]]]:
        """Its cost, and the limits that it breaks."""
        problem, limits = self.problem, self.problem.limits
        steps = 0 if limits is None else int(min(self.horizon, max(_MAX_CLIPPED_STEPS, problem.period)))
        states, inputs = self.run(x0, steps, until_quiet=self.horizon > steps)
        with np.errstate(all="ignore"):
            broken = {} if limits is None else limits.broken(*self.true(states, inputs))
            total = running_payoff(problem, states, inputs)[0]
            total += problem.discount ** len(inputs) * self._from(states[-1], len(inputs))
        return float(COST.scale * total) + 0.0 if math.isfinite(total) else math.inf, broken

    def _from(self, x: Array, start: int) -> float:
        """The payoff of the remaining steps, unclipped, summed by doubling."""
        problem, K = self.problem, np.pad(self.K, [(0, 0), (0, int(self.problem.affine))])
        Phi = symmetric(problem.Phi - 2 * problem.N @ K - K.T @ problem.R @ K)
        loop = replace(
            problem,
            A=problem.A - problem.B @ K,
            B=0 * problem.B,
            Phi=Phi,
            N=0 * problem.N,
            R=np.eye(problem.m),
        )
        # With a drift, a cost that has not stopped growing after 2^30 periods never will.
        steps = int(
            min(
                self.horizon - start,
                problem.period * 2 ** (30 if problem.affine and self.horizon == math.inf else 1000),
            )
        )
        steps = min(steps, problem.period * 2**MAX_DOUBLINGS) if self.horizon == math.inf else steps
        try:
            stretch, longer = propagate(loop, start, steps, None), None
            if self.horizon == math.inf and problem.affine:
                longer = propagate(loop, start, 2 * steps, None)
        except FiniteEscape:
            stretch = None
        if stretch is None or (
            longer is not None
            and not math.isclose(x @ longer.H @ x, x @ stretch.H @ x, rel_tol=_SETTLED, abs_tol=1e-15)
        ):
            return -math.inf
        origin = problem.state_origin(start + steps)
        end, size = (
            (stretch.F @ x)[: problem.n] + origin,
            (np.abs(stretch.F) @ np.abs(x))[: problem.n] + np.abs(origin),
        )
        rest = end_payoff(self.terminal, end, size) if stretch.decay**2 or self.terminal.targeted else 0.0
        return x @ stretch.H @ x / 2 + (stretch.decay**2 * rest if math.isfinite(rest) else rest)


def end_payoff(terminal: Terminal, end: Array, size: Array) -> float:
    """-inf outside the targets."""
    y = end[:, None]
    if not (
        np.isfinite(y).all() and any(region.contains(y, size[:, None])[0] for region in terminal.regions)
    ):
        return -math.inf
    return float(evaluate(terminal.typed._values, y, COST.terminal)[0])
