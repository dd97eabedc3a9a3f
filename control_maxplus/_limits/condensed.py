"""The fast route: the states are eliminated, and a small dense program is left.

Let the inputs differ from the best ones without limits by root[k] v[k] / sqrt(w[k]), with the roots of
`feedback.py`. The cost then rises by |v|^2 / 2, and each limited row changes linearly in v:

    minimise |v|^2 / 2   subject to   lower - levels <= M v <= upper - levels

`levels` are the rows' values without limits. They are all that depends on the parameters. The end's auxiliary
variables, if it has any, are further unknowns.

Limits often bind only near the start. So the rows may be imposed on the first `head` steps alone, and the check
then shows whether the later steps obey theirs.
"""

from dataclasses import dataclass

import numpy as np

from .._numerics.linalg import RANK_TOLERANCE, Array, positive, row_norms
from .._numerics.progress import Progress
from .._optimize.qp import INFEASIBLE, Instances, QuadraticProgram
from .._problem.region import FEASIBLE
from .feedback import RiccatiFeedback, with_open_loop_costates
from .program import Candidate, Parameters, PerPlan, each_step


@dataclass(eq=False)
class FreePlan(PerPlan):
    """The best plans without limits, as deviations."""

    deviations: Array
    final_states: Array
    end_gradients: Array  # of the end cost, at the reference

    @classmethod
    def of(cls, feedback: RiccatiFeedback, parameters: Parameters) -> "FreePlan":
        program = feedback.program
        end = program.end
        n = program.n
        miss = end.C @ parameters.reference[-1, :n] - parameters.end_centres
        end_gradients = miss @ end.W @ end.C + end.slope[:n]
        feedforward = np.zeros((len(parameters), program.length, program.m))
        if end_gradients.any() or parameters.defect.any():
            no_gradients = np.zeros((1, program.length, n + program.m))
            _, feedforward = feedback.linear_terms(no_gradients, end_gradients, parameters.defect)
        x0 = parameters.x0 - parameters.reference[0, :n]
        deviations, final_states = feedback.simulate(x0, feedforward, parameters.defect)
        return cls(deviations, final_states, end_gradients)


