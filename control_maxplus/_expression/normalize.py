"""From a trace to a graph in the format of `graph.py`.

Sums are gathered into single linear nodes, constants are folded, and equal nodes are held once. Branches become
minima and maxima where they can, since those have structure for the solvers and slopes for the enclosures.
The rewriting uses identities of real arithmetic, so a graph may round differently from its function, and may
be defined where the function is not. `payoffs/_tracing.py` therefore compares the two.
"""

import heapq
import math
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np

from .._numerics.linalg import EPS, Array
from .graph import Graph, apply, operands, renumbered
from .tape import Node, Untraceable
from .trace import Trace

Terms = dict[int, float]
# Two sums count as proportional within this many of their terms' size: they were scaled in different orders.
_SAME = 16 * EPS


class Builder:
    """Nodes in normal form, each held once."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self._index: dict[Node, int] = {}

    def _held(self, node: Node) -> int:
        index = self._index.setdefault(node, len(self.nodes))
        if index == len(self.nodes):
            self.nodes.append(node)
        return index

    def node(self, *node: Any) -> int:
        values = {index: self.number(index) for index in operands(node)}
        if values and None not in values.values():
            return self.constant(
                float(apply(node, {index: np.float64(one) for index, one in values.items()}))
            )
        return self._held(node)

    def constant(self, value: float) -> int:
        return self._held(("linear", (), value if value == value else math.nan))

    def number(self, index: int) -> float | None:
        node = self.nodes[index]
        return node[2] if node[0] == "linear" and not node[1] else None

    def terms(self, index: int) -> tuple[Terms, float]:
        node = self.nodes[index]
        return (dict(node[1]), node[2]) if node[0] == "linear" else ({index: 1.0}, 0.0)

    def sum(self, parts: Iterable[tuple[int, float]], constant: float = 0.0) -> int:
        """Return the node of constant + the sum of factor * node, over the pairs (node, factor).

        Nested sums are multiplied out, and terms that cancel are dropped. An infinite constant absorbs the rest.
        """
        total: Terms = defaultdict(float)
        for index, factor in parts:
            terms, offset = self.terms(index)
            constant += factor * offset if offset else 0.0
            for term, own in terms.items():
                total[term] += factor * own
        kept = tuple(sorted((term, factor) for term, factor in total.items() if factor))
        if not math.isfinite(constant):
            return self.constant(constant)
        if not all(math.isfinite(factor) for _, factor in kept):
            raise Untraceable("it multiplies by inf or NaN: use np.where to forbid a state")
        return (
            kept[0][0]
            if len(kept) == 1 and kept[0][1] == 1 and not constant
            else self._held(("linear", kept, constant))
        )

    def scaled(self, index: int, factor: float) -> int:
        return self.sum([(index, factor)])

    def unscaled(self, index: int) -> tuple[int, float]:
        """A node and a factor, whose product this is."""
        terms, constant = self.terms(index)
        return next(iter(terms.items())) if len(terms) == 1 and not constant else (index, 1.0)

    def multiply(self, a: int, b: int) -> int:
        for one, other in ((a, b), (b, a)):
            if (factor := self.number(one)) is not None:
                return self.scaled(other, factor)
        (a, first) = self.unscaled(a)
        (b, second) = self.unscaled(b)
        ratio = self._ratio(b, a)
        if ratio is not None:
            return self.scaled(self.power(a, 2.0), first * second * ratio)
        return self.scaled(self.node("multiply", *sorted((a, b))), first * second)

    def divide(self, a: int, b: int) -> int:
        """Return the node of a / b, which is a * b**-1.

        A logistic curve exp(s) / (k0 + sum of k exp(t)) is first divided through by exp(s), to avoid inf / inf.
        """
        (top, factor) = self.unscaled(a)
        (terms, constant) = self.terms(b)
        # A logistic curve, without inf / inf.
        if top in terms and all(self.nodes[term][0] == "exp" for term in terms):
            exponents = [(self.nodes[term][1], own) for term, own in terms.items()] + [
                (self.constant(0.0), constant)
            ]
            ratios = [
                (self.node("exp", self.sum([(t, 1.0), (self.nodes[top][1], -1.0)])), own)
                for t, own in exponents
                if own
            ]
            return self.scaled(self.power(self.sum(ratios), -1.0), factor)
        return self.multiply(a, self.power(b, -1.0))

    def power(self, a: int, exponent: float) -> int:
        if exponent in (0, 1):
            return a if exponent else self.constant(1.0)
        inner = self.nodes[a]
        if exponent % 2 == 0 and inner[0] == "absolute":
            return self.power(inner[1], exponent)
        if exponent == 0.5 and inner[0] == "power" and inner[2] == 2:
            return self.node("absolute", inner[1])
        return self.node("power", a, exponent)

    def general_power(self, a: int, b: int) -> int:
        exponent = self.number(b)
        if exponent is not None:
            return self.power(a, exponent)
        return self.node("exp", self.multiply(b, self.node("log", a)))

    def log(self, a: int) -> int:
        """A log of a sum of exponentials is held in a form that does not overflow."""
        terms, constant = self.terms(a)
        if (
            not terms
            or constant < 0
            or not all(self.nodes[t][0] == "exp" and f > 0 for t, f in terms.items())
        ):
            return self.node("log", a)
        logs = [self.sum([(self.nodes[term][1], 1.0)], math.log(factor)) for term, factor in terms.items()]
        total, *rest = logs + [self.constant(math.log(constant))] if constant else logs
        for other in rest:
            total = self.node("logaddexp", total, other)
        return total

    def maximum(self, args: Iterable[int]) -> int:
        flat = {
            inner for arg in args for inner in (self.nodes[arg][1:] if self.nodes[arg][0] == "max" else [arg])
        }
        flat = {arg for arg in flat if self.number(arg) != -math.inf} or flat
        if len(flat) == 1:
            return flat.pop()
        if len(flat) == 2 and self._ratio(min(flat), max(flat)) == -1:
            return self.node("absolute", min(flat))
        return self.node("max", *sorted(flat))

    def minimum(self, args: Iterable[int]) -> int:
        return self.scaled(self.maximum([self.scaled(arg, -1.0) for arg in args]), -1.0)

    def negation(self, c: int) -> int:
        return self.nodes[c][1] if self.nodes[c][0] == "not" else self.node("not", c)

    def where(self, c: int, a: int, b: int) -> int:
        known = self.number(c)
        condition = self.nodes[c]
        if a == b or known is not None:
            return a if known else b
        if condition[0] == "not":
            return self.where(condition[1], b, a)
        merged = self._extremum(condition[1], a, b) if condition[0] in ("positive", "nonnegative") else None
        return self.node("where", c, a, b) if merged is None else merged

    def _ratio(self, a: int, b: int, noise: float = 0.0) -> float | None:
        """k with a = k b, if there is one. `noise` is the size of any terms that cancelled in a's constant."""
        (mine, my_constant) = self.terms(a)
        (theirs, their_constant) = self.terms(b)
        if not mine or mine.keys() != theirs.keys():
            return None
        lead = next(iter(mine))
        k = mine[lead] / theirs[lead]
        alike = all(abs(factor - k * theirs[term]) <= _SAME * abs(factor) for term, factor in mine.items())
        return (
            k
            if alike and abs(my_constant - k * their_constant) <= _SAME * (abs(my_constant) + noise)
            else None
        )

    def _extremum(self, t: int, a: int, b: int) -> int | None:
        """Return a node without a branch for "a where t > 0, else b", or None if no pattern fits.

        If a - b = k t, this is max(a, b) for k > 0, and min(a, b) for k < 0. The other patterns follow below.
        """
        difference = self.sum([(a, 1.0), (b, -1.0)])
        terms, constant = self.terms(difference)
        k = self._ratio(difference, t, abs(self.terms(a)[1]) + abs(self.terms(b)[1]))
        if k is not None:
            shared, own = self._shared(a, b)
            return self.sum([(shared, 1.0), ((self.maximum if k > 0 else self.minimum)(own), 1.0)])
        if len(terms) == 1 and not constant:
            return self._hinge(t, a, b, *terms.popitem())
        if len(terms) == 2 and not constant and (inward := self._inward(t, a, b, terms)) is not None:
            return inward
        return self._among_maxima(t, a, b, terms)

    def _hinge(self, t: int, a: int, b: int, term: int, factor: float) -> int | None:
        """Rewrite branches that differ by a multiple of t**2, with max(t, 0)**2 or max(-t, 0)**2."""
        node = self.nodes[term]
        k = self._ratio(node[1], t) if node[0] == "power" and node[2] == 2 else None
        if k is None:
            return None
        side, base = (1.0, b) if term in self.terms(a)[0] else (-1.0, a)
        hinge = self.maximum([self.scaled(t, side), self.constant(0.0)])
        return self.sum([(base, 1.0), (self.power(hinge, 2.0), side * factor * k * k)])

    def _inward(self, t: int, a: int, b: int, terms: Terms) -> int | None:
        """Rewrite a choice between g(p) and g(q) as g of the choice between p and q, if that has no branch."""
        mine, theirs = sorted(terms, key=lambda term: term not in self.terms(a)[0])
        first = self.nodes[mine]
        second = self.nodes[theirs]
        if (
            terms[mine] != -terms[theirs]
            or len(operands(first)) != 1
            or (first[0], first[2:]) != (second[0], second[2:])
        ):
            return None
        inner = self._extremum(t, first[1], second[1])
        if inner is None and first[0] == "power" and first[2] == 2:  # the square has dropped an abs
            inner = self._extremum(t, self.node("absolute", first[1]), self.node("absolute", second[1]))
        if inner is None:
            return None
        return self.sum(
            [
                (b, 1.0),
                (theirs, -terms[mine]),
                (self.node(*renumbered(first, {first[1]: inner})), terms[mine]),
            ]
        )

    def _among_maxima(self, t: int, a: int, b: int, terms: Terms) -> int | None:
        """Rewrite a choice between max(p, r) and max(q, r) as the maximum of r and the choice between p and q.

        The same holds for minima. Python's max of three or more numbers leaves this pattern.
        """
        shared, sides = self._shared(a, b)
        choices = []
        signs = []
        for side in sides:
            own = self.terms(side)[0]
            found = [term for term in own if term in terms and self.nodes[term][0] == "max"]
            if len(found) != 1:
                return None
            factor = own[found[0]]
            rest = self.sum([(side, 1.0), (found[0], -factor)])
            choices.append({self.sum([(rest, 1.0), (arg, factor)]) for arg in self.nodes[found[0]][1:]})
            signs.append(factor > 0)
        mine = choices[0] - choices[1]
        theirs = choices[1] - choices[0]
        if len(mine) != 1 or len(theirs) != 1 or signs[0] != signs[1]:
            return None
        if (inner := self._extremum(t, *mine, *theirs)) is None:
            return None
        best = (self.maximum if signs[0] else self.minimum)([*(choices[0] & choices[1]), inner])
        return self.sum([(shared, 1.0), (best, 1.0)])

    def _shared(self, a: int, b: int) -> tuple[int, list[int]]:
        """The terms that two sums have in common, and what is left of each."""
        theirs = self.terms(b)[0]
        shared = self.sum(
            (term, factor) for term, factor in self.terms(a)[0].items() if theirs.get(term) == factor
        )
        return shared, [self.sum([(side, 1.0), (shared, -1.0)]) for side in (a, b)]


