"""Tracing: calling a function on symbols, once for each path through its branches.

When Python asks whether a symbolic condition is true, the tape answers from a script, and says True once the
script has run out. The function is then called again with each unscripted answer turned to False, and the
results are joined by "where" operations. Tracing is repeated before every policy call, so it must stay cheap.
"""

import sys
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .symbols import Symbol, operand, variables
from .tape import MAX_PATHS, Node, Tape, Untraceable

_ONE_AT_A_TIME = threading.RLock()  # the streams belong to the whole process


@dataclass(frozen=True)
class Trace:
    """Two traces are equal if the function did the same things to the same constants."""

    nodes: list[Node]
    outputs: tuple[int, ...]


def trace(function: Callable[[Any], Any], n: int, count: int | None = 1) -> Trace:
    """Return the operations by which a function of n numbers gives `count` numbers, or any count if that is None.

    Whatever goes wrong is raised as `Untraceable`. What the function prints meanwhile is discarded.
    """
    tape = Tape()
    with _ONE_AT_A_TIME:
        streams = sys.stdout, sys.stderr
        sys.stdout = sys.stderr = _Muted(streams[0])
        try:
            with np.errstate(all="ignore"):
                outputs = _Paths(function, n, tape).explore([])
        except Exception as error:
            raise tape.refusal or Untraceable(f"on symbols it raised {_summary(error)}") from None
        finally:
            sys.stdout, sys.stderr = streams
    if tape.refusal:
        raise tape.refusal
    if count not in (None, len(outputs)):
        raise Untraceable(f"it returned {len(outputs)} numbers")
    return Trace(tape.nodes, outputs)


class _Muted:
    """Swallows what the function prints, and passes on what other threads do."""

    def __init__(self, stream: Any) -> None:
        self._stream = stream
        self._thread = threading.get_ident()

    def write(self, text: str) -> int:
        mine = threading.get_ident() == self._thread or self._stream is None
        return len(text) if mine else self._stream.write(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


def _summary(error: Exception) -> str:
    text = " ".join(f"{type(error).__name__}: {error}".split()).rstrip(":")
    return f"{text[:80]}: keep to arithmetic and NumPy's elementary functions"


class _Paths:
    def __init__(self, function: Callable[[Any], Any], n: int, tape: Tape) -> None:
        self.function = function
        self.n = n
        self.tape = tape
        self.paths_left = MAX_PATHS

    def explore(self, script: list[bool]) -> tuple[int, ...]:
        """The outputs over all paths that begin with these answers."""
        outputs = self._run(script)
        tape = self.tape
        conditions = list(tape.decided)
        answers = list(tape.decided.values())
        for position in reversed(range(len(script), len(conditions))):
            others = self.explore([*answers[:position], False])
            pairs = zip(outputs, others, strict=True)
            outputs = tuple(tape.record("where", conditions[position], a, b) for a, b in pairs)
        return outputs

    def _run(self, script: list[bool]) -> tuple[int, ...]:
        """Call the function once with these answers to its first conditions, and return its outputs' indices."""
        tape = self.tape
        self.paths_left -= 1
        if self.paths_left < 0:
            raise tape.too_many_branches()
        tape.script = script
        tape.decided = {}
        try:
            result = self.function(variables(tape, self.n))
        except IndexError:  # written for batches alone, as x[0, :]
            tape.decided = {}
            result = self.function(variables(tape, self.n)[:, None])
        if isinstance(result, Symbol):
            return (operand(tape, result),)
        return tuple(operand(tape, one) for one in np.asarray(result, object).flat)
