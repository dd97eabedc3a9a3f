"""The structure of a payoff: its alternatives, and the normal form of each that has one."""

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from .._numerics.linalg import Array
from .._problem import arguments
from ..payoffs import Affine, Maximum, Minimum, Norm, OfOutput, Quadratic
from ..payoffs._base import Combination, Constant, Payoff, Scaled, Sum

MAX_FACETS = 4096  # a convex 1-norm of up to twelve states


def alternatives(f: Payoff, factor: float, n: int) -> list[Payoff]:
    """Payoffs whose maximum is factor * f. The supremum of a maximum is the maximum of the suprema."""
    if isinstance(f, Scaled):
        inner: list[Payoff] = alternatives(f.inner, factor * f.factor, n) if f.factor else [Constant(0.0)]
        return [Scaled(piece, 1.0, factor * f.offset) for piece in inner] if f.offset else inner
    if isinstance(f, OfOutput):
        return [OfOutput(f.C, piece) for piece in alternatives(f.f, factor, len(f.C))]
    if isinstance(f, Combination):
        choices = [alternatives(piece, factor, n) for piece in f.pieces]
        if len(choices) == 1 or isinstance(f, Maximum if factor > 0 else Minimum):
            return list(itertools.chain(*choices))
        if math.prod(map(len, choices)) <= MAX_FACETS:
            products = [
                (Sum if isinstance(f, Sum) else Minimum)(*choice) for choice in itertools.product(*choices)
            ]
            if all(normal_form(product, n) for product in products):
                return list(products)
    if isinstance(f, Norm) and factor > 0 and (f.ord != 2 or n == 1) and (f.ord != 1 or 2**n <= MAX_FACETS):
        signs = np.array(list(itertools.product((1, -1), repeat=n))) if f.ord == 1 else _both_ways(n)
        centre = arguments.sized(f.center, n, "center")
        return [Affine(slope, -slope @ centre) for slope in factor * signs]
    return [f if factor == 1 else Scaled(f, factor)]


def _both_ways(n: int) -> Array:
    return np.vstack([np.eye(n), -np.eye(n)])


@dataclass(frozen=True, eq=False)
class Square:
    """factor * (C y - centre)' P (C y - centre) / 2. It keeps its centre: multiplying out would cancel."""

    factor: float
    P: Array  # 0-d for a multiple of the identity
    C: Array | None  # None for the identity
    centre: Array

    def outputs(self, y: Array) -> Array:
        return y if self.C is None else self.C @ y

    def times(self, z: Array) -> Array:
        return self.factor * (self.P @ z if self.P.ndim else self.P * z)


@dataclass(frozen=True, eq=False)
class Hypograph:
    """The concave, piecewise-linear function  max { weights' t : T t <= A y + b }."""

    weights: Array
    T: Array
    A: Array
    b: Array

    @classmethod
    def zero(cls, n: int) -> "Hypograph":
        return cls(np.zeros(0), np.zeros((0, 0)), np.zeros((0, n)), np.zeros(0))


@dataclass(frozen=True, eq=False)
class Form:
    """constant + slope' y + the squares + the hypograph's function - |C y - centre|, the last from `cone`."""

    constant: float
    slope: Array
    squares: tuple[Square, ...] = ()
    hypograph: Hypograph | None = None
    cone: tuple[Array, Array] | None = None

    @property
    def quadratic(self) -> bool:
        return self.hypograph is None and self.cone is None


