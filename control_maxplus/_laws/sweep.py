"""The Riccati sweep that turns a terminal payoff y'Py / 2 + p'y into inputs."""

import numpy as np

from .._numerics.errors import ArgumentError
from .._numerics.linalg import Array
from .._numerics.progress import Progress
from .._problem.problem import Problem
from .._riccati import recursion as riccati
from .interface import Feedback

MAX_NUMBERS = 10**8


def sweep(problem: Problem, P: Array, p: Array | None, steps: int, progress: Progress) -> list[Feedback]:
    """The feedback of each of `steps` steps, first to last. Gains are computed until they stop changing."""
    plan: list[Feedback] = []
    settled, recursion = False, riccati.recursion(problem, P)
    for count in range(steps):
        if not settled:
            if count * problem.B.size > MAX_NUMBERS:
                raise ArgumentError(
                    f"the gains of {steps:,} steps exceed the limit of {MAX_NUMBERS:,} numbers; pass a smaller steps"
                )
            step = next(recursion)
            settled, P = riccati.settled(step.earlier, P), step.earlier
            push, back = step.root.dot(step.root.T).dot(problem.B.T), (problem.A + problem.B.dot(step.gain)).T
            unforced = step.gain, 0.0
        if p is None:
            plan.append(unforced)
        else:
            plan.append((step.gain, push.dot(p)))
            p = back.dot(p)
            if count % 64 == 63 and np.abs(p).max() < 1e-250:
                p = None
        if count % 1024 == 1023:
            progress.advance()
    return plan[::-1]
