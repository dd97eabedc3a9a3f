"""From a Hessian and a costate at the end of some steps, to the states and inputs along them."""

import contextlib
from collections.abc import Sequence

import numpy as np

from .._numerics.errors import FiniteEscape
from .._numerics.linalg import Array
from .._numerics.precise import is_precise, like
from .._numerics.progress import Progress
from .._problem.problem import Problem
from .propagator import Propagator, apply_terminal, one_step, product
from .recursion import Step, Sweep, step
from .second_run import SAFE_GROWTH

_CHUNK = 1024  # steps between reports of progress
_VANISHED = 1e-250  # a costate this small is dropped, before it is subnormal and slow
# Bisection takes a few dozen matrix products. It is the faster where steps times states exceed this.
_WORTH_BISECTING = 4000


class Rollout:
    """The optimal run of the first steps, before the payoff y'Py / 2 + costate' y."""

    def __init__(self, problem: Problem, P: Array, steps: int) -> None:
        self.problem, self.steps = problem, steps
        self.halves: dict[int, tuple[Propagator, Propagator]] = {}
        if not (problem.varies or is_precise(P)) and steps * problem.order > _WORTH_BISECTING and steps > 32:
            with contextlib.suppress(FiniteEscape):
                stretches = {1: one_step(problem, P if P.any() else None)}
                self.growth = self._split(steps, stretches)
                self.last = step(problem, P)
        if not self.halves or not getattr(self, "growth", np.inf) <= SAFE_GROWTH:
            self.halves, self.sweep = {}, Sweep(problem, P, steps).last(steps)
            self.growth = max((one.growth for one in self.sweep), default=1.0)

    def _split(self, steps: int, stretches: dict[int, Propagator], whole: bool = False) -> float:
        """Prepare to find the state between a power of two of these steps and the rest. Returns the growth."""
        if steps in stretches:
            return stretches[steps].growth
        first = _first_part(steps)
        growth = max(self._split(part, stretches, True) for part in (first, steps - first))
        if not growth <= SAFE_GROWTH:
            raise FiniteEscape
        closed, second = (
            apply_terminal(stretches[first], stretches[steps - first].H),
            stretches[steps - first],
        )
        self.halves[steps] = closed, second
        if whole:
            stretches[steps] = product(stretches[first], second, closed)
        return max(growth, stretches.get(steps, closed).growth)

    def __call__(self, x0: Array, costate: Array | None, progress: Progress) -> tuple[Array, Array]:
        """The deviations of the states and the inputs, with the step on the first axis."""
        if self.halves:
            return self._bisected(x0, 0 * x0 if costate is None else costate)
        return _stepped(self.sweep, self.problem.m, x0, costate, progress)

    def _bisected(self, x0: Array, costate: Array) -> tuple[Array, Array]:
        """The state and costate in the middle of a stretch follow from those at its ends, for all of one length at once."""
        states, costates = np.zeros((2, self.steps + 1, len(x0)))
        states[0], costates[-1] = x0, costate
        starts = {self.steps: [np.zeros(1, int)]}
        while (length := max(starts)) > 1:
            (closed, second), first, begun = (
                self.halves[length],
                _first_part(length),
                np.concatenate(starts.pop(length)),
            )
            carried = second.decay**2 * costates[begun + length] @ second.F
            states[begun + first] = middle = states[begun] @ closed.F.T + carried @ closed.L @ closed.L.T
            costates[begun + first] = carried + middle @ second.H
            starts.setdefault(first, []).append(begun)
            starts.setdefault(length - first, []).append(begun + first)
        last, data = self.last, self.last.data
        inputs = (
            states[:-1] @ last.coupling.T + data.discount * costates[1:] @ data.B @ last.root
        ) @ last.root.T
        states[-1] = data.A @ states[-2] + data.B @ inputs[-1]
        return states, inputs


def _first_part(steps: int) -> int:
    return 1 << (steps - 1).bit_length() - 1


def _stepped(
    steps: Sequence[Step], m: int, x0: Array, costate: Array | None, progress: Progress
) -> tuple[Array, Array]:
    states, inputs = like(np.zeros((len(steps) + 1, len(x0))), x0), like(np.zeros((len(steps), m)), x0)
    pushes: list[Array | None] = [None] * len(steps)
    for k in range(len(steps) - 1, -1, -1):
        if costate is None or (k % 64 == 0 and not is_precise(x0) and np.abs(costate).max() < _VANISHED):
            break
        one = steps[k]
        if one.data.discount != 1:
            costate = one.data.discount * costate
        pushes[k] = pushed = costate.dot(one.data.B).dot(one.root)
        costate = costate.dot(one.data.A) + pushed.dot(one.coupling)
    states[0] = x = x0
    for k, (one, push) in enumerate(zip(steps, pushes, strict=True)):
        inputs[k] = u = one.root.dot(one.coupling.dot(x) if push is None else one.coupling.dot(x) + push)
        states[k + 1] = x = one.data.A.dot(x) + one.data.B.dot(u)
        if k % _CHUNK == _CHUNK - 1:
            progress.advance(_CHUNK)
    return states, inputs
