"""A law as a python-control system, for `control.interconnect`."""

import math
import warnings
from typing import Any

import control as ct
import numpy as np

from .._laws import Law
from .._numerics.errors import AccuracyWarning, InfeasibleError, warn
from .._numerics.linalg import Array
from .._numerics.progress import Progress
from .._problem.problem import Problem


def controller(problem: Problem, law: Law, horizon: float, receding: bool) -> ct.NonlinearIOSystem:
    n, signals = problem.n - problem.integrators, problem.signals
    labels = {"inputs": _state_signals(problem), "outputs": signals.inputs, "states": signals.states[n:]}
    sums = problem.A[n:, :n]  # what the integrators, if any, add up
    if law.linear and (receding or horizon == math.inf):
        gain = law.inputs(np.eye(problem.n), 0, Progress())
        return ct.ss(np.eye(len(sums)), sums, gain[:, n:], gain[:, :n], signals.dt, **labels)
    feedback = _Feedback(problem, law, int(horizon), receding)
    if not len(sums):
        return ct.nlsys(None, feedback, dt=signals.dt, inputs=labels["inputs"], outputs=labels["outputs"])
    return ct.nlsys(lambda t, z, x, params: z + sums @ x, feedback, dt=signals.dt, **labels)


def _state_signals(problem: Problem) -> list[str]:
    """`interconnect` joins outputs to inputs by name, so a state goes by the name of an output that equals it."""
    signals, labels = problem.signals, []
    for state, label in zip(
        np.eye(problem.n), signals.states[: problem.n - problem.integrators], strict=False
    ):
        outputs = [
            signals.outputs[i]
            for i in np.flatnonzero((state == signals.C).all(axis=1) & ~signals.D.any(axis=1))
        ]
        labels.append(label if label in outputs or not outputs else outputs[0])
    return labels


class _Feedback:
    """The output function of the controller.

    To resolve a loop, `interconnect` calls it several times a step, first with all signals at zero.
    That trial call must neither cost a search each time nor stop the simulation.
    """

    def __init__(self, problem: Problem, law: Law, horizon: int, receding: bool) -> None:
        self.problem, self.law, self.horizon, self.receding = problem, law, horizon, receding
        self._answers: dict[tuple[int, bytes], Array | InfeasibleError] = {}
        self._expected: tuple[int, Array, Array | None] | None = None  # step, state and costate of the plan
        self._suspect: tuple[int, InfeasibleError] | None = None  # a zero state that may have been real

    def __call__(self, t: float, integrals: Array, measured: Array, params: Any) -> Array:
        time = max(0, round(t / self.problem.signals.period))
        step = 0 if self.receding else min(time, self.horizon - 1)
        x = np.concatenate([np.ravel(measured), np.ravel(integrals)]).astype(float)
        trial, overtime = not np.any(measured), time >= self.horizon and not self.receding
        suspect, self._suspect = self._suspect, None
        if suspect is not None and suspect[0] == time - 1:
            raise suspect[1]
        key = step, x.tobytes()
        if key not in self._answers:
            if len(self._answers) > 4096:
                self._answers.clear()
            self._answers[key] = self._solve(x[:, None], step, quiet=trial or overtime)
        answer = self._answers[key]
        if not isinstance(answer, InfeasibleError):
            return answer.copy()
        if overtime:
            if time > self.horizon and not trial:
                warn(
                    "past the horizon the target is out of reach in one step, so the input is zero; try receding=True"
                )
        elif trial:
            self._suspect = time, answer
        else:
            raise answer
        return np.zeros(self.problem.m)

    def _solve(self, x: Array, step: int, quiet: bool) -> Array | InfeasibleError:
        try:
            with warnings.catch_warnings():
                if quiet:
                    warnings.simplefilter("ignore", AccuracyWarning)
                costate = self._costate(x, step)
                u = self.law.inputs(x, step, Progress(), costate)
        except InfeasibleError as error:
            return error
        if not quiet or self._expected is None or self._expected[0] != step:
            self._expected = step + 1, self.problem.A @ x + self.problem.B @ u, costate
        return u[:, 0]

    def _costate(self, x: Array, step: int) -> Array | None:
        """While the plant does as predicted, the last search still holds."""
        if self._expected is not None:
            planned_step, planned, costate = self._expected
            if planned_step == step and np.allclose(
                x, planned, rtol=1e-11, atol=1e-14 * np.abs(planned).max()
            ):
                return costate
        return self.law.costates(x, step, Progress())
