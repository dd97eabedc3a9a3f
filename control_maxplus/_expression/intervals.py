"""Bounds of a graph on boxes: the natural interval extension, and a centred (slope) form beside it.

See Neumaier, *Interval Methods for Systems of Equations*. Rounding is not directed: the natural
extension repeats the graph's own operations, which are monotone, and the caller allows for the rest.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from .._numerics.linalg import TINY, Array
from .graph import Graph, apply
from .tape import Node

_INF = math.inf
# For each function: its derivative and its domain. Both are monotone on either side of zero.
_SMOOTH: dict[str, tuple[Callable[[Array], Array], float, float]] = {
    "exp": (np.exp, -_INF, _INF),
    "expm1": (np.exp, -_INF, _INF),
    "log": (lambda t: 1 / t, 0, _INF),
    "log1p": (lambda t: 1 / (1 + t), -1, _INF),
    "cbrt": (lambda t: np.cbrt(t) ** -2 / 3, -_INF, _INF),
    "arcsin": (lambda t: (1 - t * t) ** -0.5, -1, 1),
    "arccos": (lambda t: -((1 - t * t) ** -0.5), -1, 1),
    "arctan": (lambda t: 1 / (1 + t * t), -_INF, _INF),
    "sinh": (np.cosh, -_INF, _INF),
    "cosh": (np.sinh, -_INF, _INF),
    "tanh": (lambda t: np.cosh(t) ** -2, -_INF, _INF),
    "arcsinh": (lambda t: (1 + t * t) ** -0.5, -_INF, _INF),
    "arccosh": (lambda t: (t * t - 1) ** -0.5, 1, _INF),
    "arctanh": (lambda t: 1 / (1 - t * t), -1, 1),
}
TWO_SIDED = "absolute", "max", "positive", "nonnegative", "floor"
_NO_PHASE = 1e9  # beyond this, round-off blurs where the peaks of a sine lie


@dataclass(slots=True, eq=False)
class Enclosure:
    """On each box, low <= f(z) <= high wherever f is defined, and

        f(z) - f(middle)  lies in  (slope +- spread) @ [z - middle; 1].

    The last row takes up what no slope can: a jump, a pole, or the edge of a domain.
    """

    low: Any
    high: Any
    middle: Any
    slope: Any  # (d + 1, boxes), or anything that broadcasts to it
    spread: Any = 0.0
    hole: Any = False  # whether f may be undefined somewhere in the box


class Evaluation:
    """One pass over a graph, on the boxes low <= z <= high. Its variables are offsets + rows @ z.

    With a `side` of 1 or -1, the first kink or jump that crosses each box is taken on that side throughout.
    The result then encloses the function wherever `guard` is at least zero, and the two sides cover the box.
    """

    def __init__(self, rows: Array, offsets: Array, low: Array, high: Array, side: int = 0) -> None:
        self.radius = (high - low) / 2
        rising, falling = np.maximum(rows, 0), np.minimum(rows, 0)
        self.lows, self.highs = (
            offsets + rising @ low + falling @ high,
            offsets + rising @ high + falling @ low,
        )
        self.middles = offsets + rows @ ((low + high) / 2)
        self.slopes = np.zeros((len(rows), len(low) + 1, 1))
        self.slopes[:, :-1, 0] = rows
        self.side, self.undivided = side, np.full(low.shape[1], bool(side))
        self.guard = Enclosure(1.0, 1.0, 1.0, np.zeros((len(low) + 1, 1)))
        self.blame: Any = 0.0  # for each side of each box, its share in the jumps

    def of(self, graph: Graph) -> Enclosure:
        return graph.fold(self._on_one_side if self.side else self._node)

    def _on_one_side(self, node: Node, earlier: list[Any]) -> Enclosure:
        result, choice = self._node(node, earlier), _choice(node, earlier)
        if choice is None:
            return result
        test, above, below, possible = choice
        divided = (
            self.undivided
            & possible
            & (test.low <= 0)
            & (test.high >= 0)
            & np.logical_not(result.hole | test.hole)
        )
        self.undivided = self.undivided & ~divided
        self.guard = _either(divided, _combined([(test, self.side)]), self.guard)
        return _either(divided, above if self.side > 0 else below, result)

    def _node(self, node: Node, earlier: list[Any]) -> Enclosure:
        kind = node[0]
        if kind == "var":
            i = node[1]
            return Enclosure(self.lows[i], self.highs[i], self.middles[i], self.slopes[i])
        if kind == "linear":
            return _linear(node, earlier)
        if kind == "absolute":
            return _absolute(earlier[node[1]])
        if kind == "power":
            return self._power(earlier[node[1]], node[2])
        args = [earlier[index] for index in node[1:]]
        if kind in _SMOOTH:
            return self._smooth(args[0], getattr(np, kind), *_SMOOTH[kind])
        middle = apply(node, {index: earlier[index].middle for index in node[1:]})
        rule = _RULES[kind]
        return rule(self, kind, 1.0 * middle, *args)

    def _smooth(
        self, a: Enclosure, f: Callable[..., Any], derivative: Callable[..., Any], first: float, last: float
    ) -> Enclosure:
        ends, hole = np.array([a.low, a.high, np.minimum(np.maximum(a.low, 0.0), a.high)]) + 0.0, a.hole
        if first > -_INF:
            hole, ends = hole | (a.low < first) | (a.high > last), np.clip(ends, first, last)
        values, slopes = f(ends), derivative(ends)
        least, most = slopes.min(axis=0), slopes.max(axis=0)
        result = _chained(
            a, values.min(axis=0), values.max(axis=0), f(a.middle), (least + most) / 2, (most - least) / 2
        )
        result.hole = hole
        return self.broken(result, hole | ~(most - least < _INF), a)

    def _power(self, a: Enclosure, p: float) -> Enclosure:
        if p == 2:
            near, far = np.maximum(np.maximum(a.low, -a.high), 0.0), np.maximum(-a.low, a.high)
            centre, radius = _centred(a)
            return _chained(a, near * near, far * far, a.middle * a.middle, centre + a.middle, radius)
        result = self._smooth(a, lambda t: t**p, lambda t: p * t ** (p - 1), -_INF if p % 1 == 0 else 0, _INF)
        if p < 0 and p % 2 == 1:  # an odd pole
            pole = (a.low < 0) & (a.high >= 0)
            result.high = np.where(pole & (a.high == 0), a.low**p, result.high)
            result.low = np.where(pole, -_INF, result.low)
            return self.broken(result, pole, a)
        return result

    def broken(self, result: Enclosure, where: Any, *causes: Enclosure) -> Enclosure:
        """On these boxes, the whole range stands in for the slope."""
        if not np.any(where):
            return result
        last = np.arange(len(self.radius) + 1)[:, None] == len(self.radius)
        centre, radius = _centred(result)
        result.slope = np.where(where, np.where(last, centre - result.middle, 0.0), result.slope)
        result.spread = np.where(where, np.where(last, radius, 0.0), result.spread)
        for cause in causes:
            if np.ndim(cause.slope):
                share = np.fmin((np.abs(cause.slope) + cause.spread)[:-1] * self.radius, 1 / TINY)
                self.blame = self.blame + where * share / (share.sum(axis=0) + TINY)
        return result


def _centred(a: Enclosure) -> tuple[Any, Any]:
    return (a.low + a.high) / 2, (a.high - a.low) / 2


def _times(a: Enclosure, centre: Any, radius: Any) -> tuple[Any, Any]:
    """a's slope times an interval."""
    spread = np.abs(a.slope) * radius
    if type(a.spread) is not float:
        spread = spread + a.spread * (np.abs(centre) + radius)
    return a.slope * centre, spread


