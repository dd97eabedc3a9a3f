"""A function as an expression graph in normal form: linear combinations of nonlinear nodes.

A graph is a list of nodes, and the last one is its result. A node is a tuple that begins with its kind.
Below, a, b, c and d are operands: the indices of earlier nodes, standing for their values.

    ("var", i)                          entry i of the argument
    ("linear", ((a, k), ...), k0)       k0 + k a + ..., for numbers k and k0. With no terms, it is a constant.
    ("multiply", a, b)                  a b
    ("power", a, p)                     a**p, for a number p. Roots and quotients are powers too.
    ("max", a, b, ...)                  the largest operand. A minimum is -max(-a, -b, ...).
    (name, a)                           NumPy's function of that name, from `symbols.ELEMENTARY`
    ("arctan2", a, b)                   NumPy's arctan2
    ("logaddexp", a, b)                 log(exp(a) + exp(b))
    ("where", c, a, b)                  a where the condition c holds, and b elsewhere

A condition has the value 1 where it holds, and 0 elsewhere:

    ("positive", a)                     a > 0
    ("nonnegative", a)                  a >= 0
    ("zero", a)                         a == 0
    ("not", c)                          c does not hold
    ("and", c, d)                       both hold

`normalize.py` builds a graph from the raw operations of a trace. A new kind of node needs a value in `apply`
and a rule in `intervals.py`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np

from .._numerics.linalg import Array
from .tape import Node

_CONDITIONS: dict[str, Callable[..., Any]] = {
    "positive": lambda a: a > 0,
    "nonnegative": lambda a: a >= 0,
    "zero": lambda a: a == 0,
    "not": np.logical_not,
    "and": np.logical_and,
}


def operands(node: Node) -> Sequence[int]:
    """Return the indices of the nodes on which this one depends directly."""
    kind = node[0]
    if kind == "linear":
        return [index for index, _ in node[1]]
    if kind == "var":
        return ()
    if kind == "power":
        return node[1:2]
    return node[1:]


def renumbered(node: Node, new: Any) -> Node:
    """The node with each operand i replaced by new[i]."""
    if node[0] == "linear":
        return "linear", tuple((new[index], factor) for index, factor in node[1]), node[2]
    count = len(operands(node))
    return node[0], *(new[index] for index in node[1 : 1 + count]), *node[1 + count :]


def apply(node: Node, values: Any) -> Any:
    """Return a node's value, where values[i] is that of node i. They may be numbers, arrays or symbols.

    The node must not be a variable. Multiplying by 1.0 turns a condition's Boolean into a number.
    """
    kind = node[0]
    if kind == "linear":
        total = None
        for index, factor in node[1]:
            term = values[index] if factor == 1 else factor * values[index]
            total = 1.0 * term if total is None else total + term
        constant = node[2]
        if total is None:
            return np.float64(constant)
        return total + constant if constant else total
    if kind == "power":
        return (1.0 * values[node[1]]) ** node[2]
    args = [values[index] for index in node[1:]]
    if kind in _CONDITIONS:
        return _CONDITIONS[kind](*args)
    return reduce(np.maximum, args) if kind == "max" else getattr(np, kind)(*args)


@dataclass(frozen=True, eq=False)
class Graph:
    """A function of n numbers, as nodes in the module's format. The last node is the result."""

    nodes: list[Node]
    n: int

    @classmethod
    def ending_at(cls, nodes: list[Node], root: int, n: int) -> "Graph":
        """Return the graph of node `root`, without the nodes on which it does not depend."""
        needed = {root}
        pending = [root]
        while pending:
            fresh = set(operands(nodes[pending.pop()])) - needed
            needed |= fresh
            pending += fresh
        new = {old: index for index, old in enumerate(sorted(needed))}
        return cls([renumbered(nodes[old], new) for old in new], n)

    @cached_property
    def expiring(self) -> list[list[int]]:
        """For each node, the earlier ones that nothing after it needs. Dropping them bounds memory."""
        last_use = {index: user for user, node in enumerate(self.nodes) for index in operands(node)}
        expiring: list[list[int]] = [[] for _ in self.nodes]
        for index, user in last_use.items():
            expiring[user].append(index)
        return expiring

    def fold(self, rule: Callable[[Node, list[Any]], Any]) -> Any:
        """The result of applying `rule(node, earlier results)` to each node in turn."""
        values: list[Any] = []
        for node, expiring in zip(self.nodes, self.expiring, strict=True):
            values.append(rule(node, values))
            for index in expiring:
                values[index] = None
        return values[-1]

    def __call__(self, y: Any) -> Any:
        """The values at the columns of y; or, for one state of symbols, a symbol."""
        result = self.fold(lambda node, values: y[node[1]] if node[0] == "var" else apply(node, values))
        return result if y.dtype.kind == "O" else result + np.zeros(y.shape[1:])

    def largest_term(self, y: Array) -> float:
        """The largest finite term of any sum, at one state. Round-off is relative to it, however they cancel."""
        terms = [0.0]

        def noting(node: Node, values: list[Any]) -> Any:
            if node[0] == "linear":
                terms.extend([node[2], *(factor * values[index] for index, factor in node[1])])
            return y[node[1]] if node[0] == "var" else apply(node, values)

        self.fold(noting)
        return float(np.abs(np.nan_to_num(terms, posinf=0, neginf=0)).max())

    @cached_property
    def factored(self) -> tuple["Graph", Array]:
        """The graph g and the matrix C, of shape (g.n, n), with f(y) = g(C y).

        Each row of C is a combination of states that the graph forms. Combinations that are multiples of each other
        share a row. A function of a few outputs of many states can then be bounded in the outputs alone.
        """
        rows: dict[tuple[tuple[int, float], ...], int] = {}
        nodes: list[Node] = []
        new: dict[int, int] = {}

        def row(terms: list[tuple[int, float]]) -> tuple[int, float]:
            lead = terms[0][1]
            key = tuple((i, factor / lead) for i, factor in terms)
            if key not in rows:
                nodes.append(("var", len(rows)))
                rows[key] = len(nodes) - 1
            return rows[key], lead

        for index, node in enumerate(self.nodes):
            if node[0] == "linear":
                states = sorted(
                    (self.nodes[i][1], factor) for i, factor in node[1] if self.nodes[i][0] == "var"
                )
                rest = [(new[i], factor) for i, factor in node[1] if self.nodes[i][0] != "var"]
                nodes.append(("linear", (*([row(states)] if states else []), *rest), node[2]))
            elif node[0] != "var" or index == len(self.nodes) - 1:
                direct = [i for i in (index, *operands(node)) if self.nodes[i][0] == "var"]
                new |= {i: row([(self.nodes[i][1], 1.0)])[0] for i in direct}
                if node[0] != "var":
                    nodes.append(renumbered(node, new))
            new[index] = len(nodes) - 1
        C = np.zeros((len(rows), self.n))
        for entries, key in zip(C, rows, strict=True):
            entries[[i for i, _ in key]] = [factor for _, factor in key]
        return Graph(nodes, len(rows)), C
