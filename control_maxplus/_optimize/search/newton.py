"""Local climbs that use differences of the function: quick on smooth peaks, and they know when it is not."""

from dataclasses import dataclass

import numpy as np

from ..._numerics.linalg import TINY, Array, inner, squared_norm
from .objective import Objective
from .patterns import derivatives, stencil
from .points import Points

_ITERATIONS = 20  # a smooth peak takes about five; any other is left to CMA-ES
_REJECTIONS = 4
_SAME_BEND = 0.02  # relative. At a kink, the two difference steps give curvatures a factor of four apart
# Relative steps of central differences, about the cube root of the unit round-off. Two sizes tell a kink from a peak.
_CENTRAL = 5e-6, 2e-5
_FORWARD = 1e-7  # the same for a gradient alone: about its square root
_FLAT = 1e-12  # relative: curvature that differences cannot tell from none


@dataclass(slots=True, eq=False)
class _TrustRegions:
    """One for each point that is still climbing."""

    active: Array
    radius: Array
    move: Array  # the step to try next
    promised: Array  # what the quadratic model says that it gains
    bend: Array  # the trace of the Hessian at the last point accepted
    rejections: Array

    def propose(self, accepted: Array, step: Array, gain: Array, bend: Array) -> None:
        """After an accepted move, Newton's step as far as it is trusted; otherwise a quarter of the last."""
        tried = np.sqrt(squared_norm(self.move))
        self.radius = np.where(accepted, np.maximum(self.radius, 3 * tried), tried / 4)
        share = np.minimum(1, self.radius / (np.sqrt(squared_norm(step)) + TINY))
        self.promised = np.where(accepted, gain * share * (2 - share), self.promised / 4)
        self.move = np.where(accepted, step * share, self.move / 4)
        self.bend = np.where(accepted, bend, self.bend)
        self.rejections = self.rejections + ~accepted

    def without(self, done: Array) -> "_TrustRegions":
        going = np.flatnonzero(~done & (self.rejections < _REJECTIONS) & np.isfinite(self.move).all(axis=0))
        return _TrustRegions(*(getattr(self, name).take(going, axis=-1) for name in self.__slots__))


def newton(objective: Objective, points: Points, scale: Array) -> None:
    """Move the points uphill by trust-region Newton steps, and mark those that end on a smooth peak.

    The difference step changes from one iteration to the next. Across a kink the second difference
    then changes with it, which tells a ridge from a peak.
    """
    zeros, final = np.zeros(len(points)), np.zeros_like(points.v)
    trust = _TrustRegions(np.arange(len(points)), 2 * points.step, final.copy(), zeros, zeros + np.inf, zeros)
    for iteration in range(_ITERATIONS if len(points) else 0):
        active = trust.active
        owner, value = points.owner[active], points.value[active]
        v = points.v.take(active, axis=1) + trust.move
        h = _CENTRAL[iteration % 2] * (scale[owner] + np.sqrt(squared_norm(v)))
        height, step, gain, bend, concave = _model(objective, v, h, owner)
        small = objective.tolerance(v, value, owner, scale)

        # A step that gains far less than promised has left its peak, even if it lands higher.
        better = height >= value + trust.promised / 4 - small
        points.v[:, active[better]], points.value[active[better]] = v[:, better], height[better]
        done = (
            better & concave & (gain < 100 * small) & (np.abs(bend - trust.bend) < _SAME_BEND * np.abs(bend))
        )
        points.smooth[active[done]], final[:, active[done]] = True, step[:, done]
        if done.all():
            break
        trust.propose(better, step, concave * gain, bend)
        trust = trust.without(done)
        if not trust.active.size:
            break
    _finish(objective, points, final, scale)


def _model(objective: Objective, v: Array, h: Array, owner: Array) -> tuple[Array, ...]:
    """By differences of size h: the value, Newton's step, its gain, the Hessian's trace, and whether it is concave."""
    values = objective.around(v, h, stencil(objective.d)[0], owner)
    gradient, hessian = derivatives(values, objective.d)
    step, concave = _ascent(gradient, hessian)
    return values[:, 0], step * h, inner(gradient, step) / 2, np.trace(hessian) / h**2, concave


def _finish(objective: Objective, points: Points, steps: Array, scale: Array) -> None:
    """The last step gains next to nothing in value, but it doubles the digits of the inputs."""
    which = np.flatnonzero(points.smooth)
    if which.size:
        v, owner = (points.v + steps).take(which, axis=1), points.owner[which]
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
