"""Running a plan on the plant, as python-control's `TimeResponseData`."""

from collections.abc import Iterable

import control as ct
import numpy as np

from .._laws.interface import Feedback
from .._laws.sweep import MAX_NUMBERS
from .._numerics.errors import ArgumentError, UnboundedError
from .._numerics.linalg import Array
from .._numerics.progress import Progress
from .._problem.problem import Problem

MAX_STEPS = 2 * 10**6


def check_length(problem: Problem, steps: int) -> None:
    limit = min(MAX_STEPS, MAX_NUMBERS // (problem.n + problem.m + len(problem.signals.C)))
    if steps > limit:
        raise ArgumentError(
            f"a trajectory of {steps:,} steps is too long to hold: the limit for this plant is {limit:,} steps. "
            "Pass steps= to get its beginning; value and policy take any horizon"
        )


def simulate(
    problem: Problem, x0: Array, plan: Iterable[Feedback], steps: int, progress: Progress, name: str
) -> ct.TimeResponseData:
    A, B, signals = problem.A, problem.B, problem.signals
    states, inputs = np.empty((steps + 1, problem.n)), np.zeros((steps + 1, problem.m))
    states[0] = x = x0
    with np.errstate(all="ignore"):
        for k, (gain, offset) in enumerate(plan):
            inputs[k] = u = gain.dot(x) + offset
            states[k + 1] = x = A.dot(x) + B.dot(u)
            if k % 1024 == 1023:
                progress.advance(1024)
    if not np.isfinite(x).all():
        raise UnboundedError(
            f"the state overflows at step {np.isfinite(states).all(axis=1).argmin():,}: the inputs leave an "
            "unstable mode to grow. Pass a smaller steps, or give that mode some weight"
        )
    return ct.TimeResponseData(
        signals.period * np.arange(steps + 1),
        signals.C @ states.T + signals.D @ inputs.T,
        states.T,
        inputs.T,
        output_labels=signals.outputs,
        state_labels=signals.states,
        input_labels=signals.inputs,
        sysname=name,
        title=f"Trajectory under {name}",
    )
