"""The paper's sufficient test for the convergence of doubling."""

import contextlib
from dataclasses import dataclass

import numpy as np

from .._numerics.errors import FiniteEscape
from .._numerics.linalg import Array
from .spaces import blocks, star


@dataclass(frozen=True)
class Convergence:
    """The result of `FundamentalSolution.convergence`.

    Doubling converges if some ``rho > sqrt(sigma)`` has
    ``f(rho) = lam - rho - 2 sigma rho / (rho**2 - sigma) >= 0``. It may converge otherwise too.

    Attributes
    ----------
    holds : bool
        Whether there is such a rho.
    sigma : float
        The largest eigenvalue of ``Theta12 @ Theta21``.
    lam : float
        The smallest eigenvalue of ``Theta11 + Theta22``.
    rho : (float, float) or None
        The interval on which ``f(rho) >= 0``.

    Examples
    --------
    >>> import control_maxplus as cm
    >>> cm.fundamental_solution((0.1, 1), 1, 3, horizon=1, space=3).convergence().holds
    True
    """

    holds: bool
    sigma: float
    lam: float
    rho: tuple[float, float] | None


def sigma_and_lambda(Theta: Array) -> tuple[float, float]:
    Theta11, Theta12, Theta22 = blocks(Theta)
    return float(np.linalg.norm(Theta12, 2)) ** 2, float(np.linalg.eigvalsh(Theta11 + Theta22)[0])


def sequences(Theta: Array, doublings: int) -> tuple[Array, Array]:
    """Rows of (sigma, lambda) as Theta doubles, and the paper's bounds on them, for as long as each exists."""
    actual = [sigma_and_lambda(Theta)]
    bounds = actual.copy()
    with contextlib.suppress(FiniteEscape):
        for _ in range(doublings):
            Theta = star(Theta, Theta)
            actual.append(sigma_and_lambda(Theta))
    while len(bounds) <= doublings and bounds[-1][1] > 0:
        sigma, lam = bounds[-1]
        bounds.append(((sigma / lam) ** 2, lam - 2 * sigma / lam))
    return np.array(actual), np.array(bounds)


def convergence_test(Theta: Array) -> Convergence:
    sigma, lam = sigma_and_lambda(Theta)
    rho = None
    if lam > 0:
        # (rho^2 - sigma) f(rho) is a cubic, here in rho / lam. One root is negative; the others bound the interval.
        ratio = sigma / lam**2
        roots = np.roots([1, -1, ratio, ratio])
        if not roots.imag.any():
            _, low, high = np.sort(roots.real) * lam
            rho = float(low), float(high)
    return Convergence(rho is not None, sigma, lam, rho)
