"""From a trace to a graph in the format of `graph.py`.

This module walks the tape. `builder.py` simplifies each operation, and `branches.py` turns branches into minima
and maxima. Both use identities of real arithmetic, so a graph may round differently from its function, and may
be defined where the function is not. `payoffs/_tracing.py` therefore compares the two.
"""

import heapq
from typing import Any

import numpy as np

from .._numerics.linalg import Array
from .branches import where
from .builder import Builder
from .graph import Graph
from .trace import Trace

# A comparison of a with b becomes a condition on b - a.
_COMPARISONS = {"less": "positive", "less_equal": "nonnegative", "equal": "zero"}


def graph_of(trace: Trace, n: int) -> Graph:
    """Return the graph of a traced function of n numbers that has one output."""
    with np.errstate(all="ignore"):
        translation = _Translation(trace)
    return Graph.ending_at(translation.builder.nodes, translation.outputs[0], n)


def affine_of(trace: Trace, n: int) -> tuple[Array, Array] | None:
    """Return the matrix (outputs, n) and the offset (outputs,) of a trace, or None if it is not affine."""
    with np.errstate(all="ignore"):
        translation = _Translation(trace)
    builder = translation.builder
    matrix = np.zeros((len(trace.outputs), n))
    offset = np.zeros(len(trace.outputs))
    for row, output in enumerate(translation.outputs):
        terms, constant = builder.terms(output)
        offset[row] = constant
        for term, factor in terms.items():
            node = builder.nodes[term]
            if node[0] != "var":
                return None
            matrix[row, node[1]] = factor
    return matrix, offset


class _Translation:
    """The nodes of a trace in normal form, and in `outputs` the node of each of its results.

    An "entry" is an index on the tape, and a "node" is one in the builder. Linear entries are put off until a
    nonlinear entry or an output needs them. Building every partial sum of m terms would take time m**2.
    """

    def __init__(self, trace: Trace) -> None:
        self.tape = trace.nodes
        self.builder = Builder()
        self._node_of_entry: dict[int, int] = {}
        for entry in self._needed_entries(trace.outputs):
            if self._summands(entry) is None:
                self._node_of_entry[entry] = self._translate(*self.tape[entry])
        self.outputs = [self._gather(entry) for entry in trace.outputs]

    def _needed_entries(self, outputs: tuple[int, ...]) -> list[int]:
        """Return the entries on which the outputs depend, in the order of the tape."""
        needed = set(outputs)
        for entry in reversed(range(len(self.tape))):
            operation = self.tape[entry]
            if entry in needed and operation[0] not in ("var", "const"):
                needed.update(operation[1:])
        return sorted(needed)

    def _summands(self, entry: int) -> list[tuple[int, float]] | None:
        """Return a linear entry as pairs (earlier entry, factor), and None for any other."""
        kind, *args = self.tape[entry]
        if kind == "add":
            return [(args[0], 1.0), (args[1], 1.0)]
        if kind == "subtract":
            return [(args[0], 1.0), (args[1], -1.0)]
        if kind == "multiply":
            for candidate, other in (args, args[::-1]):
                if self.tape[candidate][0] == "const":
                    return [(other, self.tape[candidate][1])]
        return None

    def _gather(self, root: int) -> int:
        """Return the node of an entry, gathering the linear operations that lead to it into one sum.

        Entries are visited from the last to the first, so each has its whole factor before it passes that on.
        """
        if root in self._node_of_entry:
            return self._node_of_entry[root]
        factors = {root: 1.0}
        pending = [-root]  # The entries are negated, because heapq pops the smallest first.
        summands = []
        while pending:
            entry = -heapq.heappop(pending)
            if entry in self._node_of_entry:
                summands.append((self._node_of_entry[entry], factors[entry]))
                continue
            for earlier, factor in self._summands(entry) or ():
                if earlier not in factors:
                    heapq.heappush(pending, -earlier)
                    factors[earlier] = 0.0
                factors[earlier] += factor * factors[entry]
        self._node_of_entry[root] = self.builder.sum(summands)
        return self._node_of_entry[root]

    def _translate(self, kind: str, *args: Any) -> int:
        """Return the node of a variable, a constant, or a nonlinear operation on the entries `args`."""
        builder = self.builder
        if kind == "var":
            return builder.node("var", *args)
        if kind == "const":
            return builder.constant(*args)

        nodes = [self._gather(entry) for entry in args]
        if kind in _COMPARISONS:
            a, b = nodes
            return builder.node(_COMPARISONS[kind], builder.subtract(b, a))
        match kind:
            case "max":
                return builder.maximum(nodes)
            case "minimum":
                return builder.minimum(nodes)
            case "multiply":
                return builder.multiply(*nodes)
            case "divide":
                return builder.divide(*nodes)
            case "power":
                return builder.general_power(*nodes)
            case "log":
                return builder.log(*nodes)
            case "not":
                return builder.logical_not(*nodes)
            case "where":
                return where(builder, *nodes)
        return builder.node(kind, *nodes)
