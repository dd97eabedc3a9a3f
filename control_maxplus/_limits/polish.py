"""Newton's method on the optimality conditions of a `SparseForm`, from a point that is nearly optimal.

An interior-point method stops with errors of about the square root of its gap. Its point does show which limits
are active. With those held as equalities the conditions are linear,

    [ P    E'   Ga' ] [ v      ]   [ -q     ]
    [ E    0    0   ] [ lambda ] = [ e      ]
    [ Ga   0    0   ] [ mu     ]   [ bounds ]

and one sparse factorisation solves them to round-off. If the active set was wrong, the new point shows which rows
to add and which to drop. This is the primal-dual active-set method, which is a semismooth Newton method
(Hintermüller, Ito and Kunisch). It may cycle, so the caller gives it a budget and keeps the best point.

Every constraint is written as  J miss + (J - I) (multiplier - anchor) = 0,  in scaled variables.

- For an equality or an active row, J = 1. An inactive row has J = 0, and is left out.
- For a cone, J is the Jacobian of the projection in the condition kappa = projection(kappa - s).
- In an interior step, a row with the slack s > 0 and the multiplier mu has J = mu / (mu + s). That is Newton's
  method on their product, as in an interior-point method, but each row has its own target: the anchor keeps the
  product if the row already passes the check, and shrinks it if not. Such steps halve the error where the active
  set is unclear: in a flat cost, under a heavy discount, or as a signal decays onto its limit.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag
from scipy.sparse.linalg import splu

from .._numerics.linalg import EPS, Array, positive
from .check import ACCEPTED
from .sparse_form import PrimalDual, Scaling, SparseForm, Vectors, scaled

# Added to the scaled matrix, so that it stays regular where active rows repeat each other or an input is free.
# Iterative refinement removes its effect. Round-off divided by it is still a small move.
_REGULARIZATION = 1e-11
# In an interior step the inputs get this much. A gradient that the check would not notice then moves them by only 1%.
_INTERIOR_REGULARIZATION = 100 * ACCEPTED
# A multiplier is valued at its own step, but at a discount of at least this: the interior-point method's resolution.
_LEAST_WEIGHT = 1e-8
# Each refinement gains several digits, unless the active set is inconsistent.
_MAX_REFINEMENTS = 6
# A row enters the active set only if it is broken by more than this share of its size: a few hundred round-offs.
_BROKEN = 1e-13
# An input is powerless if it acts on the cost this much less than it did at an earlier step.
_POWERLESS = 1e-2
# An interior step keeps a row's product if its complementarity error is below this, ...
_SETTLED = ACCEPTED / 10
# ... and else aims at this share of it. A smaller share gains little, and shortens the steps.
_SHRINKAGE = 0.05
# An interior step goes at most this share of the way to a bound, as is usual in interior-point methods.
_TO_BOUNDARY = 0.99


@dataclass(frozen=True, eq=False)
class ActiveSet:
    """How a step treats each row of G."""

    sides: Array  # 1 if the row is held on its upper bound, -1 if on its lower one, and else 0
    interior: Array  # J for a row that is kept inside its bounds, and else 0
    unsettled: Array  # whether such a row's product is to shrink


class NewtonSystem:
    """The optimality conditions, with each unknown and each equation divided by its typical size."""

    def __init__(self, form: SparseForm, vectors: Vectors, scaling: Scaling, interior: bool) -> None:
        self.interior = interior
        self.form = form
        self.vectors = vectors
        self.scaling = scaling
        magnitudes = abs(form.constraints)
        row_sizes = magnitudes @ scaling.sizes
        effects = magnitudes @ (1 / scaling.gradient_sizes)

        # Where the rows of G and those of each cone lie among all the constraints.
        self.limits = slice(form.E.shape[0], form.E.shape[0] + form.G.shape[0])
        edges = self.limits.stop + np.cumsum([0, *form.cone_lengths])
        self.cones = [slice(start, stop) for start, stop in zip(edges[:-1], edges[1:], strict=True)]
        for cone in self.cones:  # the rows of a cone must share their sizes
            row_sizes[cone] = row_sizes[cone].max()
            effects[cone] = effects[cone].max()
        self.row_sizes = positive(row_sizes)
        self.multiplier_sizes = 1 / positive(effects)

        regularization = np.full(form.size, _INTERIOR_REGULARIZATION if interior else _REGULARIZATION)
        regularization[form.states] = _REGULARIZATION
        hessian = scaled(form.P, 1 / scaling.gradient_sizes, scaling.sizes)
        self.hessian = hessian + sparse.diags_array(regularization)
        self.rows = scaled(form.constraints, 1 / self.row_sizes, scaling.sizes)
        self.columns = scaled(form.constraints, self.multiplier_sizes, 1 / scaling.gradient_sizes)

    def active_set(self, point: PrimalDual) -> ActiveSet:
        """Return the rows to hold. A bound is active if its multiplier is larger than its slack."""
        vectors = self.vectors
        weights = self.form.row_weights
        values = self.form.G @ point.v
        above = (values - vectors.upper) / self.row_sizes[self.limits]
        below = (vectors.lower - values) / self.row_sizes[self.limits]
        shares = point.multipliers / self.multiplier_sizes[self.limits]

        # The cap keeps a row from jumping to a bound that is further away than the row's whole size.
        valued = np.clip(shares / np.maximum(weights, _LEAST_WEIGHT), -1, 1)
        threshold = np.where(shares == 0, _BROKEN, 0.0)
        sides = np.zeros(len(values), np.int8)
        sides[above + valued > threshold] = 1
        sides[below - valued > threshold] = -1
        if not self.interior:
            self._saturate_powerless_inputs(point, sides)
        sides[vectors.lower >= vectors.upper] = 1

        if not self.interior:
            return ActiveSet(sides, np.zeros(len(sides)), np.zeros(len(sides), bool))

        magnitudes = np.abs(shares)
        slack = np.minimum(-np.where(shares > 0, above, below), 1)
        inside = (np.maximum(above, below) < -_BROKEN) & (magnitudes > 0)
        errors = np.minimum(magnitudes, slack * np.maximum(weights, magnitudes))
        sides[inside] = 0
        J = np.where(inside, magnitudes / (magnitudes + slack), 0.0)
        return ActiveSet(sides, J, inside & (errors >= _SETTLED))

    def _saturate_powerless_inputs(self, point: PrimalDual, sides: Array) -> None:
        """Put each input that has next to no power over a runaway plant on the bound that its gradient points to.

        The cost is all but linear in such an input. Left free for one step, it would jump far beyond its bounds.
        """
        form = self.form
        program = form.program
        gradient_sizes = self.scaling.gradient_sizes[: form.end_start].reshape(program.length, -1)
        powers = np.ones(gradient_sizes.shape)
        powers[:, program.n :] = (gradient_sizes / gradient_sizes.max(axis=0))[:, program.n :]
        if powers.min() >= _POWERLESS:
            return
        rows = np.flatnonzero(np.diff(form.G.indptr) == 1)
        variables = form.G.indices[form.G.indptr[rows]]
        row_powers = np.append(powers, np.ones(program.end.size))[variables]

        duals = np.concatenate([point.costates, point.multipliers, -point.cone_multipliers])
        gradient = form.P @ point.v + self.vectors.q + form.constraints.T @ duals
        forces = point.multipliers[rows] - gradient[variables] / form.G.data[form.G.indptr[rows]]
        # The scaled curvature is the input's own, plus about its power. So this is how far it would move.
        curvatures = row_powers + self.hessian.diagonal()[variables] - _REGULARIZATION
        moves = forces / self.multiplier_sizes[self.limits][rows] / np.maximum(curvatures, row_powers)
        bounds = np.where(forces > 0, self.vectors.upper[rows], self.vectors.lower[rows])
        distances = np.abs(bounds - (form.G @ point.v)[rows]) / self.row_sizes[self.limits][rows]
        saturated = (row_powers < _POWERLESS) & (np.abs(moves) > distances)
        sides[rows[saturated]] = np.sign(forces[saturated])

    def step(self, point: PrimalDual, active_set: ActiveSet) -> PrimalDual | None:
        """Return the solution of the linearised conditions, or None if their matrix is singular."""
        form = self.form
        vectors = self.vectors
        limits = self.limits
        held = active_set.sides != 0
        inside = active_set.interior > 0
        bounds = np.where(active_set.sides > 0, vectors.upper, vectors.lower)
        targets = np.concatenate([vectors.e, np.where(held, bounds, form.G @ point.v), -vectors.offset])
        # With this sign, a cone's multiplier enters stationarity as the others do.
        duals = np.concatenate([point.costates, point.multipliers * (held | inside), -point.cone_multipliers])
        anchors = np.zeros(len(duals))
        anchors[limits] = point.multipliers * inside * np.where(active_set.unsettled, _SHRINKAGE, 1.0)

        diagonal = np.ones(limits.stop)
        diagonal[limits] = held + active_set.interior
        cone_jacobians = self._cone_jacobians(point.v, duals, targets)
        is_used = np.append(diagonal > 0, cone_jacobians.any(axis=1))
        duals[~is_used] = 0
        used = np.flatnonzero(is_used)
        J = _block_diagonal(diagonal[diagonal > 0], cone_jacobians[np.ix_(*[is_used[limits.stop :]] * 2)])

        damping = np.where(used >= limits.start, _REGULARIZATION, 0.0)
        blocks = [
            [self.hessian, self.columns[used].T],
            [J @ self.rows[used], J - sparse.diags_array(1 + damping)],
        ]
        try:
            # The blocks of a step are small, so wide panels and supernodes only cost time.
            factors = splu(sparse.block_array(blocks, format="csc"), panel_size=1, relax=1)
        except RuntimeError:
            return None

        v = point.v.copy()
        previous = np.inf
        for _ in range(_MAX_REFINEMENTS):
            gradient = form.P @ v + vectors.q + form.constraints.T @ duals
            misses = ((form.constraints @ v - targets) / self.row_sizes)[used]
            changes = ((duals - anchors) / self.multiplier_sizes)[used]
            row_residual = J @ misses + (J @ changes - changes)
            residual = np.concatenate([gradient / self.scaling.gradient_sizes, row_residual])
            size = np.abs(residual).max()
            if not EPS / 2 < size < previous / 2:
                break
            previous = size
            correction = factors.solve(residual)
            v -= self.scaling.sizes * correction[: len(v)]
            duals[used] -= self.multiplier_sizes[used] * correction[len(v) :]
        found = PrimalDual(v, duals[: limits.start], duals[limits], -duals[limits.stop :])
        return self._kept_inside(point, found, active_set) if inside.any() else found

    def _kept_inside(self, point: PrimalDual, found: PrimalDual, active_set: ActiveSet) -> PrimalDual:
        """Shorten an interior step so that no slack, and no multiplier that matters, changes its sign."""
        before = self.form.G @ point.v
        change = self.form.G @ found.v - before
        room = np.where(change > 0, self.vectors.upper, self.vectors.lower) - before
        of_slacks = (change / room)[active_set.interior > 0]
        of_multipliers = (1 - found.multipliers / point.multipliers)[active_set.unsettled]
        used_up = max(of_slacks.max(), of_multipliers.max(initial=0.0))
        if used_up <= _TO_BOUNDARY:
            return found
        length = _TO_BOUNDARY / used_up
        pairs = zip(vars(point).values(), vars(found).values(), strict=True)
        return PrimalDual(*(old + length * (new - old) for old, new in pairs))

    def _cone_jacobians(self, v: Array, duals: Array, targets: Array) -> Array:
        """Return the block-diagonal matrix of the cones' J."""
        if not self.cones:
            return np.zeros((0, 0))
        slacks = (self.form.constraints @ v - targets) / self.row_sizes
        arguments = -duals / self.multiplier_sizes - slacks
        return block_diag(*(_projection_jacobian(arguments[cone]) for cone in self.cones))


def _block_diagonal(diagonal: Array, corner: Array) -> Any:
    matrix = sparse.diags_array(diagonal, format="csr")
    return sparse.block_diag([matrix, sparse.csr_array(corner)], "csr") if corner.size else matrix


def _projection_jacobian(a: Array) -> Array:
    """Return the Jacobian J at a of the projection onto the cone |s[1:]| <= s[0]. The projection itself is J a."""
    length = np.linalg.norm(a[1:])
    if length <= a[0]:
        return np.eye(len(a))
    if length <= -a[0]:
        return np.zeros((len(a), len(a)))
    direction = a[1:] / length
    ratio = a[0] / length
    jacobian = np.empty((len(a), len(a)))
    jacobian[0, 0] = 1
    jacobian[0, 1:] = jacobian[1:, 0] = direction
    jacobian[1:, 1:] = (1 + ratio) * np.eye(len(direction)) - ratio * np.outer(direction, direction)
    return jacobian / 2
