"""The typical size of each signal of a plan, against which the check judges that signal's errors.

Each state and each input has its own size, so a small loop is not judged by a large one beside it. The size is
the largest value over the plan, with three exceptions.

- A signal may be zero only because larger terms cancel, as the roll of a drone is while it climbs. It then holds
  their round-off, so its size is at least `CANCELLED` times those terms.
- A signal may stay at zero because it is of no use, as a shut valve does. Its size is then at least `UNNOTICED` times
  the change in it that would matter to the cost of the signals which it influences.
- An unstable plant that has outrun its inputs grows by many orders of magnitude. The early steps must not be
  judged by the late ones, so a state's size at step k is its largest value up to step k.
"""

from dataclasses import dataclass

import numpy as np

from .._numerics.linalg import TINY, Array, positive, spectral_radius
from .end_cost import EndCost
from .program import Candidate, Parameters, Program

# The check accepts errors of 1e-9 of a size. With this share, that is 1e-14 of the terms: 45 round-offs.
CANCELLED = 1e-5
# With this share, such a signal may be wrong by 1e-12 of what would matter, and a solver's noise is accepted in it.
UNNOTICED = 1e-3
# A loop that is at rest has no size of its own. It gets this share of the largest signal, which is below any
# difference of units that a model has.
AT_REST = 1e-20
# The reach of the inputs is summed over at least this many steps, about the length of a manoeuvre.
_REACH_STEPS = 32
# The reach is capped, since a limit of 1e12 stands for none. It is at most a change that costs 1e4, ...
_MAX_REACH_IN_UNITS = 1e2
# ... and at most this number, since a state that has almost no weight has a huge unit.
_MAX_REACH = 1e4


@dataclass(eq=False)
class SignalSizes:
    steps: Array  # of [x[k]; u[k]], (plans, T + 1, n + m)
    noise: Array  # with the same shape: the level below which each signal is only noise
    end: Array  # of the end vector


class Sizes:
    """Measures the plans of one program."""

    def __init__(self, program: Program) -> None:
        self.program = program
        n = program.n
        A = program.F[0, :, :n]
        power = A / max(1.0, spectral_radius(A))
        self.abs_F = np.abs(program.F)
        self.abs_G = np.abs(program.G)
        self.abs_H = np.abs(program.H)
        self.abs_end_rows = abs(program.end.rows)
        magnitudes = self.abs_F.max(axis=0)

        # Double the number of steps at each turn. True powers of A are used, since those of |A| grow too fast.
        self.influence = magnitudes  # of each signal on each state, at any of the next steps
        self.input_reach = magnitudes[:, n:]  # of each input on each state, summed over those steps
        for _ in range(max(n, _REACH_STEPS - 1).bit_length()):
            spread = np.abs(power)
            self.influence = np.maximum(self.influence, spread @ self.influence)
            self.input_reach = self.input_reach + spread @ self.input_reach
            power = power @ power

        # A unit of signal j changes all the signals by about spread[:, j]. The change in it that matters is the
        # gradient of the cost in that direction, over the curvature in that direction.
        spread = np.eye(n + program.m)
        spread[:n] = np.maximum(spread[:n], np.hstack([self.influence[:, :n], self.input_reach]))
        gradients = self.abs_H.max(axis=0) @ spread
        self._mattering_change = gradients / positive((spread * gradients).sum(axis=0))

        # How far each signal can go, whatever the plan: an input's range, and what such inputs do to a state.
        lower, upper = program.box
        input_ranges = np.maximum(-lower[:, n:], upper[:, n:]).max(axis=0)
        reach = self.input_reach @ np.minimum(input_ranges, 1 / AT_REST)
        cap = np.minimum(_MAX_REACH_IN_UNITS * program.state_units, _MAX_REACH)
        self.reach = np.where(reach > 0, np.minimum(reach, cap), cap)
        self._ranges = np.concatenate([np.where(reach > 0, reach, np.inf), input_ranges])

    def mattering_changes(self, sizes: Array) -> Array:
        """Return the change in each signal that would matter to the cost of signals of these sizes."""
        return np.minimum(sizes @ self._mattering_change, self._ranges)

    def of_signals(self, parameters: Parameters, candidate: Candidate) -> SignalSizes:
        """Return the sizes of the signals of these plans.

        A signal is measured from zero or from its reference, whichever makes it smaller, so that an offset does not
        loosen the check.
        """
        n = self.program.n
        reference = parameters.reference
        deviations = np.zeros((len(parameters), *reference.shape))
        deviations[:, :-1] = candidate.deviations
        deviations[:, -1, :n] = candidate.end[:, :n]
        sizes = np.maximum.accumulate(np.abs(deviations), axis=1)
        if reference.any():
            from_zero = np.maximum.accumulate(np.abs(deviations + reference), axis=1)
            sizes = np.minimum(sizes, from_zero) + CANCELLED * np.abs(reference).max(axis=0)

        # Before it has grown, a state counts as large as it will get, but only up to the reach of the inputs.
        least = sizes[:, -1].copy()
        least[:, :n] = np.minimum(least[:, :n], self.reach)
        sizes = np.maximum(sizes, least[:, None])

        at_rest = AT_REST * sizes[:, :1].max(axis=2, keepdims=True) + TINY**0.5
        unnoticed = UNNOTICED * self.mattering_changes(sizes[:, :1])
        noise = np.repeat(unnoticed + at_rest, sizes.shape[1], axis=1)
        noise[:, :, :n] += CANCELLED * sizes @ self.influence.T
        sizes = np.maximum(sizes, noise)
        return SignalSizes(
            sizes, noise, sizes_of_end(self.program.end, sizes[:, -1, :n], candidate.end[:, n:])
        )


def sizes_of_end(end: EndCost, state_sizes: Array, auxiliaries: Array) -> Array:
    """Return the sizes of the end vector. An auxiliary variable is at least as large as the rows that bound it."""
    n = end.n
    if end.size == n:
        return state_sizes
    magnitudes = abs(end.rows)
    sizes = np.abs(auxiliaries) + AT_REST * state_sizes.max(axis=1, keepdims=True)
    sizes += mean_over_rows(state_sizes @ magnitudes[:, :n].T, magnitudes[:, n:])
    for cone in end.cones:
        length = state_sizes @ np.abs(cone.matrix[:, :n]).sum(axis=0)
        sizes += np.outer(length, np.abs(cone.matrix[0, n:]))
    return np.hstack([state_sizes, sizes])


def mean_over_rows(values: Array, magnitudes: Array) -> Array:
    """Return, for each column of a matrix of magnitudes, the mean of the values of the rows that involve it."""
    return (values @ magnitudes) / np.maximum(magnitudes.sum(axis=0), 1.0)