def _chained(a: Enclosure, low: Any, high: Any, middle: Any, centre: Any, radius: Any) -> Enclosure:
    return Enclosure(low, high, middle, *_times(a, centre, radius), a.hole)


def _constant(value: Any) -> Enclosure:
    return Enclosure(value, value, value, 0.0)


def _combined(parts: list[tuple[Enclosure, float]]) -> Enclosure:
    return _linear(
        ("linear", tuple(enumerate(factor for _, factor in parts)), 0.0), [part for part, _ in parts]
    )


def _either(where: Array, a: Enclosure, b: Enclosure) -> Enclosure:
    return Enclosure(*(np.where(where, getattr(a, name), getattr(b, name)) for name in Enclosure.__slots__))


def _choice(node: Node, earlier: list[Any]) -> tuple[Enclosure, Enclosure, Enclosure, Any] | None:
    """For a node with two sides: the test, the node where that is above and below zero, and where there are just two."""
    kind = node[0]
    if kind not in TWO_SIDED or len(node) > 3:
        return None
    a = earlier[node[1]]
    if kind == "absolute":
        return a, a, _combined([(a, -1.0)]), True
    if kind == "max":
        return _combined([(a, 1.0), (earlier[node[2]], -1.0)]), a, earlier[node[2]], True
    if kind == "floor":
        step = np.floor(a.high)
        return (
            _combined([(a, 1.0), (_constant(step), -1.0)]),
            _constant(step),
            _constant(step - 1),
            np.floor(a.low) == step - 1,
        )
    return a, _constant(1.0), _constant(0.0), True


