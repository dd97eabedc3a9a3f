"""Sums and matrix products to about twice double precision, from ordinary BLAS calls.

A number is a pair (high, low). Products use the error-free splitting of Ozaki, Ogita, Oishi and Rump,
and sums Knuth's two-sum.
"""

import numpy as np

from .linalg import Array

Pair = tuple[Array, Array]


def add(*terms: Array | Pair) -> Pair:
    high, low = _pair(terms[0])
    for term in terms[1:]:
        other, other_low = _pair(term)
        total = high + other
        part = total - high
        low = low + other_low + ((high - (total - part)) + (other - part))
        high = total
    total = high + low
    return total, low - (total - high)


def multiply(left: Array | Pair, right: Array | Pair) -> Pair:
    """The matrix product. The extra digits are relative to the largest entries of each row and column."""
    (A, A_low), (B, B_low) = _pair(left), _pair(right)
    bits = (52 - A.shape[-1].bit_length()) // 2  # so that sums of products of two slices are exact
    (A1, A2, A3), (B1, B2, B3) = _slices(A, -1, bits), _slices(B, -2, bits)
    return add(A1 @ B1, A1 @ B2, A2 @ B1, A2 @ B2 + (A3 + A_low) @ B + (A1 + A2) @ (B3 + B_low))


def transposed(pair: Pair) -> Pair:
    return pair[0].mT, pair[1].mT


def _pair(term: Array | Pair) -> Pair:
    return term if isinstance(term, tuple) else (term, np.zeros_like(term))


def _slices(X: Array, axis: int, bits: int) -> tuple[Array, Array, Array]:
    """X as its first `bits` bits, the next as many, and the rest."""
    exponent = np.frexp(np.abs(X).max(axis=axis, keepdims=True))[1] - bits
    first = np.ldexp(np.rint(np.ldexp(X, -exponent)), exponent)
    second = np.ldexp(np.rint(np.ldexp(X - first, bits - exponent)), exponent - bits)
    return first, second, X - first - second
