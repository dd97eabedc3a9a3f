"""A law as a python-control system, for `control.interconnect`."""

import math
import re
from collections.abc import Callable, Sequence, Set
from operator import methodcaller
from typing import Any, NamedTuple

import control as ct
import numpy as np

from .._numerics.errors import ArgumentError, ConvergenceError, InfeasibleError, TooLong, UnboundedError, warn
from .._numerics.linalg import Array
from .._problem import arguments
from .._problem.problem import Problem
from .schedule import Schedule

Labels = str | Sequence[str] | None

# These are heuristics. A time within this share of a period from a sample is that sample. It must exceed the
# round-off in t / dt, and be too small to hide a wrong sampling time.
_ON_THE_GRID = 1e-6
# A state this near to the predicted one, relative to each entry or to the largest, keeps the last search's result.
# Smaller tolerances cost more searches, and larger ones would ignore small disturbances.
_AS_PREDICTED = 1e-11
_AS_PREDICTED_NEAR_ZERO = 1e-14
_MAX_REMEMBERED = 64  # inputs of a steady law, kept because `interconnect` repeats its trial states


class _Action(NamedTuple):
    """What the controller does at one state."""

    input: Array
    warnings: list[str]  # to be issued only if the state is real, and not a trial
    costates: Array | None = None  # from which the input came, if the law has them


def controller(
    schedule: Schedule, dt: Any, name: str | None, inputs: Labels, outputs: Labels
) -> ct.NonlinearIOSystem:
    """Return the law as a system from the plant's state to its input. Its own states are the integrators."""
    solution = schedule.first
    problem = solution.problem
    signals = problem.signals
    n = problem.n - problem.integrators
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
        origin = np.zeros(problem.n)
        if solution.ask(methodcaller("quick_inputs", origin, 0)) is None:
            # A linear system cannot report a target that no input ever reaches, so that is checked now.
            decision, diagnostics = solution.decide(origin[:, None], 0, inputs=True)
            diagnostics.warn()
            diagnostics.require_feasible(decision.values)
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
    """Return the sampling time of the controller. `own` is that of the plant, or True if it has none."""
    if dt is None or dt is True:
        return own
    dt = arguments.positive_number(dt, "dt")
    if own is not True and not math.isclose(dt, own, rel_tol=_ON_THE_GRID):
        raise ArgumentError(
            f"dt is {dt:g}, but the law was designed for a plant with dt = {own:g}; leave dt out"
        )
    return dt


def _labels(given: Labels, default: list[str], name: str) -> list[str]:
    """Return labels that python-control accepts: all different, and without dots, which mark subsystems."""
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
    signals = problem.signals
    C, D = (X if X.ndim == 2 else X[0] for X in (signals.C, signals.D))
    without_feedthrough = ~D.any(axis=1)
    plant_states = signals.states[: problem.n - problem.integrators]
    labels = []
    for unit_row, label in zip(np.eye(problem.n), plant_states, strict=False):
        equal = (unit_row == C).all(axis=1) & without_feedthrough
        outputs = [signals.outputs[i] for i in np.flatnonzero(equal) if i < len(signals.outputs)]
        labels.append(label if label in outputs or not outputs else outputs[0])
    return labels


