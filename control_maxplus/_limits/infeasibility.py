"""The proof that no plan meets the limits, by Farkas's lemma, in the user's variables.

Take any costates lambda and any multipliers mu on the rows that involve the state. Adding up the dynamics and
those rows shows that every feasible plan has

    margin + sum over k of  residual[k]' z[k]  <=  0

    margin      = lambda[0]' x0 + sum of lambda[k + 1]' drift[k] - sum of mu[k]' bound[k]
    residual[k] = F[k]' lambda[k + 1] + G[k]' mu[k] - [lambda[k]; 0]

where `bound` is the side that the multiplier's sign names. The end's rows and cones add terms of the same form.
If the left side is positive for all inputs within their bounds, no plan is feasible. The cost and the discount
play no part.
"""

import numpy as np

from .._numerics.linalg import Array
from .._optimize.qp import OUT_OF_REACH
from .check import ACCEPTED, ROUND_OFF, Check, bound_sizes
from .program import Candidate, Parameters, each_step


def refutes(
    check: Check, parameters: Parameters, certificate: Candidate, sizes: Array, trust_sizes: bool = False
) -> Array:
    """Return, for each initial state, whether the certificate proves that no plan is feasible.

    Only the costates and the multipliers of `certificate` are read. The proof must survive widening each limit by
    what the check tolerates. `sizes` are those of the signals of a typical plan, (plans, T + 1, n + m). A signal
    with no bound is taken to stay within `OUT_OF_REACH` times its size.

    The states of an unstable plant can grow far beyond any such guess. So the costate equation must hold to
    round-off, unless `trust_sizes` says that the sizes are those of the plan that comes nearest to the limits.
    """
    program = check.program
    n = program.n
    costates = certificate.costates
    multipliers = certificate.multipliers * ~_bounds_one_input(check)
    residual = each_step(program.F.mT, costates[:, 1:]) + each_step(program.G.mT, multipliers)
    residual[:, :, :n] -= costates[:, :-1]
    terms = each_step(np.abs(program.F).mT, np.abs(costates[:, 1:]))
    terms += each_step(np.abs(program.G).mT, np.abs(multipliers))
    residual[np.abs(residual) <= ROUND_OFF * terms] = 0

    margin = (costates[:, 0] * parameters.x0).sum(axis=1)
    margin += (costates[:, 1:] * parameters.drift).sum(axis=(1, 2))
    margin -= ROUND_OFF * (np.abs(costates[:, 0]) * np.abs(parameters.x0)).sum(axis=1)
    row_sizes = each_step(np.abs(program.G), sizes[:, :-1])
    margin -= _support(multipliers, program.lower, program.upper, row_sizes, check.zero_bound_sizes)

    extent = OUT_OF_REACH * sizes
    if not trust_sizes:
        extent[:, :, :n] = np.inf
    lower, upper = program.box
    least = np.where(np.isfinite(lower), lower, -extent[:, :-1])
    most = np.where(np.isfinite(upper), upper, extent[:, :-1])
    # Bounds on single inputs are met exactly, so they get no tolerance.
    margin -= _support(-residual, least, most, 0.0, 0.0, tolerance=0.0)
    margin += _end_margin(check, certificate, sizes[:, -1, :n], extent[:, -1, :n])
    return margin > 0


def _bounds_one_input(check: Check) -> Array:
    """Return which rows are consistent bounds on a single input. The proof takes their best multipliers itself."""
    program = check.program
    lower, upper = program.box
    alone = np.count_nonzero(program.G, axis=2) == 1
    return alone & ~program.on_state & bool((lower <= upper).all())


def _end_margin(check: Check, certificate: Candidate, sizes: Array, extent: Array) -> Array:
    """Return what the end's rows and cones add to the margin, less the most that their residual can take away."""
    end = check.program.end
    n = end.n
    magnitudes = abs(end.rows)
    # An auxiliary variable has no bound, so a row or a cone that involves one proves nothing.
    multipliers = certificate.end_multipliers * end.on_state_alone
    residual = multipliers @ end.rows
    terms = np.abs(multipliers) @ magnitudes
    row_sizes = sizes @ magnitudes[:, :n].T
    margin = -_support(multipliers, end.lower, end.upper, row_sizes, check.end_zero_bound_sizes)

    first = 0
    for cone in end.cones:
        kappa = certificate.cone_multipliers[:, first : first + len(cone.offset)].copy()
        first += len(cone.offset)
        if cone.matrix[0].any():
            continue
        kappa[:, 0] = np.linalg.norm(kappa[:, 1:], axis=1)  # the least for which kappa lies in the cone
        residual = residual - kappa @ cone.matrix
        terms = terms + np.abs(kappa) @ np.abs(cone.matrix)
        size = sizes @ np.abs(cone.matrix[:, :n]).sum(axis=0) + np.abs(cone.offset).sum()
        margin -= kappa @ cone.offset + ACCEPTED * kappa[:, 0] * size

    residual[:, :n] -= certificate.costates[:, -1]
    residual[np.abs(residual) <= ROUND_OFF * terms] = 0
    return margin - _support(-residual[:, :n], -extent, extent, 0.0, 0.0, tolerance=0.0)


def _support(
    weights: Array,
    lower: Array,
    upper: Array,
    row_sizes: Array | float,
    zero_bound_sizes: Array | float,
    tolerance: float = ACCEPTED,
) -> Array:
    """Return, for each plan, the largest sum of weights times values that lie within their widened bounds."""
    bounds = np.where(weights > 0, upper, np.where(weights < 0, lower, 0.0))
    widening = tolerance * (row_sizes + bound_sizes(bounds, np.asarray(zero_bound_sizes)))
    terms = weights * bounds + np.abs(weights) * widening
    return terms.reshape(len(terms), -1).sum(axis=1)
