"""What every law provides. States are columns, and values are those of the maximisation."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from .._numerics.errors import ArgumentError, NotAffineError, UnboundedError
from .._numerics.linalg import TINY, Array
from .._numerics.precise import rounded
from .._numerics.progress import Progress
from .._problem.problem import Problem

# From one state: the input and the final state, which is None if no function needs to be asked about it.
Shortcut = Callable[[Array], tuple[Array, Array | None] | None]

TRUSTED = 1e-8  # an answer with less relative doubt needs no more digits
# A value is judged against itself, but where it is near zero against this share of its honest parts,
_PARTS = 1e-4
# and where those are zero too, against this share of the terms that cancel in it.
_TERMS = 1e-22
# A solver's own round-off is also judged against this value, since at the tip of a norm there is no other.
LEAST_VALUE = 1e-12


@dataclass(slots=True, eq=False)
class Request:
    progress: Progress
    inputs: bool = False
    bounds: bool = False  # a proof for every state
    values: bool = True  # if not, they need only tell the feasible states from the others


@dataclass(slots=True, eq=False)
class Decision:
    """For each state. The last four are None where the law has no use for them."""

    values: Array
    error_estimate: Array  # relative, of the value and the inputs; inf for an infinite value that is unproven
    inputs: Array | None = None
    upper_bounds: Array | None = None  # as in `Optimum`
    flags: Array | None = None
    final_states: Array | None = None
    costates: Array | None = None  # the slope p of the payoff that has the same optimal inputs

    def update(self, which: Array, other: "Decision", chosen: Any = slice(None)) -> None:
        for field in fields(self):
            mine, theirs = getattr(self, field.name), getattr(other, field.name)
            if mine is not None and theirs is not None:
                mine[..., which] = rounded(theirs[..., chosen])

    def repeated(self, count: int) -> "Decision":
        """This one state's decision, `count` times. The copies share their memory."""
        return self._mapped(lambda X: np.broadcast_to(X, (*X.shape[:-1], count)))

    def in_doubles(self) -> "Decision":
        """A copy that can be written to."""
        return self._mapped(lambda X: rounded(X).copy())

    def _mapped(self, change: Callable[[Array], Array]) -> "Decision":
        arrays: list[Any] = [getattr(self, field.name) for field in fields(self)]
        arrays = [X if X is None else change(X) for X in arrays]
        return Decision(*arrays)


@dataclass(eq=False)
class Plan:
    states: Array  # (steps + 1, n)
    inputs: Array  # (steps, m)
    start: Decision  # of the first state, with the doubt of the whole plan

    @property
    def error_estimate(self) -> float:
        return float(self.start.error_estimate[0])

    @classmethod
    def of(
        cls, problem: Problem, deviations: Array, inputs: Array, start: Decision, first: int = 0
    ) -> "Plan":
        steps = first + np.arange(len(deviations))
        states = rounded(deviations[:, : problem.n]) + problem.state_origin(steps)
        return cls(states, rounded(inputs) + problem.input_origin(steps[:-1]), start)

    @classmethod
    def none(cls, start: Decision) -> "Plan":
        """For a start from which the value is infinite."""
        return cls(np.zeros((0, 0)), np.zeros((0, 0)), start)


@dataclass(eq=False)
class Feedback:
    """An affine law over some steps: input = offsets + gains @ x, and the Hessians of the value."""

    gains: Array  # (steps, m, n)
    offsets: Array
    hessians: Array  # (steps + 1, n, n)
    error_estimate: float

    @classmethod
    def of(cls, problem: Problem, gains: Any, hessians: Any, error_estimate: float) -> "Feedback":
        """From the gains and Hessians on deviations, from step 0."""
        n, steps = problem.n, np.arange(len(gains))
        gains = (
            rounded(np.array(gains)).reshape(len(steps), problem.m, -1)
            if len(steps)
            else np.zeros((0, problem.m, n))
        )
        offsets = problem.input_origin(steps) + gains[:, :, n:].sum(axis=2)
        offsets -= (gains[:, :, :n] @ problem.state_origin(steps)[:, :, None])[:, :, 0]
        return cls(gains[:, :, :n], offsets, rounded(np.array(hessians))[:, :n, :n], error_estimate)


class Law(ABC):
    exact = True
    affine = True
    needs_offset = False  # S is the limit of finite horizons only if the offset is finite

    @abstractmethod
    def decide(self, x: Array, step: int, request: Request) -> Decision: ...

    @abstractmethod
    def plan(self, x0: Array, steps: int, progress: Progress) -> Plan:
        """The first steps of the optimal inputs from one state, given as a column."""

    def feedback(self, steps: int) -> Feedback:
        raise not_affine()

    def shortcut(self, step: int) -> Shortcut | None:
        return None

    def follow(self, x: Array, step: int, costates: Array) -> Array | None:
        """The inputs for costates that are known, as they stay the same all along an optimal trajectory."""
        return None

    def offset(self) -> Decision:
        raise ArgumentError(
            "offset belongs to the infinite horizon without limits, where the value is a quadratic plus a "
            "constant; use value(x)"
        )


def not_affine(reason: str = "") -> NotAffineError:
    return NotAffineError(
        reason
        or "K, S, E and gains do not exist: the law is not linear, or affine, with this terminal payoff, target or "
        "limits. Use policy(x), value(x) or iosystem()"
    )


def beyond_floating_point() -> UnboundedError:
    return UnboundedError("the value at x is beyond floating point; rescale the states, or the target")


def scale_of(values: Array, parts: Array | float, terms: Array) -> Array:
    """What an error in these values is relative to."""
    return np.abs(values) + (_PARTS * parts + _TERMS * terms + TINY)
