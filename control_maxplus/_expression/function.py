"""A user's plain function, called on many states at once whether or not it is vectorised."""

import dis
from collections.abc import Callable
from contextvars import ContextVar
from types import TracebackType
from typing import Any

import numpy as np

from .._numerics.errors import ArgumentError
from .._numerics.linalg import Array
from .._problem.arguments import show
from .tape import math_calls

# While `probe` runs: the list in which failures of floating-point range are noted.
_range_failures: ContextVar[list[Any] | None] = ContextVar("range_failures", default=None)

_AGREEMENT = 1e-11  # relative: what a different order of operations may change, with a margin
_NUDGE = 1e-14  # a few dozen round-offs


class Undefined(ArgumentError):
    """A function returned NaN where it is needed."""


class BatchFunction:
    """Maps states, as columns, to values.

    ``x[0] + np.sum(x**2)`` returns the right shape for a batch, and the wrong values. So a batch
    call is tried first on a few states, and a sample of every later one is compared with single
    calls. After one failure or disagreement, the function gets one state at a time.
    """

    def __init__(self, function: Callable[..., Any], name: str) -> None:
        self.function, self.name = function, name
        self._vectorised: bool | None = None

    def __call__(self, x: Array) -> Array:
        n, count = x.shape
        if self._vectorised is None and count > 8:
            # Few columns, since x.T @ P @ x is count x count; and not n of them, which could broadcast.
            trial = x[:, np.linspace(0, count - 1, 8 if n == 7 else 7).astype(int)]
            self._vectorised = self._together(trial, everywhere=True) is not None
        if self._vectorised and count > 2:
            values = self._together(x, everywhere=False)
            if values is not None:
                return values
            self._vectorised = False
        return np.fromiter(map(self._one, np.array(x.T, order="C")), float, count)

    def _together(self, x: Array, everywhere: bool) -> Array | None:
        count = x.shape[1]
        try:
            values = np.asarray(self.function(x.copy()))
        except Exception:
            return None
        if values.size != count or values.dtype.kind not in "biuf":
            return None
        values = values.astype(float).ravel()
        sample = range(count) if everywhere else (values.argmax(), values.argmin(), count * 5 // 13)
        return values if all(self.agrees(x[:, i], values[i]) for i in sample) else None

    def agrees(self, state: Array, value: float, terms: Callable[[Array], float] | None = None) -> bool:
        """Whether another way to compute the function, which gave `value`, is the same but for round-off."""
        single = self._one(state.copy())
        gap = abs(single - value)
        if (
            single == value
            or gap <= _AGREEMENT * abs(single) < np.inf
            or (single != single and value != value)
        ):
            return True
        if terms is not None and gap <= _NUDGE * terms(state):
            return True
        # On the edge of a jump, or deep in a sine, the order of a sum is enough to part the two.
        nudges = 1 + _NUDGE * np.random.default_rng(0).normal(size=(8, len(state)))
        nearby = [self._one(state * nudge) for nudge in nudges]
        return any(
            other == value or (other != single and abs(other - single) >= gap / 30) for other in nearby
        )

    def _one(self, state: Array) -> float:
        try:
            try:
                value = self.function(state)
            except IndexError:  # written for batches alone, as x[0, :]
                value = self.function(state[:, None])
        except Exception as error:
            failures = _range_failures.get()
            if failures is not None and (isinstance(error, ArithmeticError) or _is_domain_error(error)):
                failures.append(error)
                return np.nan
            error.add_note(f"raised by {self.name} at the state {show(state)}")
            raise
        if isinstance(value, float):
            return value
        array = np.asarray(value)
        if array.size != 1 or array.dtype.kind not in "biuf":
            raise ArgumentError(
                f"{self.name} must return one real number for a state, but at {show(state)} it returned {value!r}"
            )
        return float(array.item())


def _is_domain_error(error: Exception) -> bool:
    """As from math.log, after math.exp has underflowed to zero: a plain ValueError that no code raised itself."""
    last = error.__traceback__
    while last is not None and last.tb_next is not None:
        last = last.tb_next
    if type(error) is not ValueError or last is None:
        return False
    return math_calls(last.tb_frame, last.tb_lasti) != [] and not _raises(last)


def _raises(where: TracebackType) -> bool:
    return dis.opname[where.tb_frame.f_code.co_code[where.tb_lasti]].startswith(("RAISE", "RERAISE"))


def probing() -> bool:
    """Whether the values being computed are only a search's trials."""
    return _range_failures.get() is not None


def evaluate(function: Callable[[Array], Array], x: Array, name: str) -> Array:
    """Values at states that matter, where NaN is an error."""
    token = _range_failures.set(None)
    try:
        with np.errstate(all="ignore"):
            values = function(x)
    finally:
        _range_failures.reset(token)
    _refuse_nan(values, x, name)
    return values


class probing_context:
    """Within it, failures of floating-point range raise nothing, and are noted in the list that it gives."""

    def __enter__(self) -> list[Any]:
        failures: list[Any] = []
        self._token = _range_failures.set(failures)
        self._state = np.errstate(
            all="ignore", over="call", under="call", call=lambda *kind: failures.append(kind)
        )
        self._state.__enter__()
        return failures

    def __exit__(self, *exception: Any) -> None:
        self._state.__exit__(*exception)
        _range_failures.reset(self._token)


def probe(function: Callable[[Array], Array], x: Array, name: str) -> tuple[Array, bool]:
    """Values at states that a search is only trying, and whether some were lost.

    Far out, a sound formula such as log(1 + exp(x)) overflows. NaN and +inf that come with an
    overflow or an underflow say nothing about the payoff, so those states count as -inf.
    """
    with probing_context() as failures:
        values = function(x)
    if values.max(initial=0.0) < np.inf:
        return values, False
    if failures:
        return np.where(values < np.inf, values, -np.inf), True
    _refuse_nan(values, x, name)
    return values, False


def _refuse_nan(values: Array, x: Array, name: str) -> None:
    bad = np.isnan(values)
    if bad.any():
        raise Undefined(
            f"{name} returned NaN at the state {show(x[:, bad.argmax()])}. It must be defined for every "
            "state in the target; to forbid one, return -inf from a payoff or inf from a cost"
        )
