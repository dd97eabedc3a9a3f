"""A law as a python-control system, for `control.interconnect`."""

import math
import re
from collections.abc import Callable, Sequence, Set
from dataclasses import dataclass
from typing import Any

import control as ct
import numpy as np

from .._numerics.errors import ArgumentError, ConvergenceError, InfeasibleError, TooLong, UnboundedError, warn
from .._numerics.linalg import Array
from .._problem import arguments
from .._problem.problem import Problem
from .solution import Solution

Labels = str | Sequence[str] | None
_ON_THE_GRID = 1e-6  # of a period: a time this near to a sample is that sample
_AS_PLANNED = 1e-11  # relative: a state this near to the one foreseen is that state


@dataclass(frozen=True, eq=False)
class Schedule:
    """Which problem, and which step of it, each step of a simulation uses."""

    first: Solution
    window: Callable[[int], Solution]  # the problem that starts at a later step of the data
    period: float  # of the data; inf if they never repeat
    receding: bool
    reference: Callable[[int], Array]  # which the integrators subtract

    @property
    def steady(self) -> bool:
        return self.period == 1 and (self.receding or self.first.horizon == math.inf)


def controller(
    schedule: Schedule, dt: Any, name: str | None, inputs: Labels, outputs: Labels
) -> ct.NonlinearIOSystem:
    solution, problem = schedule.first, schedule.first.problem
    n, signals = problem.n - problem.integrators, problem.signals
    dt = _period(dt, signals.dt)
    if name is not None and not (isinstance(name, str) and "." not in name):
        raise ArgumentError(f"name must be a string without dots, such as 'controller', not {name!r}")
    labels: dict[str, Any] = {
        "inputs": _labels(inputs, _state_signals(problem), "inputs"),
        "outputs": _labels(outputs, signals.inputs, "outputs"),
        "name": name,
    }
    sums = problem.at(0).A[n : problem.n, :n]  # what the integrators, if any, add up
    if (
        schedule.steady
        and solution.affine
        and not solution.feedback(1).offsets.any()
        and not schedule.reference(0).any()
    ):
        solution.inputs(np.zeros((problem.n, 1)), 0)  # raises if no input ever reaches the target
        gain = solution.feedback(1).gains[0]
        return ct.ss(
            np.eye(len(sums)), sums, gain[:, n:], gain[:, :n], dt, states=signals.states[n:], **labels
        )
    feedback = _Feedback(schedule, dt)
    if not len(sums):
        return _Controller(None, feedback, dt=dt, **labels)
    update = lambda t, z, x, params: z + sums @ (x - schedule.reference(feedback.step_at(t)))
    return _Controller(update, feedback, dt=dt, states=signals.states[n:], **labels)


def _period(dt: Any, own: Any) -> Any:
    if dt is None or dt is True:
        return own
    dt = arguments.positive_number(dt, "dt")
    if own is not True and not math.isclose(dt, own, rel_tol=_ON_THE_GRID):
        raise ArgumentError(
            f"dt is {dt:g}, but the law was designed for a plant with dt = {own:g}; leave dt out"
        )
    return dt


def _labels(given: Labels, default: list[str], name: str) -> list[str]:
    """python-control takes a dot for a subsystem, and wants every label once."""
    if given is None:
        labels = [label.replace(".", "_") for label in default]
        return [
            label if labels.count(label) == 1 else f"{re.sub(r'[][]', '', label)}_{i}"
            for i, label in enumerate(labels)
        ]
    if isinstance(given, str):
        return [given] if len(default) == 1 else [f"{given}[{i}]" for i in range(len(default))]
    labels = list(given) if np.iterable(given) else []
    are_strings = all(isinstance(one, str) and "." not in one for one in labels)
    if not are_strings or len(set(labels)) != len(default):
        raise ArgumentError(
            f"{name} must be {len(default)} different labels without dots, or one name for them all"
        )
    if isinstance(given, Set) and len(labels) > 1:
        warn(f"{name} is a set, which has no order, and is taken as {labels}. Pass a list", UserWarning)
    if len(labels) != len(default):
        warn(
            f"{name} has {len(labels)} labels for {len(default)} signals, and the repeated ones are dropped. Pass "
            "each label once",
            UserWarning,
        )
    return list(dict.fromkeys(labels))


def _state_signals(problem: Problem) -> list[str]:
    """`interconnect` joins outputs to inputs by name, so a state goes by the name of an output that equals it."""
    signals, labels = problem.signals, []
    C, D = (X if X.ndim == 2 else X[0] for X in (signals.C, signals.D))
    for state, label in zip(
        np.eye(problem.n), signals.states[: problem.n - problem.integrators], strict=False
    ):
        outputs = [
            signals.outputs[i]
            for i in np.flatnonzero((state == C).all(axis=1) & ~D.any(axis=1))
            if i < len(signals.outputs)
        ]
        labels.append(label if label in outputs or not outputs else outputs[0])
    return labels


class _Controller(ct.NonlinearIOSystem):
    """A call of its own, unlike one from `interconnect`, is never a trial, and may be for any time."""

    def output(self, t: float, x: Any, u: Any, params: Any = None) -> Array:
        return self.outfcn.alone(lambda: ct.NonlinearIOSystem.output(self, t, x, u, params))

    def __call__(self, u: Any, params: Any = None, squeeze: Any = None) -> Array:
        return self.outfcn.alone(lambda: ct.NonlinearIOSystem.__call__(self, u, params, squeeze))