def _absolute(a: Enclosure) -> Enclosure:
    near, far = np.maximum(np.maximum(a.low, -a.high), 0.0), np.maximum(-a.low, a.high)
    side = (a.low >= 0) * 1.0 - (a.high < 0)
    return _chained(a, near, far, np.abs(a.middle), side, 1 - np.abs(side))


def _linear(node: Node, earlier: list[Any]) -> Enclosure:
    if not node[1]:
        value = np.float64(node[2])
        return (
            Enclosure(value, value, value, 0.0)
            if value == value
            else Enclosure(-_INF, _INF, value, 0.0, 0.0, True)
        )
    total = None
    for index, factor in node[1]:
        a = earlier[index]
        if factor != 1:
            low, high = (a.low, a.high) if factor > 0 else (a.high, a.low)
            a = Enclosure(
                factor * low,
                factor * high,
                factor * a.middle,
                factor * a.slope,
                abs(factor) * a.spread,
                a.hole,
            )
        if total is not None:
            sums = total.low + a.low, total.high + a.high, total.middle + a.middle
            a = Enclosure(*sums, total.slope + a.slope, total.spread + a.spread, total.hole | a.hole)
        total = a
    assert total is not None
    low, high, middle = total.low, total.high, total.middle
    if node[2]:
        low, high, middle = low + node[2], high + node[2], middle + node[2]
    if len(node[1]) > 1:  # inf - inf
        low, high = np.fmax(low, -_INF), np.fmin(high, _INF)
    return Enclosure(low, high, middle, total.slope, total.spread, total.hole)


def _multiply(run: Evaluation, kind: str, middle: Any, a: Enclosure, b: Enclosure) -> Enclosure:
    # fmin passes over 0 * inf.
    corners = np.array([a.low * b.low, a.low * b.high, a.high * b.low, a.high * b.high])
    slope, spread = _times(a, *_centred(b))
    low, high = np.fmax(np.fmin.reduce(corners), -_INF), np.fmin(np.fmax.reduce(corners), _INF)
    return Enclosure(
        low, high, middle, slope + a.middle * b.slope, spread + np.abs(a.middle) * b.spread, a.hole | b.hole
    )


def _wave(run: Evaluation, kind: str, middle: Any, a: Enclosure) -> Enclosure:
    f, peak = (np.sin, 0.25) if kind == "sin" else (np.cos, 0.0)
    first, last = f(a.low), f(a.high)
    start, end = a.low / (2 * np.pi) - peak, a.high / (2 * np.pi) - peak  # in turns from a peak
    known = np.maximum(-a.low, a.high) < _NO_PHASE
    high = np.where(known & (np.floor(end) < start), np.maximum(first, last), 1.0)
    low = np.where(known & (np.floor(end - 0.5) < start - 0.5), np.minimum(first, last), -1.0)
    # A chord from the middle has a slope within half its length, times the curvature, of the tangent's.
    tangent = np.cos(a.middle) if kind == "sin" else -np.sin(a.middle)
    bend = np.maximum(a.high - a.middle, a.middle - a.low) * np.maximum(high, -low) / 2
    return _chained(a, low, high, middle, tangent * (bend < 1), np.minimum(bend, 1.0))


def _tan(run: Evaluation, kind: str, middle: Any, a: Enclosure) -> Enclosure:
    first, last = np.tan(a.low), np.tan(a.high)
    pole = ~((a.high - a.low < 3) & (first <= last))
    low, high = np.where(pole, -_INF, first), np.where(pole, _INF, last)
    least, most = 1 + np.maximum(np.maximum(low, -high), 0) ** 2, 1 + np.maximum(-low, high) ** 2
    return run.broken(_chained(a, low, high, middle, (least + most) / 2, (most - least) / 2), pole, a)


def _staircase(run: Evaluation, kind: str, middle: Any, a: Enclosure) -> Enclosure:
    f = getattr(np, kind)
    result = Enclosure(f(a.low), f(a.high), middle, 0.0, 0.0, a.hole)
    return run.broken(result, result.low != result.high, a)


def _condition(run: Evaluation, kind: str, middle: Any, *args: Enclosure) -> Enclosure:
    a, b = args[0], args[-1]
    if kind in ("not", "and"):
        always, sometimes = (
            (a.high == 0, a.low == 0) if kind == "not" else (a.low * b.low > 0, a.high * b.high > 0)
        )
    elif kind == "zero":
        always, sometimes = (a.low == 0) & (a.high == 0), (a.low <= 0) & (a.high >= 0)
    else:
        always, sometimes = (a.low > 0, a.high > 0) if kind == "positive" else (a.low >= 0, a.high >= 0)
    always = always & np.logical_not(a.hole)  # a comparison with NaN is false
    return run.broken(Enclosure(1.0 * always, 1.0 * sometimes, middle, 0.0), always != sometimes, a)


