"""One alternative of a payoff, with all that is known of it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._expression.graph import Graph
from .._expression.normalize import graph_of
from .._expression.tape import Untraceable
from .._expression.trace import trace
from ..payoffs._base import Constant, Payoff, Scaled, Sum
from ..payoffs._recognized import Expression
from .forms import Form, normal_form, sum_of


@dataclass(eq=False)
class Piece:
    payoff: Payoff
    n: int
    indivisible: bool = False  # if so, `split` leaves the quadratic terms in the rest

    @cached_property
    def form(self) -> Form | None:
        return normal_form(self.payoff, self.n)

    @cached_property
    def graph(self) -> Graph | None:
        payoff = self.payoff
        if isinstance(payoff, Scaled) and isinstance(payoff.inner, Expression) and payoff.factor:
            nodes = payoff.inner.graph.nodes
            return Graph([*nodes, ("linear", ((len(nodes) - 1, payoff.factor),), payoff.offset)], self.n)
        if isinstance(payoff, Expression):
            return payoff.graph
        try:
            return graph_of(trace(payoff._symbolic, self.n), self.n)
        except Untraceable:
            return None

    @cached_property
    def split(self) -> tuple[Form, "Piece"]:
        """The quadratic terms of a sum, which need no search, and the rest."""
        quadratic, rest = [], []
        for term in Sum(self.payoff).pieces:
            form = normal_form(term, self.n)
            if form and form.quadratic:
                quadratic.append(form)
            else:
                rest.append(term)
        if not quadratic or self.indivisible:
            return Form(0.0, np.zeros(self.n)), self
        return sum_of(quadratic), Piece(
            Sum(rest) if len(rest) > 1 else rest[0] if rest else Constant(0.0), self.n
        )
