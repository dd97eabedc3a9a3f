"""The gains of a quadratic payoff under equalities on the final state, where the law is affine too."""

import numpy as np

from .._envelope import Terminal
from .._numerics.linalg import Array, padded, pseudo_root, symmetric
from .._numerics.precise import like
from .._riccati import recursion
from .._riccati.flow import Flow
from .._riccati.propagator import apply_terminal
from .interface import Feedback


def pinned_feedback(flow: Flow, terminal: Terminal, steps: int) -> Feedback:
    """In the last steps the equalities cannot be met from every state. There, this is the law on those that can."""
    horizon, n, model = int(flow.horizon), flow.problem.n, flow.problem.A
    origin = flow.problem.state_origin(horizon)
    assert terminal.regions[0].equalities is not None
    normals, levels = terminal.regions[0].equalities
    E = like(np.column_stack([normals, normals @ origin - levels]), model)
    T = terminal.lifted(origin, model) if len(E) < n else None  # a payoff is constant at a point
    if flow.problem.affine or E[:, n].any() or (T is not None and T[n, :n].any()):
        flow = flow.lifted
    order = flow.problem.order
    E, T = E[:, :order], None if T is None else T[:order, :order]
    gains, hessians, error_estimate = [], [], 0.0
    for step in range(steps + 1):
        P, costates, error = _before(flow, E, T, horizon - step)
        hessians.append(P)
        if step < steps or not steps:
            error_estimate = max(error_estimate, error)
        if step < steps:
            rest = flow.last(horizon - step - 1)
            now = recursion.step(flow.problem.at(step), rest.P)
            reach = rest.F @ now.data.B @ now.root * (flow.problem.discount * rest.decay**2)
            gains.append(now.gain + now.root @ reach.T @ costates)
    return Feedback.of(flow.problem, gains, hessians, error_estimate)


def _before(flow: Flow, E: Array, T: Array | None, steps: int) -> tuple[Array, Array, float]:
    """The Hessian, the map from the state to the costate, and the error."""
    stretch = flow.last(steps)
    error, shift = stretch.error, stretch.shift
    if T is not None:
        # The equalities hold, so any multiple of their square may be charged. It makes up for the shift.
        T = T if shift is None else T - shift - _like_shift(E, shift)
        stretch = apply_terminal(stretch, T)
    EL = E @ stretch.L
    root = pseudo_root(
        EL @ EL.T + like(0.0, E), ((np.abs(E) @ np.abs(stretch.L)) ** 2).sum(axis=1) + like(0.0, E)
    )[0]
    miss = root.T @ (E @ stretch.F)
    P, costates = stretch.P - stretch.decay**2 * symmetric(miss.T @ miss), -E.T @ (root @ miss)
    if T is not None:
        costates = costates + T @ (stretch.F - stretch.L @ (EL.T @ (root @ miss)))
    magnified = float(((root * root).sum(axis=1) * (EL * EL).sum(axis=1)).max(initial=1))
    return P, costates, error * max(magnified, stretch.growth if T is not None else 1.0)


def _like_shift(E: Array, shift: Array) -> Array:
    size = np.abs(shift.diagonal()).dot((E * E).T) / ((E * E).sum(axis=1) ** 2)
    return padded(E.T @ (size[:, None] * E), len(shift))
