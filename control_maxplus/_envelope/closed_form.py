"""Closed forms: a maximum of quadratic and affine pieces that share their curvature."""

from collections.abc import Hashable

import numpy as np

from .._numerics.linalg import Array, chunks, squared_norm
from .._numerics.progress import Progress
from .forms import Form
from .interface import Optimum, Reach
from .smooth import Curvature, with_shift

_BLOCK = 2**19


def family(form: Form) -> Hashable:
    """Forms with the same key differ only in their centres, slopes and constants."""
    return tuple((s.factor, id(s.P), None if s.C is None else s.C.tobytes()) for s in form.squares)


class ClosedForm:
    """The pieces' values differ by affine functions of the centre, so one max-plus product picks the best."""

    exact = True

    def __init__(self, forms: list[Form], reach: Reach) -> None:
        self.L = reach.L
        squares = [with_shift(form.squares, reach) for form in forms]
        self.squares = squares[0]
        self.centres = [np.array([own[i].centre for own in squares]).T for i in range(len(self.squares))]
        self.slopes = np.array([form.slope for form in forms]).T
        self.constants = np.array([form.constant for form in forms])
        self.curvature = Curvature(self.squares, self.L)

    def solve(self, centres: Array, sizes: Array, progress: Progress) -> Optimum:
        count = centres.shape[1]
        progress.advance(count)
        if not self.curvature.concave:
            return Optimum.everywhere(np.inf, self.L.shape[1], count)
        piece = self._winners(centres) if len(self.constants) > 1 else np.zeros(1, int)
        values, moves, _ = self._piece(centres, piece)
        if self.curvature.flat.any():
            values[self._slides(centres)] = np.inf
        return Optimum.proven(values, moves)

    def _at(self, y: Array, piece: Array) -> tuple[Array, Array]:
        """The value and the gradient of the given pieces at the columns of y."""
        gradient = np.broadcast_to(self.slopes[:, piece], y.shape)
        value = self.constants[piece] + np.einsum("ij,ij->j", gradient, y)
        for square, centre in zip(self.squares, self.centres, strict=True):
            miss = square.outputs(y) - centre[:, piece]
            pull = square.times(miss)
            value += np.einsum("ij,ij->j", miss, pull) / 2
            gradient = gradient + (pull if square.C is None else square.C.T @ pull)
        return value, gradient

    def _piece(self, centres: Array, piece: Array) -> tuple[Array, Array, Array]:
        """The supremum, its move, and its gradient with respect to the centre."""
        moves = self.curvature.solve(self.L.T @ self._at(centres, piece)[1])
        if self.curvature.values.max(initial=1.0) > 1e4:  # a stiff piece leaves the move a few digits short
            moves += self.curvature.solve(self.L.T @ self._at(centres + self.L @ moves, piece)[1] - moves)
        value, gradient = self._at(centres + self.L @ moves, piece)
        return value - squared_norm(moves) / 2, moves, gradient

    def _winners(self, centres: Array) -> Array:
        """Each piece's value is its tangent at one centre, plus a quadratic that all share."""
        pieces, pivot = np.arange(len(self.constants)), np.median(centres[:, :99], axis=1)[:, None]
        heights, _, slopes = self._piece(np.repeat(pivot, len(pieces), axis=1), pieces)
        rows, winners = max(16, _BLOCK // len(pieces)), []
        for block in chunks(centres.shape[1], rows):
            scores = (centres[:, block] - pivot).T @ slopes
            scores += heights
            winners.append(scores.argmax(axis=1))
        return np.concatenate(winners)

    def _slides(self, centres: Array) -> Array:
        """Where some piece has a slope along a direction with no curvature."""
        flat, slides = self.L @ self.curvature.axes[:, self.curvature.flat], np.zeros(centres.shape[1], bool)
        for piece in range(len(self.constants)):
            gradient = self._at(centres, np.array([piece]))[1]
            size = np.sqrt(squared_norm(np.abs(self.L.T) @ np.abs(gradient)))
            slides |= np.abs(flat.T @ gradient).max(axis=0) > 1e-7 * size
        return slides
