"""The law and the motion that constant or periodic data settle into, far from the end."""

import contextlib
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from .._numerics.errors import ConvergenceError, FiniteEscape
from .._numerics.linalg import EPS, Array, eigenvalues, padded, quadratic_form
from .._problem.problem import Problem
from .propagator import chain
from .recursion import Step, Sweep
from .stabilising import ACCEPTABLE_RESIDUAL, Stabilising, residual, stabilising

# A steady cost below this share of that of the drift itself is round-off, squared and with a margin.
_NO_COST = 1e-20


@dataclass(eq=False)
class Steady:
    """Each list has an entry for each step of the period."""

    problem: Problem
    hessians: list[Array]  # with the state that stays at 1, if there is one
    gains: list[Array]
    solution: Stabilising  # of the whole period, taken as one undiscounted step
    orbit: Array | None = None  # (period, order): where the states settle; None for the reference itself
    rate: float = 0.0  # the payoff of one period on that orbit, without a discount

    @cached_property
    def closed(self) -> list[Array]:
        return [self.problem.at(k).A + self.problem.at(k).B @ gain for k, gain in enumerate(self.gains)]

    @property
    def poles(self) -> Array:
        """Those of the first step."""
        if len(self.gains) == 1:
            return self.solution.poles / self.problem.discount**0.5
        return eigenvalues(self.closed[0][: self.problem.n, : self.problem.n])


def steady_state(problem: Problem) -> Steady:
    """Raises `FiniteEscape` if the problem is unbounded from every shift, else `ConvergenceError`."""
    scaled = problem.without_drift().undiscounted()
    if scaled.varies:
        solution, steps = _periodic(scaled)
        steady = Steady(problem, [step.earlier for step in steps], [step.gain for step in steps], solution)
    else:
        solution = stabilising(scaled)
        steady = Steady(problem, [solution.P], [solution.gain], solution)
    return _with_drift(steady) if problem.affine else steady


def _periodic(problem: Problem) -> tuple[Stabilising, list[Step]]:
    """A period is one product, and that is a step of a constant problem. A sweep round it checks the result."""
    failure: Exception | None = None
    for shift in (None, -np.diag(problem.weights)):
        try:
            with np.errstate(all="ignore"):
                cycle = chain(problem, 0, problem.period, shift)
                whole = Problem(
                    cycle.F, cycle.L, cycle.H, 0 * cycle.L, np.eye(cycle.L.shape[1]), problem.convention
                )
                solution = stabilising(whole)
        except (FiniteEscape, ConvergenceError, np.linalg.LinAlgError) as raised:
            failure = failure or raised
            continue
        P = solution.P if shift is None else shift + solution.P
        for _ in range(4):  # each sweep shrinks the error by the period's closed loop, squared
            steps = Sweep(problem, P, problem.period).last(problem.period)
            error, P = residual(problem.at(0), P, steps[0].earlier), steps[0].earlier
            if error < ACCEPTABLE_RESIDUAL / 1e3:
                break
        if error < ACCEPTABLE_RESIDUAL:
            return solution, steps
    if isinstance(failure, FiniteEscape | ConvergenceError):
        raise failure
    raise ConvergenceError(
        "the periodic Riccati equation has no solution that passes its checks; use a finite horizon"
    )


def _with_drift(steady: Steady) -> Steady:
    """Add the linear and constant terms. Both follow linear recursions, which close round the period."""
    problem, n = steady.problem, steady.problem.n
    period = problem.period if problem.varies else 1
    discount, P = problem.discount**period, padded(steady.hessians[0], n + 1).copy()
    for _ in range(2):  # the second pass removes the round-off of the first
        steps = Sweep(problem, P, period).last(period)
        F = reduce(np.matmul, [step.closed for step in reversed(steps)])
        change = np.linalg.solve(np.eye(n) - discount * F[:n, :n].T, (steps[0].earlier - P)[:n, n])
        P[:n, n] = P[n, :n] = P[:n, n] + change
    steps = Sweep(problem, P, period).last(period)
    orbit = _orbit(steps)
    if discount < 1:
        P[n, n], rate = steps[0].earlier[n, n] / (1 - discount), 0.0
    else:
        assert orbit is not None
        P[n, n], rate = -quadratic_form(P, orbit[0]), _rate(steps, orbit, problem.state_origin(0))
    steps = Sweep(problem, P, period).last(period)
    hessians = [P, *(step.earlier for step in steps[1:])]
    return Steady(problem, hessians, [step.gain for step in steps], steady.solution, orbit, rate)


def _orbit(steps: list[Step]) -> Array | None:
    """The periodic motion of the closed loop. Under a discount there may be none."""
    F = reduce(np.matmul, [step.closed for step in reversed(steps)])
    with contextlib.suppress(np.linalg.LinAlgError):
        orbit = [np.append(np.linalg.solve(np.eye(len(F) - 1) - F[:-1, :-1], F[:-1, -1]), 1)]
        for step in steps[:-1]:
            orbit.append(step.closed @ orbit[-1])
        return np.array(orbit)
    return None


def _rate(steps: list[Step], orbit: Array, reference: Array) -> float:
    rate = noise = 0.0
    for step, x in zip(steps, orbit, strict=True):
        data, u = step.data, step.gain @ x
        rate += x @ data.Phi @ x / 2 + x @ data.N @ u - u @ data.R @ u / 2
        terms = quadratic_form(np.abs(data.Phi), np.abs(x)) + quadratic_form(np.abs(data.R), np.abs(u))
        moved = np.abs(data.A[:-1, -1]) + np.abs(x[:-1]) + np.abs(reference)
        noise += 64 * EPS * terms + _NO_COST * quadratic_form(np.abs(step.earlier[:-1, :-1]), moved)
    return rate if abs(rate) > noise else 0.0
