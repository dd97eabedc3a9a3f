"""Closed forms: a maximum of quadratic and affine pieces that share their curvature."""

from collections.abc import Hashable

import numpy as np

from .._numerics.linalg import Array, chunks, inner, squared_norm
from .forms import Form
from .interface import Batch, Optimum, Reach
from .smooth import Curvature, Smooth

_BLOCK = 2**19  # scores held at once
_STIFF = 1e4  # a curvature beyond this leaves the first solve a few digits short
_SLOPED = 1e-9  # of the gradient: a smaller slope along a flat direction is round-off


def family(form: Form) -> Hashable:
    """Forms with the same key differ only in their centres, slopes and constants."""
    return tuple((s.factor, id(s.P), None if s.C is None else s.C.tobytes()) for s in form.squares)


class ClosedForm:
    """The pieces' values differ by affine functions of the centre, so one max-plus product picks the best."""

    exact = True

    def __init__(self, forms: list[Form], reach: Reach) -> None:
        self.L, self.smooth, self.count = reach.L, Smooth(forms, reach.shift), len(forms)
        self.curvature = curvature = Curvature(self.smooth, self.L)
        axes = curvature.axes[:, ~curvature.flat]
        self.inverse = axes / curvature.values[~curvature.flat] @ axes.T  # it leaves flat directions at zero
        self.stiff, self.flat = curvature.values.max(initial=1.0) > _STIFF, bool(curvature.flat.any())

    def solve(self, batch: Batch) -> Optimum:
        centres, curvature = batch.centres, self.curvature
        batch.progress.advance(len(batch))
        if not curvature.concave:
            return Optimum.everywhere(np.inf, self.L.shape[1], centres, 0.0 if curvature.certain else np.inf)
        if len(batch) > 1 and self.count > 1:
            values, moves, ends, gradients = self.pieces(centres, self._winners(centres))
        else:
            values, moves, ends, gradients = self.pieces(centres, slice(None))
            if self.count > 1:
                best = values.argmax()
                values, moves, ends, gradients = (
                    X[..., best : best + 1] for X in (values, moves, ends, gradients)
                )
        residual = self.L.T.dot(gradients) - moves
        error_estimate = inner(residual, self.inverse.dot(residual))
        if self.flat or self.stiff:
            error_estimate += curvature.error_estimate(squared_norm(moves))
        if self.flat:
            values[self._slides(centres)] = np.inf
        return Optimum.exact(values, moves, ends, error_estimate)

    def pieces(self, centres: Array, which: Array | slice) -> tuple[Array, Array, Array, Array]:
        """The supremum, its move and final state, and its gradient with respect to the centre."""
        L, at = self.L, self.smooth.at
        moves = self.inverse.dot(L.T.dot(at(centres, which)[1]))
        if self.stiff:
            moves += self.inverse.dot(L.T.dot(at(centres + L.dot(moves), which)[1]) - moves)
        ends = centres + L.dot(moves)
        values, gradients = at(ends, which)
        return values - squared_norm(moves) / 2, moves, ends, gradients

    def sensitivity(self) -> Array:
        """How the move changes with the centre."""
        return self.inverse @ (self.smooth.C @ self.L).T @ self.smooth.times(self.smooth.C)

    def _winners(self, centres: Array) -> Array:
        """Each piece's value is its tangent at one centre, plus a quadratic that all share."""
        pivot = np.median(centres[:, :99], axis=1)[:, None]
        heights, _, _, slopes = self.pieces(pivot, slice(None))
        winners = []
        for block in chunks(centres.shape[1], max(16, _BLOCK // self.count)):
            scores = (centres[:, block] - pivot).T @ slopes
            scores += heights
            winners.append(scores.argmax(axis=1))
        return np.concatenate(winners)

    def _slides(self, centres: Array) -> Array:
        """Where some piece has a slope along a direction with no curvature."""
        smooth, slides = self.smooth, np.zeros(centres.shape[1], bool)
        flat = self.L @ self.curvature.axes[:, self.curvature.flat]
        for piece in range(self.count):
            terms = np.abs(smooth.times(smooth.C @ centres - smooth.centres[:, [piece]]))
            size = np.abs(self.L.T) @ (np.abs(smooth.C.T) @ terms + np.abs(smooth.slopes[:, [piece]]))
            slope = np.abs(flat.T @ smooth.at(centres, np.array([piece]))[1]).max(axis=0)
            slides |= slope > _SLOPED * np.sqrt(squared_norm(size))
        return slides
