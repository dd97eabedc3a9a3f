"""Local climbs that use differences of the function: quick on smooth peaks, and they know when it is not."""

import numpy as np

from ..._numerics.linalg import TINY, Array, squared_norm
from .objective import Objective
from .patterns import derivatives, stencil
from .points import Points

_ITERATIONS = 20
_REJECTIONS = 4
# Relative steps of central differences, about the cube root of the unit round-off. Two sizes tell a kink from a peak.
_CENTRAL = 5e-6, 2e-5
_FORWARD = 1e-7  # the same for a gradient alone: about its square root
_FLAT = 1e-12  # relative: curvature that differences cannot tell from none


def newton(objective: Objective, points: Points, scale: Array) -> None:
    """Move the points uphill by trust-region Newton steps, and mark those that end on a smooth peak.

    The difference step changes from one iteration to the next. Across a kink the second difference
    then changes with it, which tells a ridge from a peak.
    """
    d, (offsets, _, _) = objective.d, stencil(objective.d)
    active, radius = np.arange(len(points)), 2 * points.step
    move, last_bend = np.zeros_like(points.v), np.full(len(points), np.inf)
    rejections = np.zeros(len(points), int)
    promised, final = np.zeros(len(points)), np.zeros_like(points.v)
    for iteration in range(_ITERATIONS):
        if not active.size:
            break
        owner, value = points.owner[active], points.value[active]
        v, size = points.v.take(active, axis=1) + move, scale[owner]
        h = _CENTRAL[iteration % 2] * (size + np.sqrt(squared_norm(v)))
        values = objective.around(v, h, offsets, owner)
        gradient, hessian = derivatives(values, d)
        bend = np.trace(hessian) / h**2
        step, concave = _ascent(gradient, hessian)
        gain, small = np.einsum("is,is->s", gradient, step) / 2, objective.tolerance(v, value, owner, scale)
        step *= h

        # A step that gains far less than promised has left its peak, even if it lands higher.
        better = values[:, 0] >= value + promised / 4 - small
        moved = active[better]
        points.v[:, moved], points.value[moved] = v[:, better], values[better, 0]
        done = better & concave & (gain < 100 * small) & (np.abs(bend - last_bend) < 0.02 * np.abs(bend))
        points.smooth[active[done]], final[:, active[done]] = True, step[:, done]

        tried = np.sqrt(squared_norm(move))
        radius = np.where(better, np.maximum(radius, 3 * tried), tried / 4)
        share = np.minimum(1, radius / (np.sqrt(squared_norm(step)) + TINY))
        step *= share
        promised = np.where(better, concave * gain * share * (2 - share), promised / 4)
        move, last_bend = np.where(better, step, move / 4), np.where(better, bend, last_bend)
        rejections = rejections + ~better
        going = np.flatnonzero(~done & (rejections < _REJECTIONS) & np.isfinite(move).all(axis=0))
        active, radius, last_bend = active[going], radius[going], last_bend[going]
        rejections, promised = rejections[going], promised[going]
        move = move.take(going, axis=1)

    # The last step gains next to nothing in value, but it doubles the digits of the inputs.
    which = np.flatnonzero(points.smooth)
    if which.size:
        v, owner = (points.v + final).take(which, axis=1), points.owner[which]
        value = objective.values(v[:, :, None], owner)[:, 0]
        kept = value >= points.value[which] - objective.tolerance(v, points.value[which], owner, scale)
        points.v[:, which[kept]], points.value[which[kept]] = v[:, kept], value[kept]


def _ascent(gradient: Array, hessian: Array) -> tuple[Array, Array]:
    """The Newton step by elimination, with each pivot made positive so that it leads uphill."""
    d, A, step = len(gradient), -hessian, gradient.copy()
    floor = _FLAT * np.abs(A).max(axis=(0, 1)) + TINY
    concave = np.ones(gradient.shape[1], bool)
    for i in range(d):
        concave &= A[i, i] > floor
        pivot = np.maximum(np.abs(A[i, i]), floor)
        if i + 1 < d:
            A[i + 1 :, i] /= pivot
            A[i + 1 :, i + 1 :] -= A[i + 1 :, i, None] * A[i, i + 1 :]
            step[i + 1 :] -= A[i + 1 :, i] * step[i]
        step[i] /= pivot
    for i in range(d - 1, 0, -1):
        step[:i] -= A[i, :i] * step[i]
    return step, concave


def ascend(objective: Objective, points: Points, scale: Array, iterations: int) -> None:
    """A few conjugate gradient steps: enough to rank many starts in many dimensions.

    The whole gradient is always among the steps tried. It leads straight to the peak of an affine
    piece, and clears every direction that the function ignores.
    """
    d, rows, owner = objective.d, np.arange(len(points)), points.owner
    length, direction, last = points.step.copy(), np.zeros_like(points.v), np.zeros_like(points.v)
    factors = np.array([0.1, 0.3, 0.6, 1, 1.7, 3.5])
    for _ in range(iterations if len(points) else 0):
        h = _FORWARD * (scale[owner] + np.sqrt(squared_norm(points.v)))
        gradient = (objective.around(points.v, h, np.eye(d), owner).T - points.value) / h
        gradient[~np.isfinite(gradient)] = 0
        carry = np.einsum("is,is->s", gradient, gradient - last) / (squared_norm(last) + TINY)
        direction, last = gradient + np.clip(carry, 0, 2) * direction, gradient
        unit = direction / (np.sqrt(squared_norm(direction)) + TINY)
        steps = np.concatenate([(unit * length)[:, :, None] * factors, gradient[:, :, None]], axis=2)
        values = objective.values(points.v[:, :, None] + steps, owner)
        choice = values.argmax(axis=1)
        better, step = values[rows, choice] > points.value, steps[:, rows, choice]
        points.v, points.value = points.v + better * step, np.maximum(points.value, values[rows, choice])
        length = np.where(better, np.sqrt(squared_norm(step)), length / 20)
        direction *= better & (choice < len(factors))