class _Controller(ct.NonlinearIOSystem):
    """A system whose direct calls warn at once. Unlike those from `interconnect`, they are never trials."""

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
        self.schedule = schedule
        self.dt = dt
        self.problem = schedule.first.problem
        self._solution = schedule.first
        self._now: int | None = None  # the step of the latest call
        self._actions: dict[bytes, _Action] = {}  # by state
        self._last: tuple[Array, _Action] | None = None  # the latest state, and what was done there
        self._predicted: tuple[Array, Array] | None = (
            None  # this step's state, and the costates that hold there
        )

    def alone(self, call: Callable[[], Array]) -> Array:
        """Make a call that is no part of a simulation, and issue its warnings at once."""
        self._now = None
        try:
            result = call()
            self._report()
        finally:
            self._now = None
        return result

    def step_at(self, t: float) -> int:
        """Return the step at time t. Without a sampling time, a law that varies needs the times 0, 1, 2, ..."""
        steps = t / float(self.dt)
        step = max(0, round(steps))
        skipped = self._now == 0 and step > 1
        off_grid = abs(steps - round(steps)) > _ON_THE_GRID
        if self.dt is True and not self.schedule.steady and (off_grid or skipped):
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
        own_states = np.ravel(integrals)[: self.problem.integrators]
        x = np.concatenate([np.ravel(measured), own_states]).astype(float)
        key = x.tobytes()
        if key not in self._actions:
            self._actions[key] = self._solve(x[:, None], step)
        action = self._actions[key]
        self._last = (x, action)
        return action.input.copy()

    def _report(self) -> None:
        """Issue the warnings of the latest call, which has proved to be real."""
        if self._last is None:
            return
        _, action = self._last
        self._last = None
        for message in action.warnings:
            warn(message)

    def _advance(self, step: int) -> None:
        """Move on to this step: report the one before, predict the state, and move a receding window."""
        schedule = self.schedule
        previous = self._now
        self._now = step
        self._predicted = None
        continues = previous is not None and (step == previous + 1 or (schedule.steady and step > previous))
        if continues and previous is not None and self._last is not None:
            x, action = self._last
            self._report()
            if action.costates is not None and not schedule.receding and step < schedule.first.horizon:
                self._predicted = (self._next_state(x, action.input, previous), action.costates)
        elif step >= schedule.first.horizon and not schedule.receding:
            warn(
                f"the simulation starts at step {step:,}, past the horizon of {schedule.first.horizon:,}, so only the last "
                "step's law is used. Time 0 is step 0: start there, or use iosystem(receding=True)"
            )
        if not schedule.steady or len(self._actions) > _MAX_REMEMBERED or previous is None or step < previous:
            self._actions = {}
        if schedule.receding and schedule.period != 1:
            self._solution = schedule.window(step)

    def _next_state(self, x: Array, u: Array, step: int) -> Array:
        """Return the state that the model predicts after the input u."""
        problem = self.problem
        data = problem.at(step)
        state_deviation = problem.deviations(x[:, None], step)[:, 0]
        input_deviation = u - problem.input_origin(step)
        next_deviation = data.A @ state_deviation + data.B @ input_deviation
        return next_deviation[: problem.n] + problem.state_origin(step + 1)

    def _solve(self, x: Array, time: int) -> _Action:
        """Return the action at the state x, of shape (n, 1), at this step of the simulation.

        Where there is no optimal input, the action has a substitute and a warning, so that the simulation goes on.
        """
        solution = self._solution
        receding = self.schedule.receding
        step = 0 if receding else int(min(time, solution.horizon - 1))
        if not np.isfinite(x).all():
            text = "the state is not finite, so the input is at rest: the loop has diverged"
            return _Action(self._resting(step), [text])
        if self._predicted is not None and not solution.law.exact:
            # While the plant moves as predicted, the last search holds and need not be repeated.
            predicted, costates = self._predicted
            floor = _AS_PREDICTED_NEAR_ZERO * np.abs(predicted).max()
            if np.allclose(x[:, 0], predicted, rtol=_AS_PREDICTED, atol=floor):
                inputs = solution.law.follow(x, step, costates)
                if inputs is not None:
                    return _Action(inputs[:, 0], [], costates)
        try:
            quick = solution.ask(methodcaller("quick_inputs", x[:, 0], step))
            if quick is not None:
                return _Action(quick, [])
            decision, diagnostics = solution.decide(x, step, inputs=True)
            diagnostics.require_feasible(decision.values)
        except InfeasibleError:
            if time >= solution.horizon and not receding and solution.terminal.targeted:
                text = "past the horizon the target is out of reach in one step, so the input is at rest; try receding=True"
                return _Action(self._resting(step), [text])
            trouble = "the target or the state limits are out of reach"
        except (ConvergenceError, UnboundedError, TooLong) as error:
            trouble = f"no optimum was found ({error})"
        else:
            assert decision.inputs is not None
            return _Action(decision.inputs[:, 0], diagnostics.messages(), decision.costates)
        return _Action(self._nearest(x, step), [f"{trouble}, so the controller comes as near as it can"])

    def _resting(self, step: int) -> Array:
        return self._clipped(self._solution.problem.input_origin(step)[:, None], step)

    def _clipped(self, inputs: Array, step: int) -> Array:
        limits = self._solution.problem.limits
        return (inputs if limits is None else limits.clip(inputs, step))[:, 0]

    def _nearest(self, x: Array, step: int) -> Array:
        inputs = self._solution.law.nearest(x, step)
        return self._resting(step) if inputs is None else self._clipped(inputs, step)