def _where(run: Evaluation, kind: str, middle: Any, c: Enclosure, a: Enclosure, b: Enclosure) -> Enclosure:
    first, second = c.high > 0, c.low == 0
    low = np.minimum(np.where(first, a.low, _INF), np.where(second, b.low, _INF))
    high = np.maximum(np.where(first, a.high, -_INF), np.where(second, b.high, -_INF))
    slope, spread = np.where(first, a.slope, b.slope), np.where(first, a.spread, b.spread)
    slope = slope + np.zeros((len(run.radius) + 1, 1))
    return run.broken(
        Enclosure(low, high, middle, slope, spread, first & a.hole | second & b.hole), first & second
    )


def _maximum(run: Evaluation, kind: str, middle: Any, *args: Enclosure) -> Enclosure:
    """Python's max passes over a NaN, so a piece with a hole guarantees nothing."""
    lows = [a.low if a.hole is False else np.where(a.hole, -_INF, a.low) for a in args]
    floor, high = reduce(np.maximum, lows), reduce(np.maximum, [a.high for a in args])
    least, most = np.full((len(run.radius) + 1, 1), _INF), np.array(-_INF)
    for a in args:
        active = a.high >= floor
        least = np.minimum(least, np.where(active, a.slope - a.spread, _INF))
        most = np.maximum(most, np.where(active, a.slope + a.spread, -_INF))
    low = np.maximum(floor, reduce(np.minimum, [a.low for a in args]))
    hole = reduce(lambda one, other: one | other, [a.hole for a in args])
    return run.broken(Enclosure(low, high, middle, (least + most) / 2, (most - least) / 2, hole), hole)


def _of_two(low: Any, high: Any, middle: Any, *parts: tuple[Enclosure, Any, Any]) -> Enclosure:
    """From each argument, with the least and the most that the partial derivative can be."""
    first, second = (_times(a, (least + most) / 2, (most - least) / 2) for a, least, most in parts)
    return Enclosure(
        low, high, middle, first[0] + second[0], first[1] + second[1], parts[0][0].hole | parts[1][0].hole
    )


def _logaddexp(run: Evaluation, kind: str, middle: Any, a: Enclosure, b: Enclosure) -> Enclosure:
    least, most = 1 / (1 + np.exp(b.high - a.low)), 1 / (1 + np.exp(b.low - a.high))
    low, high = np.logaddexp(a.low, b.low), np.logaddexp(a.high, b.high)
    return _of_two(low, high, middle, (a, least, most), (b, 1 - most, 1 - least))


def _arctan2(run: Evaluation, kind: str, middle: Any, y: Enclosure, x: Enclosure) -> Enclosure:
    y_low, y_high, x_low, x_high = np.broadcast_arrays(y.low, y.high, x.low, x.high)
    ys, xs = np.array([y_low, y_high]), np.array([x_low, x_high])
    cut, corners = (y_low <= 0) & (y_high >= 0) & (x_low <= 0), np.arctan2(ys[:, None], xs)
    low, high = (
        np.where(cut, -np.pi, corners.min(axis=(0, 1))),
        np.where(cut, np.pi, corners.max(axis=(0, 1))),
    )
    nearest = sum(np.maximum(np.maximum(t[0], -t[1]), 0) ** 2 for t in (xs, ys))
    squares = np.array([nearest, sum(np.maximum(-t[0], t[1]) ** 2 for t in (xs, ys))])
    by_y, by_x = xs[:, None] / squares, -ys[:, None] / squares
    parts = ((a, ratios.min(axis=(0, 1)), ratios.max(axis=(0, 1))) for a, ratios in ((y, by_y), (x, by_x)))
    return run.broken(_of_two(low, high, middle, *parts), cut, y, x)


_RULES: dict[str, Callable[..., Enclosure]] = {
    "multiply": _multiply,
    "tan": _tan,
    "where": _where,
    "max": _maximum,
    "logaddexp": _logaddexp,
    "arctan2": _arctan2,
    **dict.fromkeys(("sin", "cos"), _wave),
    **dict.fromkeys(("sign", "floor", "rint"), _staircase),
    **dict.fromkeys(("positive", "nonnegative", "zero", "not", "and"), _condition),
}


def overall_range(graph: Graph) -> tuple[float, float]:
    """Bounds that hold at every state."""
    huge = np.full((graph.n, 1), 1 / TINY)
    with np.errstate(all="ignore"):
        enclosure = Evaluation(np.eye(graph.n), 0 * huge, -huge, huge).of(graph)
    return float(np.min(enclosure.low)), float(np.max(enclosure.high))