class _Translation:
    """A trace, node by node. A long sum is gathered once, where something nonlinear first needs it."""

    def __init__(self, trace: Trace) -> None:
        self.tape = trace.nodes
        self.built = Builder()
        self.done: dict[int, int] = {}
        needed = set(trace.outputs)
        for index in reversed(range(len(self.tape))):
            if index in needed and self.tape[index][0] not in ("var", "const"):
                needed.update(self.tape[index][1:])
        for index in sorted(needed):
            if self._summands(index) is None:
                self.done[index] = self._translated(*self.tape[index])
        self.outputs = [self._gathered(index) for index in trace.outputs]

    def _summands(self, index: int) -> list[tuple[int, float]] | None:
        kind, *args = self.tape[index]
        if kind in ("add", "subtract"):
            return [(args[0], 1.0), (args[1], 1.0 if kind == "add" else -1.0)]
        if kind == "multiply":
            for one, other in (args, args[::-1]):
                if self.tape[one][0] == "const":
                    return [(other, self.tape[one][1])]
        return None

    def _gathered(self, root: int) -> int:
        """Return the graph's node for a tape entry, gathering the linear operations that lead to it into one sum.

        Entries are visited from the last to the first, so each has its whole factor before it passes that on.
        """
        if root not in self.done:
            factors = {root: 1.0}
            pending = [-root]
            parts = []
            while pending:
                index = -heapq.heappop(pending)
                if index in self.done:
                    parts.append((self.done[index], factors[index]))
                    continue
                for other, factor in self._summands(index) or ():
                    if other not in factors:
                        heapq.heappush(pending, -other)
                    factors[other] = factors.get(other, 0.0) + factor * factors[index]
            self.done[root] = self.built.sum(parts)
        return self.done[root]

    def _translated(self, kind: str, *args: Any) -> int:
        built = self.built
        if kind in ("var", "const"):
            return built.node(kind, *args) if kind == "var" else built.constant(*args)
        args = tuple(map(self._gathered, args))
        if kind in ("less", "less_equal", "equal"):
            name = {"less": "positive", "less_equal": "nonnegative", "equal": "zero"}[kind]
            return built.node(name, built.sum([(args[1], 1.0), (args[0], -1.0)]))
        if kind in ("max", "minimum"):
            return (built.maximum if kind == "max" else built.minimum)(args)
        special = {
            "multiply": built.multiply,
            "divide": built.divide,
            "power": built.general_power,
            "log": built.log,
        }
        special |= {"not": built.negation, "where": built.where}
        return special[kind](*args) if kind in special else built.node(kind, *args)  # type: ignore[operator]


def graph_of(trace: Trace, n: int) -> Graph:
    with np.errstate(all="ignore"):
        translation = _Translation(trace)
    return Graph.ending_at(translation.built.nodes, translation.outputs[0], n)


def affine_of(trace: Trace, n: int) -> tuple[Array, Array] | None:
    """The matrix and the offset of a trace, or None if it is not affine."""
    with np.errstate(all="ignore"):
        translation = _Translation(trace)
    built = translation.built
    matrix = np.zeros((len(trace.outputs), n))
    offset = np.zeros(len(trace.outputs))
    for row, output in enumerate(translation.outputs):
        terms, offset[row] = built.terms(output)
        if any(built.nodes[term][0] != "var" for term in terms):
            return None
        matrix[row, [built.nodes[term][1] for term in terms]] = list(terms.values())
    return matrix, offset
