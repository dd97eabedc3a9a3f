"""The structure in a graph: quadratics, norms, extrema and convex regions, as the payoffs that name them."""

import math
from collections import defaultdict

import numpy as np

from .._expression.graph import Graph
from .._expression.intervals import overall_range
from .._numerics.errors import ArgumentError
from .._numerics.linalg import EPS, Array, positive, row_norms, semidefinite_root, symmetric
from .._problem.region import Quadric, Region
from ._base import Constant, Payoff, Scaled, Sum
from ._recognized import Expression, Indicator, Squared
from ._structured import Affine, Maximum, Norm, OfOutput, Quadratic

Terms = dict[int, float]
_ROUND_OFF = 64 * EPS  # of the terms: what is left of a sum that is zero on paper


def recognize(graph: Graph) -> Payoff:
    """The same function. Whatever has no structure is left in one `Expression`."""
    try:
        structure = _Structure(graph)
        pieces, rest = structure.split(*structure.terms(len(graph.nodes) - 1))
        return _sum([*pieces, Expression(structure.subgraph(rest))] if rest else pieces)
    except (ArgumentError, RecursionError):  # too many terms, or too deep, for a structured payoff
        return Expression(graph)


def _sum(pieces: list[Payoff]) -> Payoff:
    return Sum(pieces) if len(pieces) > 1 else pieces[0] if pieces else Constant(0.0)


class _Structure:
    def __init__(self, graph: Graph) -> None:
        self.nodes = graph.nodes
        self.n = graph.n
        self._known: dict[int, Payoff | None] = {}

    def terms(self, index: int) -> tuple[Terms, float]:
        node = self.nodes[index]
        return (dict(node[1]), node[2]) if node[0] == "linear" else ({index: 1.0}, 0.0)

    def subgraph(self, terms: Terms) -> Graph:
        return Graph.ending_at([*self.nodes, ("linear", tuple(terms.items()), 0.0)], len(self.nodes), self.n)

    def affine(self, terms: Terms, constant: float) -> Array | None:
        """The slope, followed by the constant."""
        row = np.zeros(self.n + 1)
        for term, factor in terms.items():
            if self.nodes[term][0] != "var":
                return None
            row[self.nodes[term][1]] = factor
        row[-1] = constant
        return row if math.isfinite(constant) else None

    def _factors(self, term: int) -> tuple[Array, Array] | None:
        """The two affine functions of which a node is the product."""
        node = self.nodes[term]
        if node[0] != "multiply" and node[::2] != ("power", 2):
            return None
        first = self.affine(*self.terms(node[1]))
        second = first if node[0] == "power" else self.affine(*self.terms(node[2]))
        return None if first is None or second is None else (first, second)

    def split(self, terms: Terms, constant: float) -> tuple[list[Payoff], Terms]:
        """Return the payoffs that the structured terms of a sum make up, and the terms that are left.

        Variables form one affine piece, products of affine functions form quadratics, and their absolute values
        form a 1-norm for each sign. Every other term is recognised on its own.
        """
        pieces: list[Payoff] = []
        slope = np.zeros(self.n)
        products = []
        absolutes = defaultdict(list)
        rest = {}
        for term, factor in terms.items():
            node = self.nodes[term]
            if node[0] == "var":
                slope[node[1]] = factor
            elif (pair := self._factors(term)) is not None:
                products.append((factor, *pair))
            elif node[0] == "absolute" and (row := self.affine(*self.terms(node[1]))) is not None:
                absolutes[math.copysign(1, factor)].append(factor * row)
            elif (piece := self._nonlinear(term)) is not None:
                pieces.append(Scaled(piece, factor))
            else:
                rest[term] = factor
        pieces += _quadratics(products)
        pieces += [Scaled(_norm(1, np.array(rows)), sign) for sign, rows in absolutes.items()]
        if not math.isfinite(constant):
            raise ArgumentError
        if slope.any() or constant:
            pieces.append(Affine(slope, constant) if slope.any() else Constant(constant))
        return pieces, rest

    def _whole(self, index: int) -> Payoff | None:
        if index not in self._known:
            pieces, rest = self.split(*self.terms(index))
            self._known[index] = None if rest else _sum(pieces)
        return self._known[index]

    def _nonlinear(self, index: int) -> Payoff | None:
        node = self.nodes[index]
        if node[0] in ("max", "absolute"):
            pieces = [piece for arg in node[1:] if (piece := self._whole(arg)) is not None]
            if len(pieces) < len(node) - 1:
                return None
            return Maximum(pieces) if node[0] == "max" else Maximum(pieces[0], -pieces[0])
        if node[::2] == ("power", 0.5):
            rows = self._root(*self.terms(node[1]))
            return None if rows is None else _norm(2, rows)
        if node[::2] == ("power", 2):
            return self._squared(node[1])
        return self._restricted(*node[1:]) if node[0] == "where" else None

    def _root(self, terms: Terms, constant: float) -> Array | None:
        """Return rows [C, c] such that the sum is |C x + c|**2, or None if none are found.

        Squares with positive factors give their rows directly. Other products need a root of their Hessian.
        """
        products = [
            (factor, *pair) for term, factor in terms.items() if (pair := self._factors(term)) is not None
        ]
        if len(products) < len(terms) or not products or not 0 <= constant < math.inf:
            return None
        if all(first is second and factor > 0 for factor, first, second in products):
            rows = np.array([factor**0.5 * row for factor, row, _ in products])
        else:
            P, centre, slope, left = _about_its_centre(products)
            root = None if slope.any() or left else semidefinite_root(P / 2)
            if root is None or not len(root):
                return None
            rows = np.column_stack([root, -root @ centre])
        return np.vstack([rows, constant**0.5 * np.eye(self.n + 1)[-1]]) if constant else rows

    def _squared(self, index: int) -> Payoff | None:
        node = self.nodes[index]
        inner = self._whole(index)
        if inner is None:
            return None
        if node[::2] == ("power", 0.5):
            return self._whole(node[1])
        low, high = overall_range(self.subgraph({index: 1.0}))
        return Squared(inner) if low >= 0 else Squared(-inner) if high <= 0 else None

    def _restricted(self, condition: int, a: int, b: int) -> Payoff | None:
        """One branch is infinite, and the other holds on a convex set."""
        for holds, inside, other in ((True, a, b), (False, b, a)):
            outside = self.terms(other)[1]
            region = self._region(condition, holds) if math.isinf(outside) else None
            if region is not None and (payoff := self._whole(inside)) is not None:
                zero = len(self.nodes)
                choice = ("where", condition, zero, other) if holds else ("where", condition, other, zero)
                graph = Graph.ending_at([*self.nodes, ("linear", (), 0.0), choice], zero + 1, self.n)
                return Sum(payoff, Indicator(graph, region, outside))
        return None

    def _region(self, condition: int, holds: bool) -> Region | None:
        kind, *args = self.nodes[condition]
        if kind == "not":
            return self._region(args[0], not holds)
        if kind == "and" and holds:
            return _intersection([self._region(arg, True) for arg in args])
        if kind in ("positive", "nonnegative"):
            return self._sublevel({}, 0.0, args[0], -1.0 if holds else 1.0)
        return None

    def _sublevel(self, terms: Terms, constant: float, index: int, factor: float) -> Region | None:
        """Return the convex region where terms + constant + factor * node `index` <= 0, or None if none is found.

        An affine sum gives a half-space, a maximum an intersection, and a 2-norm or a sum of squares an ellipsoid.
        """
        more, offset = self.terms(index)
        terms = terms | {term: terms.get(term, 0.0) + factor * own for term, own in more.items()}
        constant += factor * offset
        row = self.affine(terms, constant)
        if row is not None:
            return Region(faces=(row[None, :-1], -row[-1:]))
        curved = [term for term in terms if self.nodes[term][0] != "var"]
        node = self.nodes[curved[0]]
        weight = terms[curved[0]]
        if len(curved) == 1 and weight > 0 and node[0] in ("max", "absolute"):
            del terms[curved[0]]
            signs = (1, -1) if node[0] == "absolute" else (1,)
            return _intersection(
                [self._sublevel(terms, constant, arg, s * weight) for arg in node[1:] for s in signs]
            )
        if not -math.inf < constant < 0:
            return None
        if len(terms) == 1 and weight > 0 and node[::2] == ("power", 0.5):
            rows = self._root(*self.terms(node[1]))
            radius = -constant / weight
        else:
            rows = self._root(terms, 0.0)
            radius = (-constant) ** 0.5
        return None if rows is None else Region(balls=(Quadric(rows[:, :-1], -rows[:, -1], radius),))


