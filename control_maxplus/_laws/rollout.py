"""From the gains of a Riccati sweep and a costate at its end, to states and inputs."""

from collections.abc import Sequence

import numpy as np

from .._numerics.linalg import Array
from .._numerics.precise import is_precise, like, rounded
from .._numerics.progress import Progress
from .._problem.problem import Problem
from .._riccati.recursion import Step

_CHUNK = 1024  # steps between reports of progress
_VANISHED = 1e-250  # a costate this small is dropped, before it is subnormal and slow


def rollout(
    steps: Sequence[Step], x0: Array, costate: Array | None, progress: Progress
) -> tuple[Array, Array]:
    """The deviations of the states and the inputs, with the step on the first axis."""
    m = steps[0].data.m if steps else 0
    states, inputs = like(np.zeros((len(steps) + 1, len(x0))), x0), like(np.zeros((len(steps), m)), x0)
    pushes: list[Array | None] = [None] * len(steps)
    for k in range(len(steps) - 1, -1, -1):
        if costate is None or (k % 64 == 0 and not is_precise(x0) and np.abs(costate).max() < _VANISHED):
            break
        step = steps[k]
        if step.data.discount != 1:
            costate = step.data.discount * costate
        pushes[k] = push = costate.dot(step.data.B).dot(step.root)
        costate = costate.dot(step.data.A) + push.dot(step.coupling)
    states[0] = x = x0
    for k, (step, push) in enumerate(zip(steps, pushes, strict=True)):  # type: ignore[assignment]
        inputs[k] = u = step.root.dot(step.coupling.dot(x) if push is None else step.coupling.dot(x) + push)
        states[k + 1] = x = step.data.A.dot(x) + step.data.B.dot(u)
        if k % _CHUNK == _CHUNK - 1:
            progress.advance(_CHUNK)
    return states, inputs


def running_payoff(problem: Problem, states: Array, inputs: Array) -> Array:
    """What a run from step 0 earns before its end, as an array of one entry."""
    if not len(inputs):
        return like(np.zeros(1), states)
    data, x, u = problem.at(np.arange(len(inputs))), states[:-1], inputs
    times = lambda M, z: z @ M.T if M.ndim == 2 else (M @ z[:, :, None])[:, :, 0]
    each = (x * (times(data.Phi, x) / 2 + times(data.N, u))).sum(axis=1) - (u * times(data.R, u)).sum(
        axis=1
    ) / 2
    if problem.discount != 1:
        each = each * np.cumprod([problem.discount**0, *[problem.discount] * (len(each) - 1)])
    return each.sum(keepdims=True)


def with_stated_plant(problem: Problem, x0: Array, inputs: Array) -> Array:
    """The states under these inputs, for a law that has left out the motion of modes that nothing sees."""
    states = [rounded(x0)]
    for u in rounded(inputs):
        states.append(problem.A @ states[-1] + problem.B @ u)
    return np.array(states)
