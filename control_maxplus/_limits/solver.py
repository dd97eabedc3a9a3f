"""One `Program`, for a batch of initial states: the fast route where it passes the check, and else the plain one."""

import contextlib
from functools import cached_property

import numpy as np

from .._numerics.errors import FiniteEscape
from .._numerics.linalg import Array, is_semidefinite
from .._numerics.progress import Progress
from .check import ACCEPTED, Check
from .condensed import Condensed, FreePlan
from .end_cost import MAX_DENSE_AUXILIARIES
from .feedback import RiccatiFeedback
from .infeasibility import refutes
from .outcome import Outcome, Status
from .plain_route import PlainRoute
from .program import Candidate, Parameters, Program, each_step

# With up to this many inputs over the horizon, the limits are imposed on all the steps at once.
SHORT_PROGRAM = 128
# The dense program's time grows as the cube of its inputs. At these numbers the sparse one overtakes it, for one
# initial state and for a batch, in which the states share active sets.
MAX_DENSE_INPUTS = 256
_MAX_DENSE_INPUTS_IN_BATCH = 400
# Those numbers count on the dense program's being used again. For a first solve, its set-up pays only up to this many.
_MAX_DENSE_INPUTS_AT_FIRST = 160
# The sparse program's time grows as T (n + m)^3. So for a large plant, the dense one is the faster up to this many times
# the cube root of that. The factor was measured on chains of 12 to 120 states.
_BREAK_EVEN = 3.0
# Without limits, cheap inputs may ring for long after a saturated plan has left them. So a head of this many inputs is tried
# even if the plan without limits suggests one that is too long. It costs about a fifth of the plain route.
_PROBED_INPUTS = 64
_FIRST_HEAD = 16  # steps. Fewer would save no time
# The dense unknowns are divided by the root of the discount. Below this weight, that costs half the digits.
_LEAST_WEIGHT = 1e-16
# A dense plan with a smaller error than this nearly always has the right active set, and is worth a polish.
_WORTH_POLISHING = 1e-2


