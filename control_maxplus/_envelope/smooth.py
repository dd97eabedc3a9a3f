"""The quadratic part of an exact problem, as a function of the move v."""

import numpy as np

from .._numerics.linalg import EPS, Array, squared_norm, symmetric
from .forms import Form, Square
from .interface import Reach


def with_shift(squares: tuple[Square, ...], reach: Reach) -> tuple[Square, ...]:
    if reach.shift is None:
        return squares
    return (*squares, Square(-1.0, reach.shift, None, np.zeros(len(reach.shift))))


class Curvature:
    """W, for which the quadratic part is  const + gradient' v - v' W v / 2."""

    def __init__(self, squares: tuple[Square, ...], L: Array) -> None:
        W, size = np.eye(L.shape[1]), 1.0
        for square in squares:
            CL = square.outputs(L)
            term = symmetric(CL.T @ square.times(CL))
            W, size = W - term, size + np.abs(term).max(initial=0.0)
        if squares:
            self.values, self.axes = np.linalg.eigh(W)
        else:
            self.values, self.axes = np.ones(L.shape[1]), W
        noise = min(1e-11 + 100 * EPS * size, 0.5)
        self.concave = bool((self.values > -noise).all())
        self.flat = self.values < noise

    def solve(self, gradient: Array) -> Array:
        """The maximiser, leaving flat directions at zero."""
        axes = self.axes[:, ~self.flat]
        return axes @ (axes.T @ gradient / self.values[~self.flat, None])


class Smooth:
    """A form's constant, slope and squares, with the shift and the effort."""

    def __init__(self, form: Form, reach: Reach) -> None:
        self.form, self.L, self.squares = form, reach.L, with_shift(form.squares, reach)
        self.curvature = Curvature(self.squares, reach.L)

    def gradient(self, centres: Array) -> Array:
        """At v = 0."""
        gradient = np.repeat((self.form.slope @ self.L)[:, None], centres.shape[1], axis=1)
        for square in self.squares:
            gradient += square.outputs(self.L).T @ square.times(
                square.outputs(centres) - square.centre[:, None]
            )
        return gradient

    def value(self, centres: Array, moves: Array) -> Array:
        y = centres + self.L @ moves
        total = self.form.constant + self.form.slope @ y - squared_norm(moves) / 2
        for square in self.squares:
            miss = square.outputs(y) - square.centre[:, None]
            total += np.einsum("ij,ij->j", miss, square.times(miss)) / 2
        return total
