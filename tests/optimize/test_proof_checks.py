"""The checks of global optimisation, each given an answer that it must reject."""

import numpy as np
import pytest

from control_maxplus._envelope import Flag, Reach, Shift, Terminal
from control_maxplus._envelope.nonconvex import flags_of
from control_maxplus._expression.normalize import graph_of
from control_maxplus._expression.trace import trace
from control_maxplus._optimize.boxes import Boxes
from control_maxplus._optimize.branch_and_bound import BranchAndBound
from control_maxplus._optimize.maximize import Maxima, _unbounded
from control_maxplus._optimize.relaxation import Relaxation
from control_maxplus._optimize.search.budget import LIGHT
from control_maxplus._optimize.search.objective import Objective
from control_maxplus._optimize.search.points import Points
from control_maxplus._problem.region import Region
from control_maxplus.payoffs import Quadratic


def objective_of(function, W=None):
    graph = graph_of(trace(function, 2), 2)
    return Objective(graph, "payoff", np.eye(2), np.zeros((2, 1)), np.zeros((2, 1)), W)


def ripples(x):
    return np.sin(5 * x[0]) * np.cos(3 * x[1]) - np.abs(x[0] - x[1] - 1)


def plane(x):
    """Its enclosure is exact, so no slack hides a mistake in the bound on the effort."""
    return 3 * x[0] - x[1]


EFFORTS = [None, np.array([[2.0, 1], [1, 1]]), np.diag([1.0, -3])]


@pytest.mark.parametrize(("function", "W"), [(f, W) for f in (ripples, plane) for W in EFFORTS])
def test_no_point_of_a_box_exceeds_its_bound(function, W):
    objective = objective_of(function, W)
    rng = np.random.default_rng(0)
    low = rng.normal(size=(2, 200))
    width = np.geomspace(1e-3, 3, 200)
    owner = np.zeros(200, int)
    boxes = Boxes(owner, low, low + width, np.full(200, np.inf), np.ones((2, 200)))
    with np.errstate(all="ignore"):
        relaxation = Relaxation(objective.function, Region(), objective)
        bound = relaxation.bound(boxes).upper_bound
    assert np.isfinite(bound).all()
    # These points crowd toward the corners, but stay far enough inside to be clear of round-off.
    for share in np.clip(rng.normal(0.5, 1, (100, 2, 1)), 1e-3, 1 - 1e-3):
        assert (relaxation.values(low + share * width, owner) <= bound).all()


def test_a_proof_without_a_budget_stays_open():
    objective = objective_of(ripples)
    with np.errstate(all="ignore"):
        proof = BranchAndBound(objective.function, Region(), objective, np.zeros(1), 0.0).prove(np.arange(1))
    assert proof.upper_bounds[0] > proof.best.value[0] + 1e-3


@pytest.mark.parametrize(
    ("value", "bound", "tried", "flag"),
    [
        (1.0, 1 + 1e-7, True, 0),
        (1.0, 1 + 1e-6, True, Flag.OPEN),
        (1.0, np.inf, False, Flag.UNSETTLED),
        (-np.inf, np.inf, True, Flag.BLIND),
    ],
)
def test_an_unproven_value_is_flagged(value, bound, tried, flag):
    maxima = Maxima(
        np.array([value]), np.zeros((1, 1)), np.array([bound]), np.ones(1, bool), np.array([tried])
    )
    assert flags_of(maxima, 0.0, proof_wanted=False)[0] == flag


@pytest.mark.parametrize(("curvature", "unbounded"), [(1.0, True), (0.25, False)])
def test_a_climb_that_stopped_early_is_followed_outward(curvature, unbounded):
    objective = objective_of(lambda x: curvature * x[0] ** 2)
    point = Points.rough(np.arange(1), np.array([[1.0], [0]]), np.array([curvature - 0.5]), np.ones(1))
    assert _unbounded(objective, point, np.zeros(1))[0] == unbounded


@pytest.mark.parametrize("state", [0, 1])
def test_a_payoff_restrains_only_the_state_that_it_does_not_ignore(state):
    terminal = Terminal(Quadratic(np.diag([-1.0, 0])), 2, [Region()], LIGHT, "payoff")
    direction = np.eye(2)[:, [state]]
    no_effort = Reach(np.eye(2), Shift(-direction @ direction.T, np.zeros(2)))
    assert terminal.ignores(direction, np.ones(2)) == (state == 1)
    with np.errstate(all="ignore"):
        assert terminal.restrains(no_effort, direction, np.zeros(2)) == (state == 0)
