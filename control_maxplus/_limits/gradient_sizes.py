"""The typical size of the terms in each row of stationarity, against which the check judges that row.

For a state, it is the largest sum of the terms of its costate equation over the plan. For an input, it is the size
of its own cost's gradient, plus what the costates contribute. As in `sizes.py`, there are exceptions.

- Where a state grows, its costate shrinks in proportion, since their product is the cost at stake. The size then
  shrinks too, and the terms of earlier steps stop counting.
- Where nothing is at stake, a costate is only noise. Its size is then set by the terms that feed it, by the
  gradients of the inputs that it acts on, and last by the largest gradient that any signal could have.
"""

from dataclasses import dataclass

import numpy as np

from .._numerics.linalg import TINY, Array
from .program import Candidate, each_step
from .sizes import AT_REST, CANCELLED, UNNOTICED, SignalSizes, Sizes, mean_over_rows


@dataclass(eq=False)
class GradientSizes:
    steps: Array  # (plans, T + 1, n + m)
    end: Array  # (plans, end.size)
    influence: Array  # (plans, T + 1): the largest share of any state's cost that is at stake at each step


def gradient_sizes(
    measure: Sizes, candidate: Candidate, signals: SignalSizes, end_terms: Array
) -> GradientSizes:
    """Return the sizes for these plans. `end_terms` are the sums of the terms of stationarity at the end."""
    program = measure.program
    n = program.n
    deviations = np.maximum(np.abs(candidate.deviations), signals.noise[:, :-1])
    running_terms = program.weights[:-1, None] * each_step(measure.abs_H, deviations)
    limit_terms = each_step(measure.abs_G.mT, np.abs(candidate.multipliers))
    costates = np.abs(candidate.costates)
    state_terms = np.empty(costates.shape)
    state_terms[:, :-1] = costates[:, :-1] + each_step(measure.abs_F[:, :, :n].mT, costates[:, 1:])
    state_terms[:, :-1] += running_terms[:, :, :n] + limit_terms[:, :, :n]
    state_terms[:, -1] = end_terms[:, :n]

    state_sizes = signals.steps[:, :, :n]
    growth = state_sizes / state_sizes[:, :1]
    still_to_come = np.maximum.accumulate(state_terms[:, ::-1], axis=1)[:, ::-1]
    at_stake = state_terms * state_sizes
    most_at_stake = at_stake.max(axis=1, keepdims=True)
    for_states = np.maximum(still_to_come, still_to_come[:, :1] / growth / growth)
    for_states = np.minimum(for_states, most_at_stake / state_sizes)

    at_rest = _gradient_at_rest(measure, signals)[:, None, None]
    for_inputs = running_terms[:, :, n:].max(axis=1, keepdims=True) + at_rest
    unnoticed = UNNOTICED * _reciprocal((1 / for_inputs) @ measure.input_reach.T)
    noise = CANCELLED * for_states @ measure.influence[:, :n] + (unnoticed + at_rest) / growth
    for_states = np.maximum(for_states, noise)
    influence = (at_stake / (most_at_stake + noise * state_sizes)).max(axis=2)

    steps = np.empty(signals.steps.shape)
    steps[:, :, :n] = for_states
    steps[:, :, n:] = for_inputs
    steps[:, :-1, n:] += each_step(measure.abs_F[:, :, n:].mT, for_states[:, 1:]) + limit_terms[:, :, n:]
    return GradientSizes(steps, _for_end(measure, for_states[:, -1], end_terms), influence)


def _gradient_at_rest(measure: Sizes, signals: SignalSizes) -> Array:
    """Return, for each plan, a gradient that is negligible beside the largest that its signals could have."""
    end = measure.program.end
    first_sizes = signals.steps[:, 0]
    running = (first_sizes @ measure.abs_H.max(axis=0)).max(axis=1)
    at_end = (signals.end[:, : end.n] @ np.abs(end.hessian)).max(axis=1) + np.abs(end.slope).max()
    at_end += signals.end[:, end.n :] @ end.curvature
    growth = signals.end.max(axis=1) / first_sizes.max(axis=1)
    largest = running + at_end / np.maximum(growth, 1)  # the end counts as if it had not grown
    return np.where(
        largest > 0, AT_REST * largest + TINY**0.5, 1.0
    )  # with no cost, any feasible plan is optimal


def _for_end(measure: Sizes, for_states: Array, end_terms: Array) -> Array:
    """Extend the sizes to the auxiliary variables, through the rows and the cones that tie them to the state."""
    end = measure.program.end
    n = end.n
    if end.size == n:
        return for_states
    multiplier_sizes = _reciprocal((1 / for_states) @ measure.abs_end_rows[:, :n].T)
    for_auxiliaries = end_terms[:, n:] + mean_over_rows(multiplier_sizes, measure.abs_end_rows[:, n:])
    for cone in end.cones:
        multiplier_size = _reciprocal((1 / for_states) @ np.abs(cone.matrix[:, :n]).sum(axis=0))
        for_auxiliaries += np.outer(multiplier_size, np.abs(cone.matrix[0, n:]))
    return np.hstack([for_states, for_auxiliaries + TINY**0.5])


def _reciprocal(effects: Array) -> Array:
    """Return the size at which each of these effects would be 1, and 0 for something that has no effect."""
    return 1 / np.where(effects > 0, effects, np.inf)
