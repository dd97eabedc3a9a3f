"""The quadratic part of a problem: a form's constant, slope and squares, less the shift."""

import numpy as np
from scipy.linalg import block_diag

from .._numerics.linalg import EPS, Array, inner, symmetric
from .forms import Form, Square
from .interface import Shift

# A curvature below this, beside the effort's own of 1, is taken for none: a hundred thousand round-offs.
_FLAT = 1e-11
# Beyond this stiffness, round-off in a payoff's curvature can hide the sign of the effort's.
_TOO_STIFF = 1e11


def with_shift(form: Form, shift: Shift | None) -> tuple[float, Array, tuple[Square, ...]]:
    if shift is None:
        return form.constant, form.slope, form.squares
    squares = *form.squares, Square(-1.0, shift.P, None, shift.centre)
    if shift.slope is None:
        return form.constant, form.slope, squares
    return form.constant + shift.slope @ shift.centre, form.slope - shift.slope, squares


class Smooth:
    """constants + slopes' y + (C y - centres)' P (C y - centres) / 2, with a column for each of several forms.

    The forms must differ only in their constants, slopes and centres.
    """

    def __init__(self, forms: list[Form], shift: Shift | None) -> None:
        constants, slopes, squares = zip(*(with_shift(form, shift) for form in forms), strict=True)
        self.constants, self.slopes, n = np.array(constants), np.array(slopes).T, len(slopes[0])
        self.centres = np.array([np.concatenate([[], *(s.centre for s in own)]) for own in squares]).T
        self.C = np.vstack([np.zeros((0, n)), *(square.outputs(np.eye(n)) for square in squares[0])])
        self.P: Array  # a column where it is diagonal
        if any(square.P.ndim for square in squares[0]):
            blocks = [square.times(np.eye(len(square.centre))) for square in squares[0]]
            self.P, self.diagonal = block_diag(*blocks) if len(blocks) > 1 else blocks[0], False
        else:
            entries = [np.full(len(square.centre), square.factor * square.P) for square in squares[0]]
            self.P, self.diagonal = np.concatenate([[], *entries])[:, None], True
        self.sloped = bool(self.slopes.any())
        self.constant = not (self.sloped or len(self.C))

    def times(self, z: Array) -> Array:
        return self.P * z if self.diagonal else self.P.dot(z)

    def at(self, y: Array, which: Array | slice = slice(None)) -> tuple[Array, Array]:
        """The values and gradients at the columns of y, each of the form that `which` names."""
        miss = self.C.dot(y) - self.centres[:, which]
        pull = self.times(miss)
        values, gradients = inner(miss, pull) / 2 + self.constants[which], self.C.T.dot(pull)
        if not self.sloped:
            return values, gradients
        slopes = self.slopes[:, which]
        return values + (slopes * y).sum(axis=0), gradients + slopes


class Curvature:
    """W, for which a smooth part less the effort is  const + gradient' v - v' W v / 2."""

    def __init__(self, smooth: Smooth, L: Array) -> None:
        self.W, self.size = np.eye(L.shape[1]), 1.0
        self.values, self.axes = np.ones(L.shape[1]), self.W
        if len(smooth.C):
            CL = smooth.C @ L
            self.W = self.W - symmetric(CL.T @ smooth.times(CL))
            weights = np.abs(smooth.P[:, 0] if smooth.diagonal else smooth.P.diagonal())
            self.size += float((np.sqrt(weights) @ np.abs(CL)).max(initial=0.0)) ** 2
            self.values, self.axes = np.linalg.eigh(self.W)
        noise = min(_FLAT + 100 * EPS * self.size, 0.5)
        self.concave = bool((self.values > -noise).all())
        self.flat = self.values < noise
        # Whether to believe a verdict of flat, or of not concave.
        self.certain = (
            self.size < _TOO_STIFF or not self.flat.any() or self.values.min() < -self.size / _TOO_STIFF
        )

    def error_estimate(self, squares: Array) -> Array:
        """What round-off in W may do to the values of moves with these squared lengths."""
        return (
            4 * EPS * self.size * squares if self.flat.any() or self.size > _TOO_STIFF else 0 * squares
        ) + (0.0 if self.certain else np.inf)