def _intersection(regions: list[Region | None]) -> Region | None:
    total = Region()
    for region in regions:
        if region is None:
            return None
        total &= region
    return total


def _norm(order: int, rows: Array) -> Payoff:
    return OfOutput(rows[:, :-1], Norm(order, -rows[:, -1]))


def _quadratics(products: list[tuple[float, Array, Array]]) -> list[Payoff]:
    """Squares keep their own centres: multiplying out would cancel."""
    pieces: list[Payoff] = []
    if all(first is second for _, first, second in products):
        for sign in (1, -1):
            rows = np.array([abs(factor) ** 0.5 * row for factor, row, _ in products if sign * factor > 0])
            if len(rows):
                pieces.append(OfOutput(rows[:, :-1], Quadratic(2 * sign, -rows[:, -1])))
        return pieces
    P, centre, slope, constant = _about_its_centre(products)
    return [
        Quadratic(P, centre),
        *([Affine(slope, constant - slope @ centre)] if slope.any() or constant else []),
    ]


def _about_its_centre(products: list[tuple[float, Array, Array]]) -> tuple[Array, Array, Array, float]:
    """Expand the sum of w a(x) b(x), over the products (w, a, b), about a centre c.

    Returns P, c, g and k such that the sum is (x - c)' P (x - c) / 2 + g' (x - c) + k, which holds for any c.
    To avoid cancellation, c is where the affine factors come nearest to vanishing. It is taken from factors of
    a single state where possible, and then corrected by least squares at most twice.
    """
    weights, first, second = map(np.array, zip(*products, strict=True))
    rows = np.vstack([first, second])
    C = rows[:, :-1]
    offsets = rows[:, -1]
    centre = np.zeros(C.shape[1])
    alone = np.count_nonzero(C, axis=1) == 1
    centre[C[alone].nonzero()[1]] = -offsets[alone] / C[alone].sum(axis=1)
    for _ in range(2):
        miss = C @ centre + offsets
        miss[np.abs(miss) <= _ROUND_OFF * (np.abs(C) @ np.abs(centre) + np.abs(offsets))] = 0
        if not miss.any():
            break
        lengths = positive(row_norms(C))
        centre = centre - np.linalg.lstsq(C / lengths[:, None], miss / lengths, rcond=None)[0]
    else:
        miss = C @ centre + offsets
    (a, b) = np.split(miss, 2)
    (A, B) = np.split(C, 2)
    return (
        2 * symmetric(A.T @ (weights[:, None] * B)),
        centre,
        (weights * a) @ B + (weights * b) @ A,
        weights @ (a * b),
    )