class ProgramSolver:
    """Holds all that is prepared for one program. Raises `FiniteEscape` if the program is not convex."""

    def __init__(self, program: Program) -> None:
        self.program = program
        self.check = Check(program)
        self._condensed: dict[int, Condensed] = {}
        self._is_used = False
        # A cost that is not convex step by step, as a worst disturbance's is not, may be convex along the
        # dynamics. The Riccati recursion decides that: it escapes if and only if some pivot is negative.
        self._hessians = None
        if not (program.convex_steps and is_semidefinite(program.end.hessian)):
            self.feedback = RiccatiFeedback(program)
            self._hessians = self.feedback.hessians

    @cached_property
    def feedback(self) -> RiccatiFeedback | None:
        with contextlib.suppress(FiniteEscape, np.linalg.LinAlgError):
            return RiccatiFeedback(self.program)
        return None

    @property
    def gains(self) -> Array | None:
        return None if self.feedback is None else self.feedback.gains

    @cached_property
    def plain_route(self) -> PlainRoute:
        return PlainRoute(self.check, self.gains, self._hessians)

    @cached_property
    def longest_head(self) -> int:
        """The most steps that a dense program may have: all of them, unless the discount leaves too little weight."""
        return int(np.count_nonzero(self.program.weights[1:] >= _LEAST_WEIGHT))

    def condensed(self, head: int) -> Condensed | None:
        """Return the dense program with the limits of the first `head` steps, if there is one."""
        if head not in self._condensed:
            feedback = self._dense_feedback()
            if feedback is None or head > min(feedback.regular_steps, self.longest_head):
                return None
            self._condensed[head] = Condensed(feedback, head)
        return self._condensed[head]

    def _dense_feedback(self) -> RiccatiFeedback | None:
        """Return the gains, if they and the end suit the fast route."""
        end = self.program.end
        if end.cones or end.size - end.n > MAX_DENSE_AUXILIARIES:
            return None
        return None if self.feedback is None or not self.feedback.regular_steps else self.feedback

    def solve(self, parameters: Parameters, progress: Progress, costs_only: bool = False) -> Outcome:
        """Return the outcome for each initial state. With `costs_only`, the inputs need not lie exactly on their bounds.

        The fast route tries all the states together. Each state that it fails goes to the plain route by itself, with
        the failed plan as a guess if that was close.
        """
        outcome = self._by_fast_route(parameters)
        self._is_used = True
        if outcome is None and len(parameters) == 1:
            outcome = self.plain_route.solve(parameters, None, costs_only)
            progress.advance(1)
            return outcome
        outcome = outcome or self._unsolved(parameters)
        pending = np.flatnonzero(outcome.status == Status.FAILED)
        progress.advance(len(parameters) - len(pending))
        errors = outcome.verdict.error
        for index in pending:
            which = np.array([index])
            guess = outcome.candidate[which] if errors[index] < _WORTH_POLISHING else None
            outcome[which] = self.plain_route.solve(parameters[which], guess, costs_only)
            progress.advance(1)
        return outcome

    def _by_fast_route(self, parameters: Parameters) -> Outcome | None:
        """Solve with heads that double. Each state starts at the shortest head that covers its violations.

        A head is the number of first steps whose limits the dense program imposes. A state is left as FAILED, for the
        plain route, if its head grows too long or if a longer head would not mend its plan. Returns None if no head was
        tried.
        """
        program = self.program
        count = len(parameters)
        feedback = self._dense_feedback()
        if feedback is None:
            return None
        most_inputs = _MAX_DENSE_INPUTS_IN_BATCH
        if count == 1:
            most_inputs = MAX_DENSE_INPUTS if self._is_used else _MAX_DENSE_INPUTS_AT_FIRST
        most_inputs = max(most_inputs, int(_BREAK_EVEN * (program.n + program.m) * program.length ** (1 / 3)))
        free = FreePlan.of(feedback, parameters)
        needed, for_states = self._needed_heads(parameters, free.deviations, free.final_states)
        probe = _PROBED_INPUTS // program.m
        if self._rounded_head(needed.min()) * program.m > most_inputs:
            needed[for_states <= probe] = probe

        outcome = None
        while (head := self._rounded_head(needed.min())) * program.m <= most_inputs:
            if (condensed := self.condensed(int(head))) is None:
                break
            which = np.flatnonzero(needed <= head)
            if outcome is None and len(which) == count:
                outcome = found = _checked(condensed, self.check, parameters, free)
            else:
                outcome = outcome or self._unsolved(parameters)
                outcome[which] = found = _checked(condensed, self.check, parameters[which], free[which])
            needed[which] = self._next_heads(parameters, found, int(head))
        return outcome

    def _unsolved(self, parameters: Parameters) -> Outcome:
        candidate = Candidate.zeros(self.program, len(parameters))
        return Outcome.of(Status.FAILED, candidate, self.check(parameters, candidate))

    def _rounded_head(self, needed: float) -> float:
        """Heads are powers of two, so that states share them. One that is most of the horizon becomes all of it."""
        if needed == np.inf:
            return np.inf
        head = max(_FIRST_HEAD, 1 << int(needed - 1).bit_length())
        return self.program.length if 3 * head > 2 * self.program.length else head

    def _needed_heads(
        self, parameters: Parameters, deviations: Array, final_states: Array
    ) -> tuple[Array, Array]:
        """Return, for each plan, a guess at the head that all its limits need, and at the one for those on the state alone.

        The guess is the number of steps up to the last one at which the plan breaks a limit. A state that goes past its
        limits is often a speed, and within them it needs longer to cover the same way. So those steps are added.
        """
        program = self.program
        end = program.end
        whole = np.full(len(deviations), float(program.length))
        if program.length * program.m <= SHORT_PROGRAM or end.size > end.n:
            return whole, whole
        values = each_step(program.G, deviations + parameters.reference[:-1])
        excess = np.maximum(values - program.upper, program.lower - values)
        broken = excess > ACCEPTED / 10 * np.abs(values).max(axis=1, keepdims=True)
        heads = broken * np.arange(1.0, program.length + 1)[:, None]

        on_state_alone = ~program.G[:, :, program.n :].any(axis=2)
        half_widths = (program.upper - program.lower) / 2
        is_overshoot = broken & on_state_alone & (half_widths > 0)
        overshoots = np.divide(excess, half_widths, out=np.zeros_like(excess), where=is_overshoot)
        for_states = (heads * on_state_alone).max(axis=(1, 2)) + np.floor(overshoots.sum(axis=1).max(axis=1))
        end_values = (final_states + parameters.reference[-1, : end.n]) @ end.rows.T
        misses_the_end = ((end_values > end.upper) | (end_values < end.lower)).any(axis=1)
        for_states = np.where(misses_the_end, whole, np.clip(for_states, 1, whole))
        return np.maximum(heads.max(axis=(1, 2)), for_states), for_states

    def _next_heads(self, parameters: Parameters, found: Outcome, head: int) -> Array | float:
        """Return the head that each state needs next, or inf if it is done with the fast route."""
        failed = found.status == Status.FAILED
        if head == self.program.length or not failed.any():
            return np.inf
        candidate = found.candidate
        needed, _ = self._needed_heads(parameters, candidate.deviations, candidate.end)
        return np.where(failed & (needed > head), needed, np.inf)


def _checked(condensed: Condensed, check: Check, parameters: Parameters, free: FreePlan) -> Outcome:
    """Solve the dense program, and let the checks decide which of its answers stand."""
    candidate, farkas = condensed.solve(parameters, free)
    verdict = check(parameters, candidate)
    outcome = Outcome(np.where(verdict.passed, Status.SOLVED, Status.FAILED), candidate, verdict)
    suspects = np.flatnonzero(~verdict.passed & farkas.any(axis=1))
    if suspects.size:
        certificate = condensed.certificate(farkas[suspects])
        proven = refutes(check, parameters[suspects], certificate, verdict.sizes[suspects])
        outcome.status[suspects[proven]] = Status.INFEASIBLE
        outcome.candidate[suspects[proven]] = certificate[proven]
    return outcome
