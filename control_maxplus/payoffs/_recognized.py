"""Payoffs that only the tracing of a function builds."""

import math
from typing import Any

import numpy as np

from .._expression.graph import Graph
from .._expression.intervals import overall_range
from .._numerics.linalg import Array
from .._problem.region import Region
from ._base import Payoff


class Expression(Payoff):
    """A graph with no structure that an exact solver could use."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self._size = graph.n

    def _values(self, x: Array) -> Array:
        return self.graph(x)

    _symbolic = _values

    def _range(self) -> tuple[float, float]:
        return overall_range(self.graph)


class Squared(Payoff):
    """The square of a payoff that is nowhere negative, as in a soft limit."""

    def __init__(self, inner: Payoff) -> None:
        self.inner = inner
        self._inherit([inner], [True])

    def _values(self, x: Array) -> Array:
        return self.inner._values(x) ** 2

    def _symbolic(self, x: Any) -> Any:
        return self.inner._symbolic(x) ** 2

    def _range(self) -> tuple[float, float]:
        return 0.0, math.inf


class Indicator(Expression):
    """Zero on a convex region, and infinite off it."""

    def __init__(self, graph: Graph, region: Region, outside: float) -> None:
        super().__init__(graph)
        self.region = region
        self.outside = outside

    def _range(self) -> tuple[float, float]:
        return float(np.minimum(0, self.outside)), float(np.maximum(0, self.outside))
