"""Tracing the plain functions in a payoff, and making sure that each still means what was traced."""

from dataclasses import dataclass

import numpy as np

from .._expression.function import BatchFunction, probing_context
from .._expression.graph import Graph
from .._expression.normalize import graph_of
from .._expression.tape import Untraceable
from .._expression.trace import Trace, trace
from .._numerics.linalg import Array
from ._base import Combination, Payoff, Plain, Scaled
from ._recognition import recognize
from ._structured import OfOutput, Opaque

# A function of up to this many operations is traced again before every answer; a longer one is only sampled.
_MAX_RETRACED_NODES = 2000


@dataclass(eq=False)
class TracedFunction:
    function: BatchFunction
    outputs: Array | None  # the matrix through which it sees the state
    trace: Trace
    graph: Graph
    probes: Array

    def holds_at(self, y: Array) -> bool:
        """Whether the function and its graph agree at these arguments."""
        try:
            with probing_context():
                values = [self.graph(y[:, 0])] if y.shape[1] == 1 else self.graph(y)
                return all(
                    self.function.agrees(*pair, self.graph.largest_term)
                    for pair in zip(y.T, values, strict=True)
                )
        except Exception:
            return False

    def is_current(self) -> bool:
        """Whether the function is as it was, whatever it has in its closure."""
        if len(self.trace.nodes) > _MAX_RETRACED_NODES:
            return self.holds_at(self.probes)
        try:
            return trace(self.function.function, self.graph.n) == self.trace
        except Untraceable:
            return False


class Tracer:
    """Replaces each plain function by its structure, or else marks it as opaque."""

    def __init__(self, refusal: str | None = None) -> None:
        self.traced_functions: list[TracedFunction] = []
        self.obstacles: list[str] = []  # what kept each of the others from being traced
        self._refusal = refusal

    def traced(self, payoff: Payoff, probes: Array, outputs: Array | None = None) -> Payoff:
        """`probes` are states at which the function is known to be defined."""
        if not payoff._untraced:
            return payoff
        if isinstance(payoff, Scaled):
            return Scaled(self.traced(payoff.inner, probes, outputs), payoff.factor, payoff.offset)
        if isinstance(payoff, Combination):
            return type(payoff)([self.traced(piece, probes, outputs) for piece in payoff.pieces])
        if isinstance(payoff, OfOutput):
            C = payoff.C
            return OfOutput(C, self.traced(payoff.f, C @ probes, C if outputs is None else C @ outputs))
        assert isinstance(payoff, Plain)
        try:
            return self._function(payoff.batch, probes, outputs)
        except Exception as error:  # tracing must never fail a call that a search could answer
            self.obstacles.append(
                str(error) if isinstance(error, Untraceable) else f"tracing it raised {error!r}"
            )
            return Opaque(payoff)

    def _function(self, function: BatchFunction, probes: Array, outputs: Array | None) -> Payoff:
        if self._refusal:
            raise Untraceable(self._refusal)
        record = trace(function.function, len(probes))
        traced = TracedFunction(function, outputs, record, graph_of(record, len(probes)), probes)
        if not traced.holds_at(probes):
            raise Untraceable(DISAGREES)
        with np.errstate(all="ignore"):
            payoff = recognize(traced.graph)
        self.traced_functions.append(traced)
        return payoff

    def is_current(self) -> bool:
        return all(traced.is_current() for traced in self.traced_functions)

    def holds_at(self, ends: Array) -> bool:
        return all(
            one.holds_at(ends if one.outputs is None else one.outputs @ ends) for one in self.traced_functions
        )


DISAGREES = "its formula and its values differ: leave out tests of type, random numbers and points where it is undefined"
