"""The limit of structure-preserving doubling, for dlqr's problem: it stops as soon as H is done."""

import math

import numpy as np

from .._numerics.linalg import TINY, Array, identity, inverse, is_semidefinite, symmetric
from .propagator import MAX_DOUBLINGS, Propagator, product

# Of `_remainder`. What H has yet to gain is about its square: a round-off.
DONE = 1e-8
_FEW_STATES = 32  # below this, call overhead outweighs what a factor of G saves


def limit_hessian(step: Propagator, floor: Array | float = 0.0) -> Array | None:
    """P0 + H on the infinite horizon, or None if doubling does not settle.

    `floor` is the least size of a diagonal entry that the caller cares about.
    """
    stretch, size = step, floor if step.shift is None else np.abs(step.shift.diagonal()) + floor
    concave, n = is_semidefinite(-step.H), len(step.F)
    # While G has low rank its factor is the cheaper form. It is also the only one that checks escape.
    for _ in range(MAX_DOUBLINGS):
        if concave and (n < _FEW_STATES or 2 * stretch.L.shape[1] > n):
            H = _concave_limit(stretch.F, stretch.L @ stretch.L.T, stretch.H, size)
            return H if H is None or step.shift is None else step.shift + H
        if _remainder(stretch.F, stretch.H, size) < DONE:
            return stretch.P
        stretch = product(stretch, stretch)
    return None


def _concave_limit(F: Array, G: Array, H: Array, size: Array | float) -> Array | None:
    """Doubling with G whole. H <= 0 throughout, so nothing can escape."""
    eye = identity(len(F))
    for _ in range(MAX_DOUBLINGS):
        # In few states the full test costs half a doubling, and one entry of F is enough to fail it.
        remainder = 1.0 if DONE**0.5 < abs(F.item(0)) < math.inf else _remainder(F, H, size)
        if remainder < DONE:
            return symmetric(H)
        if not remainder < math.inf:
            return None
        X = inverse(eye - G.dot(H))
        XF = X.dot(F)
        H = H + F.T.dot(H.dot(XF))
        if remainder < DONE**0.5:  # the last doubling needs neither F nor G
            return symmetric(H)
        F, G = F.dot(XF), G + F.dot(X.dot(G)).dot(F.T)
    return None


def _remainder(F: Array, H: Array, size: Array | float) -> float:
    """The norm of F where H has a unit diagonal."""
    root = np.sqrt(np.abs(H.diagonal()) + size)
    return float((root.dot(np.abs(F)) / (root + TINY)).max())
