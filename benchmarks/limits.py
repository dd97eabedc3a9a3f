"""Under limits: how many answers are right, beside Clarabel; and the two candidates for the sparse solver."""

from collections import Counter

import numpy as np
from timing import best, duration, header, row

import control_maxplus as cm
from control_maxplus._limits import interior_point
from control_maxplus._limits.check import Check
from control_maxplus._limits.end_cost import EndCost
from control_maxplus._limits.program import Parameters, Program
from control_maxplus._limits.sparse_form import SparseForm
from tests.support import plants
from tests.support.limited import Disguised

KINDS = ["right", "warned", "refused", "wrong"]
PROGRAMS = {
    "cart, 2 states": (plants.CART, [30, 0]),
    "four tanks": (plants.TANKS, [-30, 20, 0, 0]),
    "six masses, 12 states": (plants.springs(12, 0.5, pushed=(0, 2, 4)), [9, -9, 9, 9, -9, 9, *[0] * 6]),
    "twenty masses, 40 states": (plants.springs(40, 0.3, 0.1, pushed=(0, 5, 10)), [3] * 40),
}


def accuracy(draws=2000):
    counts = Counter(Disguised.draw(np.random.default_rng([1, draw])).verdict() for draw in range(draws))
    header("problems", "Clarabel has no answer", *KINDS)
    row(*(f"{count:,}" for count in (draws, counts["undecided"], *(counts[kind] for kind in KINDS))))


def solvers(steps=300):
    """One solve by each, as the plain route calls it, and the check's largest residual before the polish."""
    header("plant", "PIQP", "its residual", "Clarabel", "its residual")
    for name, (plant, x0) in PROGRAMS.items():
        problem = cm.maxplus_dlqr(plant, 1, 1, horizon=steps, input_limits=(-1, 1))._problem
        program = Program.of(problem, 0, steps, EndCost.zero(plant.nstates))
        parameters = Parameters.stated(program, problem, 0).starting_from(np.array([x0], float), np.zeros(0))
        form = SparseForm(program)
        arguments = form, form.vectors(parameters), np.zeros(form.size), np.full(form.size, np.abs(x0).max())
        cells = []
        for use_clarabel in (False, True):
            solve = lambda arguments=arguments, choice=use_clarabel: interior_point.solve(*arguments, choice)
            verdict = Check(program)(parameters, form.candidate(solve().point))
            cells += [duration(best(solve, 0.5)), f"{verdict.error[0]:.0e}"]
        row(name, *cells)


def report():
    solvers()
    accuracy()
