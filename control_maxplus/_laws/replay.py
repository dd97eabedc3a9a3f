"""What a run earns, and where it takes the plant."""

import numpy as np

from .._numerics.linalg import Array
from .._numerics.precise import like, rounded
from .._problem.problem import Problem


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
