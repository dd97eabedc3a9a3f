"""A program whose limits on the state, and whose target, may be missed at a quadratic price.

Each such row gets a slack s, and becomes lower <= G z - s <= upper at the cost price * s**2 / 2. The slack of a
step's row is one more input, which does not move the plant. The slack of an end's row is one more auxiliary
variable. So a softened program is an ordinary `Program`, with the same routes and the same check.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from .._numerics.linalg import Array
from .check import ACCEPTED, Check, Verdict, bound_sizes
from .end_cost import Cone, EndCost
from .program import Candidate, Parameters, Program, each_step


def softened(program: Program, prices: Array, end_prices: Array, cone_prices: Array) -> Program:
    """Return the program with a slack for each row and each cone whose price is finite.

    `prices` has an entry for each row of a step, `end_prices` for each row of the end, and `cone_prices` for each
    cone. The slacks come after the program's own inputs and auxiliary variables, in that order.
    """
    soft = np.flatnonzero(np.isfinite(prices))
    width = program.n + program.m
    slacks = width + np.arange(len(soft))
    more = (0, len(soft))
    H = np.pad(program.H, [(0, 0), more, more])
    H[:, slacks, slacks] = prices[soft]
    G = np.pad(program.G, [(0, 0), (0, 0), more])
    involves_state = program.G[:, soft, : program.n].any(axis=2)
    several = np.count_nonzero(program.G[:, soft], axis=2) > 1
    G[:, soft, slacks] = -1.0 * (involves_state | several)  # a bound on a single input is always hard
    F = np.pad(program.F, [(0, 0), (0, 0), more])
    return replace(program, F=F, H=H, G=G, end=_softened_end(program.end, end_prices, cone_prices))


def with_slack_references(parameters: Parameters, soft: Program) -> Parameters:
    """Return the same parameters for the softened program. The reference of a slack is zero."""
    count = soft.n + soft.m - parameters.reference.shape[1]
    return replace(parameters, reference=np.pad(parameters.reference, [(0, 0), (0, count)]))


def prices_of_misses(program: Program, state_sizes: Array, input_sizes: Array) -> tuple[Array, Array, Array]:
    """Return the three arrays of prices for `softened`, at which a miss by the size of a row's signals costs 1/2.

    Bounds on single inputs, and the rows and cones that only define auxiliary variables, stay hard.
    """
    n = program.n
    magnitudes = np.abs(program.G).max(axis=0)
    row_sizes = magnitudes @ np.concatenate([state_sizes, input_sizes])
    several = (np.count_nonzero(program.G, axis=2) > 1).any(axis=0)
    soft = magnitudes[:, :n].any(axis=1) | several
    prices = np.where(soft, row_sizes, 0.0) ** -2.0

    end = program.end
    end_magnitudes = abs(end.rows)
    end_prices = np.where(end.on_state_alone, end_magnitudes[:, :n] @ state_sizes, 0.0) ** -2.0
    cone_sizes = [
        0.0 if cone.matrix[0].any() else (np.abs(cone.matrix[:, :n]) @ state_sizes).max()
        for cone in end.cones
    ]
    return prices, end_prices, np.array(cone_sizes) ** -2.0


def _softened_end(end: EndCost, row_prices: Array, cone_prices: Array) -> EndCost:
    """Subtract a slack from each soft row, and add one to the radius of each soft cone."""
    soft_rows = np.flatnonzero(np.isfinite(row_prices))
    soft_cones = np.flatnonzero(np.isfinite(cone_prices))
    prices = np.concatenate([row_prices[soft_rows], cone_prices[soft_cones]])
    wider = end.with_auxiliaries(np.zeros(len(prices)), prices)

    places = (soft_rows, end.size + np.arange(len(soft_rows)))
    slacks = sparse.csr_array((np.ones(len(soft_rows)), places), wider.rows.shape)
    cones = list(wider.cones)
    for column, index in enumerate(soft_cones, end.size + len(soft_rows)):
        matrix = cones[index].matrix.copy()
        matrix[0, column] = 1
        cones[index] = Cone(matrix, cones[index].offset)
    return replace(wider, rows=wider.rows - slacks, cones=tuple(cones))


def widened_to(check: Check, parameters: Parameters, nearest: Candidate, verdict: Verdict) -> Program | None:
    """Return the program with each limit moved out to the nearest plan. None if that is more than round-off."""
    program = check.program
    end = program.end
    n = program.n
    values = each_step(program.G, nearest.deviations + parameters.reference[:-1])[0]
    sizes = each_step(np.abs(program.G), verdict.sizes[:, :-1])[0]
    bounds = _moved_bounds(values, program.lower, program.upper, sizes, check.zero_bound_sizes)

    xi = nearest.end[0].copy()
    xi[:n] += parameters.reference[-1, :n]
    end_sizes = abs(end.rows) @ verdict.end_sizes[0]
    end_bounds = _moved_bounds(end.rows @ xi, end.lower, end.upper, end_sizes, check.end_zero_bound_sizes)
    if bounds is None or end_bounds is None:
        return None

    cones = []
    for cone in end.cones:
        s = cone.matrix @ xi + cone.offset
        offset = cone.offset.copy()
        offset[0] += max(np.linalg.norm(s[1:]) - s[0], 0.0)
        size = (np.abs(cone.matrix) @ verdict.end_sizes[0] + np.abs(cone.offset)).sum()
        if offset[0] - cone.offset[0] > 2 * ACCEPTED * size:
            return None
        cones.append(Cone(cone.matrix, offset))
    end = replace(end, lower=end_bounds[0], upper=end_bounds[1], cones=tuple(cones))
    return replace(program, lower=bounds[0], upper=bounds[1], end=end)


def _moved_bounds(
    values: Array, lower: Array, upper: Array, row_sizes: Array, zero_bound_sizes: Array
) -> tuple[Array, Array] | None:
    """Return bounds that hold these values, or None if some bound would move by more than its tolerance.

    The tolerance is twice the check's, so that any miss which a certificate cannot prove is within it.
    """
    for excess, bounds in ((lower - values, lower), (values - upper, upper)):
        if (excess > 2 * ACCEPTED * (row_sizes + bound_sizes(bounds, zero_bound_sizes))).any():
            return None
    return np.minimum(lower, values), np.maximum(upper, values)