class _Feedback:
    """The output function of the controller.

    To resolve a loop, `interconnect` calls it several times a step, with signals that are not yet right.
    Only the last call of a step is real, so a warning is held until the time moves on.
    """

    def __init__(self, schedule: Schedule, dt: Any) -> None:
        self.schedule, self.dt, self.problem = schedule, dt, schedule.first.problem
        self._now: int | None = None
        self._answers: dict[bytes, tuple[Array, list[str], Array | None]] = {}
        # The state, input, warnings and costates.
        self._last: tuple[Array, Array, list[str], Array | None] | None = None
        self._foreseen: tuple[Array, Array] | None = None  # the state, and the costates that hold there
        self._solution = schedule.first

    def alone(self, call: Callable[[], Array]) -> Array:
        self._now = None
        try:
            result = call()
            self._report()
        finally:
            self._now = None
        return result

    def step_at(self, t: float) -> int:
        steps = t / float(self.dt)
        step = max(0, round(steps))
        skipped = self._now is not None and self._now == 0 and step > 1
        if (
            self.dt is True
            and not self.schedule.steady
            and (abs(steps - round(steps)) > _ON_THE_GRID or skipped)
        ):
            self._now = None
            raise ArgumentError(
                f"the law changes with the step, but its plant had no sampling time, and time {t:g} is not the next "
                "whole step. Give the period of the simulation, as in iosystem(dt=0.1)"
            )
        return step

    def __call__(self, t: float, integrals: Array, measured: Array, params: Any) -> Array:
        step = self.step_at(t)
        if step != self._now:
            self._advance(step)
        x = np.concatenate([np.ravel(measured), np.ravel(integrals)[: self.problem.integrators]]).astype(
            float
        )
        key = x.tobytes()
        if key not in self._answers:
            self._answers[key] = self._solve(x[:, None], step)
        self._last = x, *self._answers[key]
        return self._last[1].copy()

    def _report(self) -> None:
        last, self._last = self._last, None
        for message in last[2] if last else ():
            warn(message)

    def _advance(self, step: int) -> None:
        schedule, previous, last = self.schedule, self._now, self._last
        self._now, self._foreseen = step, None
        if (
            previous is not None
            and last is not None
            and (step == previous + 1 or schedule.steady and step > previous)
        ):
            self._report()
            if last[3] is not None and not schedule.receding and step < schedule.first.horizon:
                self._foreseen = self._next_state(last[0], last[1], previous), last[3]
        elif step >= schedule.first.horizon and not schedule.receding:
            warn(
                f"the simulation starts at step {step:,}, past the horizon of {schedule.first.horizon:,}, so only the last "
                "step's law is used. Time 0 is step 0: start there, or use iosystem(receding=True)"
            )
        if not schedule.steady or len(self._answers) > 64 or previous is None or step < previous:
            self._answers = {}
        if schedule.receding and schedule.period != 1:
            self._solution = schedule.window(
                step if schedule.period == math.inf else step % int(schedule.period)
            )

    def _next_state(self, x: Array, u: Array, step: int) -> Array:
        problem, data = self.problem, self.problem.at(step)
        moved = data.A @ problem.deviations(x[:, None], step)[:, 0] + data.B @ (
            u - problem.input_origin(step)
        )
        return moved[: problem.n] + problem.state_origin(step + 1)

    def _solve(self, x: Array, time: int) -> tuple[Array, list[str], Array | None]:
        """The input; what to say of it, should this call prove real; and the costates that gave it."""
        solution, schedule = self._solution, self.schedule
        step = 0 if schedule.receding else int(min(time, solution.horizon - 1))
        if not np.isfinite(x).all():
            return (
                self._resting(step),
                ["the state is not finite, so the input is at rest: the loop has diverged"],
                None,
            )
        # While the plant does as foreseen, the last search holds.
        if self._foreseen is not None and not solution.law.exact:
            planned, costates = self._foreseen
            if np.allclose(
                x[:, 0], planned, rtol=_AS_PLANNED, atol=_AS_PLANNED / 1e3 * np.abs(planned).max()
            ):
                inputs = solution.law.follow(x, step, costates)
                if inputs is not None:
                    return inputs[:, 0], [], costates
        try:
            if (quick := solution.quick_inputs(x, step)) is not None:
                return quick, [], None
            found = solution.answers(x, step, inputs=True, values=False, quiet=True)
            found.require_feasible(x, solution)
        except InfeasibleError:
            if time >= solution.horizon and not schedule.receding and solution.terminal.targeted:
                text = "past the horizon the target is out of reach in one step, so the input is at rest; try receding=True"
                return self._resting(step), [text], None
            trouble = "the target or the state limits are out of reach"
        except ValueError as error:
            if not isinstance(error, ConvergenceError | UnboundedError | TooLong):
                raise
            trouble = f"no optimum was found ({error})"
        else:
            assert found.inputs is not None
            return found.inputs[:, 0], found.complaints(x), found.costates
        return self._nearest(x, step), [f"{trouble}, so the controller comes as near as it can"], None

    def _resting(self, step: int) -> Array:
        return self._clipped(self._solution.problem.input_origin(step)[:, None], step)

    def _clipped(self, inputs: Array, step: int) -> Array:
        limits = self._solution.problem.limits
        return (inputs if limits is None else limits.clip(inputs, step))[:, 0]

    def _nearest(self, x: Array, step: int) -> Array:
        inputs = self._solution.law.nearest(x, step)
        return self._resting(step) if inputs is None else self._clipped(inputs, step)