class Condensed:
    """The dense program of the module's equation, for one head. Its rows are scaled to unit length.

    A row that no input moves is left out of it. Such a row holds or fails whatever the plan.
    """

    def __init__(self, feedback: RiccatiFeedback, head: int) -> None:
        program = feedback.program
        self.feedback = feedback
        self.program = program
        self.head = head
        m = program.m
        self._roots = feedback.roots[:head] / np.sqrt(program.weights[:head, None, None])

        # The end's rows are imposed only if every step's are.
        whole = head == program.length
        bounded = np.isfinite(program.lower[:head]) | np.isfinite(program.upper[:head])
        self._imposed = np.append(bounded, np.full(len(program.end.lower), whole))
        self.lower = np.append(program.lower[:head], program.end.lower)[self._imposed]
        self.upper = np.append(program.upper[:head], program.end.upper)[self._imposed]

        responses, final_responses = self.responses(np.eye(head * m), head)
        M = self.row_values(responses, final_responses).T
        terms = self.row_values(np.abs(responses), np.abs(final_responses), magnitudes=True).T
        M[np.abs(M) <= RANK_TOLERANCE * terms] = 0
        M, curvatures = self._with_auxiliaries(M)

        lengths = row_norms(M)
        self.moved = lengths > 0
        self.lengths = lengths[self.moved]
        self.qp = QuadraticProgram(
            curvatures, M[self.moved] / self.lengths[:, None], FEASIBLE, thorough=False
        )

    def _with_auxiliaries(self, M: Array) -> tuple[Array, Array]:
        """Return M with a column for each auxiliary variable, and the curvature of every unknown.

        A variable with a quadratic cost is scaled to unit curvature. Any other is scaled so that it moves its rows
        about as much as v does.
        """
        end = self.program.end
        weight = self.program.weights[-1]
        columns = np.zeros((len(M), len(end.curvature)))
        if columns.size:
            columns[len(M) - len(end.lower) :] = end.rows[:, end.n :]
        steepest = (row_norms(M)[:, None] * (columns != 0)).max(axis=0, initial=0.0)
        steepest = np.where(steepest > 0, steepest, positive(steepest.max(initial=0.0)))
        curved = end.curvature > 0
        self._auxiliary_units = np.where(curved, positive(weight * end.curvature) ** -0.5, steepest)
        on_auxiliaries = -weight * end.slope[end.n :] * self._auxiliary_units
        self._gains = np.append(np.zeros(M.shape[1]), on_auxiliaries)  # minus the gradient of the cost
        return np.hstack([M, columns * self._auxiliary_units]), np.append(np.ones(M.shape[1]), curved)

    def responses(self, v: Array, steps: int) -> tuple[Array, Array]:
        """Return how each row of v changes the deviations of the first steps, and the state after them."""
        program = self.program
        feedforward = np.zeros((len(v), steps, program.m))
        feedforward[:, : self.head] = each_step(self._roots, v.reshape(len(v), self.head, program.m))
        return self.feedback.simulate(np.zeros((len(v), program.n)), feedforward, 0.0)

    def row_values(self, signals: Array, final_states: Array, magnitudes: bool = False) -> Array:
        """Return the imposed rows, with the auxiliary variables at zero. `magnitudes` uses |G| in place of G."""
        G = self.program.G[: self.head]
        end_rows = self.program.end.rows[:, : self.program.n]
        if magnitudes:
            G = np.abs(G)
            end_rows = np.abs(end_rows)
        on_steps = each_step(G, signals[:, : self.head]).reshape(len(signals), -1)
        return np.hstack([on_steps, final_states @ end_rows.T])[:, self._imposed]

    def levels(self, parameters: Parameters, free: FreePlan) -> tuple[Array, Array]:
        """Return the imposed rows' values without limits, and the sizes of the terms that make them up."""
        signals = free.deviations + parameters.reference[:-1]
        final_states = free.final_states + parameters.reference[-1, : self.program.n]
        largest = np.broadcast_to(np.abs(signals).max(axis=1, keepdims=True), signals.shape)
        final_sizes = np.maximum(np.abs(final_states), largest[:, 0, : self.program.n])
        return self.row_values(signals, final_states), self.row_values(largest, final_sizes, magnitudes=True)

    def solve(self, parameters: Parameters, free: FreePlan) -> tuple[Candidate, Array]:
        """Return a plan for each initial state, and the weights of the rows that may prove it infeasible.

        The weights have a column for each imposed row. They are zero where the dense program has a solution.
        """
        levels, sizes = self.levels(parameters, free)
        lower = self.lower - levels
        upper = self.upper - levels
        count = len(levels)
        unknowns = np.zeros((count, len(self._gains)))
        multipliers = np.zeros(levels.shape)
        infeasible = np.zeros(count, bool)
        if self.moved.any():
            bounds = (X[:, self.moved].T / self.lengths[:, None] for X in (lower, upper, sizes))
            gains = np.repeat(self._gains[:, None], count, axis=1)
            found = self.qp.solve(Instances(gains, *bounds), Progress())
            unknowns = found.z.T
            multipliers[:, self.moved] = found.multipliers.T / self.lengths
            infeasible = found.status == INFEASIBLE

        farkas = multipliers * infeasible[:, None]
        multipliers[infeasible] = 0
        if not self.moved.all():
            # A row that is broken, and that no input moves, is a proof by itself.
            excess = np.where(self.moved, 0.0, np.maximum(lower, -upper) / positive(sizes))
            stuck = np.flatnonzero(excess.max(axis=1) > FEASIBLE)
            worst = excess[stuck].argmax(axis=1)
            farkas[stuck] = 0
            farkas[stuck, worst] = np.where(upper[stuck, worst] < 0, 1.0, -1.0)
        return self.candidate(parameters, free, unknowns, multipliers), farkas

    def candidate(
        self, parameters: Parameters, free: FreePlan, unknowns: Array, multipliers: Array
    ) -> Candidate:
        """Return the plans that solutions of the dense program stand for, with their costates."""
        program = self.program
        n = program.n
        candidate = self._with_multipliers(multipliers)
        inputs = self.head * program.m
        changes, final_changes = self.responses(unknowns[:, :inputs], program.length)
        candidate.deviations = free.deviations + changes
        candidate.end[:, :n] = free.final_states + final_changes
        candidate.end[:, n:] = unknowns[:, inputs:] * self._auxiliary_units

        # The multipliers act as gradients of the cost, each valued at its own step.
        weights = positive(program.weights)
        gradients = each_step(program.G.mT, candidate.multipliers) / weights[:-1, None]
        end_gradients = free.end_gradients + candidate.end_multipliers @ program.end.rows[:, :n] / weights[-1]
        p, _ = self.feedback.linear_terms(gradients, end_gradients, parameters.defect)
        candidate.costates = self.feedback.costates(candidate.state_deviations(), p)
        return candidate

    def certificate(self, farkas: Array) -> Candidate:
        """Return weights of the imposed rows as a certificate of infeasibility, with the costates that they imply."""
        return with_open_loop_costates(self.program, self._with_multipliers(farkas))

    def _with_multipliers(self, multipliers: Array) -> Candidate:
        """Return empty plans that have these multipliers on the imposed rows."""
        program = self.program
        candidate = Candidate.zeros(program, len(multipliers))
        every_row = np.zeros((len(multipliers), len(self._imposed)))
        every_row[:, self._imposed] = multipliers
        on_head = candidate.multipliers[:, : self.head]
        on_head[:] = every_row[:, : on_head[0].size].reshape(on_head.shape)
        candidate.end_multipliers = every_row[:, on_head[0].size :]
        return candidate
