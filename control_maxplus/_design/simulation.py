"""A run of states and inputs, as python-control's `TimeResponseData`."""

import copy
from typing import Any

import control as ct
import numpy as np

from .._numerics.errors import ArgumentError, UnboundedError
from .._numerics.linalg import Array
from .._problem.arguments import MAX_NUMBERS
from .._problem.problem import Problem

MAX_STEPS = 2 * 10**6


class Trajectory(ct.TimeResponseData):
    """The last sample has no input. Its zero is kept out of the plot, where it would be a spike."""

    def plot(self, *args: Any, **keywords: Any) -> ct.ControlPlot:
        from .._figures.responses import held

        drawn = copy.copy(self)
        drawn.u = held(self.u)
        return ct.TimeResponseData.plot(drawn, *args, **keywords)


def check_length(problem: Problem, steps: int) -> None:
    limit = min(MAX_STEPS, MAX_NUMBERS // (problem.n + problem.m + problem.signals.C.shape[-2]))
    if steps > limit:
        raise ArgumentError(
            f"a trajectory of {steps:,} steps is too long to hold: the limit for this plant is {limit:,} steps. "
            "Pass steps= to get its beginning; value and policy take any horizon"
        )


def response(
    problem: Problem, states: Array, inputs: Array, name: str, horizon: float
) -> ct.TimeResponseData:
    """Return the response for states of shape (steps + 1, n) and inputs of shape (steps, m).

    The last sample has no input, and is given a zero. `horizon` tells data that end from data that repeat.
    """
    if not np.isfinite(states).all():
        raise UnboundedError(
            f"the state overflows at step {np.isfinite(states).all(axis=1).argmin():,}: the inputs leave an "
            "unstable mode to grow. Pass a smaller steps, or give that mode some weight"
        )
    signals = problem.signals
    inputs = np.vstack([inputs, np.zeros(problem.m)])
    if signals.C.ndim == 2:
        outputs = signals.C @ states.T + signals.D @ inputs.T
    else:
        steps = np.arange(len(states))
        steps = np.minimum(steps, problem.period - 1) if problem.period >= horizon else steps % problem.period
        outputs = (signals.C[steps] @ states[:, :, None] + signals.D[steps] @ inputs[:, :, None])[:, :, 0].T
    return Trajectory(
        signals.period * np.arange(len(states)),
        outputs,
        states.T,
        inputs.T,
        output_labels=signals.outputs,
        state_labels=signals.states,
        input_labels=signals.inputs,
        sysname=name,
        title=f"Trajectory under {name}",
    )