def normal_form(f: Payoff, n: int, factor: float = 1.0) -> Form | None:
    """factor * f as a `Form`, or None if it has none."""
    if isinstance(f, Scaled):
        form = normal_form(f.inner, n, factor * f.factor) if f.factor else Form(0.0, np.zeros(n))
        return form and replace(form, constant=form.constant + factor * f.offset)
    if isinstance(f, Constant):
        return Form(factor * f.value, np.zeros(n))
    if isinstance(f, Affine):
        return Form(factor * f.offset, factor * arguments.sized(f.slope, n, "slope"))
    if isinstance(f, Quadratic):
        return Form(0.0, np.zeros(n), (Square(factor, f.P, None, arguments.sized(f.center, n, "center")),))
    if isinstance(f, Norm) and factor < 0:
        return _concave_norm(f, n, -factor)
    if isinstance(f, OfOutput):
        form = normal_form(f.f, len(f.C), factor)
        return form and _of_output(form, f.C)
    if isinstance(f, Sum | (Minimum if factor > 0 else Maximum)):
        forms = [form for piece in f.pieces if (form := normal_form(piece, n, factor))]
        if len(forms) == len(f.pieces):
            return _sum(forms) if isinstance(f, Sum) else _least(forms)
    return None


def _concave_norm(f: Norm, n: int, weight: float) -> Form:
    centre = weight * arguments.sized(f.center, n, "center")
    if f.ord == 2 and n > 1:
        return Form(0.0, np.zeros(n), cone=(weight * np.eye(n), centre))
    T = np.vstack([np.eye(n)] * 2) if f.ord == 1 else np.ones((2 * n, 1))
    hypograph = Hypograph(np.ones(T.shape[1]), T, weight * _both_ways(n), -_both_ways(n) @ centre)
    return Form(0.0, np.zeros(n), hypograph=hypograph)


def _of_output(form: Form, C: Array) -> Form:
    squares = tuple(replace(square, C=square.outputs(C)) for square in form.squares)
    hypograph = form.hypograph and replace(form.hypograph, A=form.hypograph.A @ C)
    cone = form.cone and (form.cone[0] @ C, form.cone[1])
    return Form(form.constant, form.slope @ C, squares, hypograph, cone)


def _together(parts: list[Hypograph]) -> Hypograph:
    weights, T, A, b = zip(*(vars(part).values() for part in parts), strict=True)
    return Hypograph(np.concatenate(weights), block_diag(*T), np.vstack(A), np.concatenate(b))


def _sum(forms: list[Form]) -> Form | None:
    parts, cones = [f.hypograph for f in forms if f.hypograph], [f.cone for f in forms if f.cone]
    if len(cones) > 1:
        return None
    return Form(
        sum(form.constant for form in forms),
        np.sum([form.slope for form in forms], axis=0),
        tuple(square for form in forms for square in form.squares),
        _together(parts) if parts else None,
        cones[0] if cones else None,
    )


def _least(forms: list[Form]) -> Form | None:
    """One more variable, below each piece's own."""
    if any(form.squares or form.cone for form in forms):
        return None
    n = len(forms[0].slope)
    empty = Hypograph.zero(n)
    inner = _together([empty, *(form.hypograph for form in forms if form.hypograph)])
    own, column = np.zeros((len(forms), len(inner.weights))), 0
    for row, form in zip(own, forms, strict=True):
        weights = (form.hypograph or empty).weights
        row[column : column + len(weights)], column = -weights, column + len(weights)
    T = np.block([[np.ones((len(forms), 1)), own], [np.zeros((len(inner.b), 1)), inner.T]])
    A = np.vstack([[form.slope for form in forms], inner.A])
    b = np.concatenate([[form.constant for form in forms], inner.b])
    return Form(0.0, np.zeros(n), hypograph=Hypograph(np.eye(T.shape[1])[0], T, A, b))


def outputs_of(f: Payoff) -> tuple[Payoff, Array | None]:
    """g and C with f(y) = g(C y); C is None where f may depend on the whole state."""
    if isinstance(f, Scaled):
        inner, C = outputs_of(f.inner)
        return (f, None) if C is None else (Scaled(inner, f.factor, f.offset), C)
    if isinstance(f, OfOutput):
        inner, C = outputs_of(f.f)
        return inner, f.C if C is None else C @ f.C
    return f, None
