"""Sums and matrix products to about twice double precision, from ordinary BLAS calls.

A number is a pair (high, low) of doubles that stands for high + low, where low is of the size of the rounding
error of high. A plain array may be passed for any pair.

Sums use Knuth's two-sum, which recovers the rounding error of an addition exactly. Products use the error-free
splitting of Ozaki, Ogita, Oishi and Rump: each factor is cut into slices of so few bits that BLAS multiplies
the leading slices without any rounding.
"""

import numpy as np

from .linalg import Array

Pair = tuple[Array, Array]

_FRACTION_BITS = 52  # of a double


def add(*terms: Array | Pair) -> Pair:
    """Return the sum of the terms. The rounding error of each addition is collected in the low part."""
    high, low = _pair(terms[0])
    for term in terms[1:]:
        term_high, term_low = _pair(term)
        total = high + term_high
        added = total - high
        rounding_error = (high - (total - added)) + (term_high - added)
        low = low + term_low + rounding_error
        high = total
    total = high + low
    return total, low - (total - high)


def multiply(left: Array | Pair, right: Array | Pair) -> Pair:
    """Return the matrix product. The extra digits are relative to the largest entries of each row and column.

    With A = A1 + A2 + A3 and B = B1 + B2 + B3, the products A1 B1, A1 B2 and A2 B1 are exact. All the rest is
    smaller than A1 B1 by about 2**(-2 bits), so it is computed in ordinary arithmetic.
    """
    A, A_low = _pair(left)
    B, B_low = _pair(right)
    # A sum of k products of two slices takes 2 bits + log2(k) bits, which must fit in a double.
    bits = (_FRACTION_BITS - A.shape[-1].bit_length()) // 2
    A1, A2, A3 = _slices(A, -1, bits)
    B1, B2, B3 = _slices(B, -2, bits)
    remainder = A2 @ B2 + (A3 + A_low) @ B
    remainder = remainder + (A1 + A2) @ (B3 + B_low)
    return add(A1 @ B1, A1 @ B2, A2 @ B1, remainder)


def transposed(pair: Pair) -> Pair:
    return pair[0].mT, pair[1].mT


def _pair(term: Array | Pair) -> Pair:
    return term if isinstance(term, tuple) else (term, np.zeros_like(term))


def _slices(X: Array, axis: int, bits: int) -> tuple[Array, Array, Array]:
    """Split X exactly into its first `bits` bits, the next as many, and the rest.

    Bits are counted from the largest entry along `axis`, so that a slice is integers times one power of two.
    """
    _, largest_exponent = np.frexp(np.abs(X).max(axis=axis, keepdims=True))
    first = _round_to_power_of_two(X, largest_exponent - bits)
    rest = X - first
    second = _round_to_power_of_two(rest, largest_exponent - 2 * bits)
    return first, second, rest - second


def _round_to_power_of_two(X: Array, exponent: Array) -> Array:
    """Round to the nearest multiple of 2**exponent."""
    return np.ldexp(np.rint(np.ldexp(X, -exponent)), exponent)
