"""The ways to save time under limits, each against the way that it replaces."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import control_maxplus as cm
from control_maxplus._design.windows import Windows
from control_maxplus._numerics.cache import BoundedCache
from control_maxplus._problem.problem import Problem
from control_maxplus._riccati import all_steps
from control_maxplus._riccati.recursion import Sweep

from ..support.plants import CART, ENGINEERING, springs


@pytest.mark.parametrize("name", ENGINEERING)
@pytest.mark.parametrize("discount", [1.0, 0.9])
def test_doubling_gives_the_gains_of_the_recursion(name, discount):
    plant = ENGINEERING[name]
    n, m = plant.B.shape
    problem = Problem(plant.A, plant.B, -np.eye(n), np.zeros((n, m)), np.eye(m), discount=discount)
    doubled = all_steps.all_steps(problem, -3 * np.eye(n), 75)
    plain = Sweep(problem, -3 * np.eye(n), 75).last(75)
    for field, expected in [("gains", "gain"), ("roots", "root"), ("hessians", "earlier")]:
        expected = np.array([getattr(step, expected) for step in plain])
        assert_allclose(getattr(doubled, field)[:75], expected, rtol=1e-7, atol=1e-8 * np.abs(expected).max())


@pytest.mark.parametrize(
    "problem",
    [
        {"input_limits": (-1, 1)},
        {"input_limits": (-1, 1), "target": cm.targets.Box([0.5, -1], [1, 1])},
        {"state_limits": ([None, -0.1], [None, 0.1]), "reference": [1, 0]},
        {"input_limits": cm.Varying(lambda k: (0.2, 1) if k == 258 else (-9, 9))},
    ],
)
def test_a_long_window_gives_the_same_inputs_once_its_shortcut_is_built(problem, rng):
    """The shortcut imposes the limits of the first steps alone, so it must decline where the later ones bind."""
    reg = cm.maxplus_dlqr(CART, 1e-3, 1, horizon=270, **problem)
    states = rng.normal(size=(2, 30)) * [[30], [0.03]]
    expected = reg.policy(states)
    assert_allclose(np.transpose([reg.policy(x) for x in states.T]), expected, atol=1e-8)
    growing = reg._solution.law._shortcuts[0].growing
    assert growing.current is not None and growing.declined < 30


def test_a_long_window_takes_a_live_preview(rng):
    problem = {"horizon": 270, "input_limits": (-1, 1), "terminal_cost": 1}
    reg = cm.maxplus_dlqr(CART, 1, 1, **problem)
    for jump in (5, 265):
        preview = np.outer([40, 0], np.arange(271) > jump)
        expected = cm.maxplus_dlqr(CART, 1, 1, reference=preview, **problem).trajectory([1, 0]).inputs[:, 0]
        assert_allclose(reg.policy([1, 0], reference=preview), expected, atol=1e-8)


@pytest.fixture
def new_problems(monkeypatch):
    """A list that gets one entry for each window that is posed and solved anew."""
    posed = []
    solved = Windows._solved

    def counted(windows, *arguments):
        posed.append(arguments)
        return solved(windows, *arguments)

    monkeypatch.setattr(Windows, "_solved", counted)
    return posed


def test_a_preview_too_long_for_a_table_needs_no_new_problem(new_problems):
    plant = springs(12, 0.5, pushed=(0, 2, 4))
    problem = {"horizon": 200, "input_limits": (-0.5, 0.5), "terminal_cost": 2}
    path = np.outer(np.eye(12)[0], np.sin(np.arange(210) / 8))
    reg = cm.maxplus_dlqr(plant, 1, 1, **problem)
    x = np.resize([1.0, -1, 1], 12)
    for step in range(4):
        ahead = path[:, step : step + 201]
        expected = cm.maxplus_dlqr(plant, 1, 1, reference=ahead, **problem).trajectory(x).inputs[:, 0]
        assert_allclose(reg.policy(x, reference=ahead), expected, atol=1e-8)
        x = plant.A @ x + plant.B @ expected
    assert len(new_problems) == 1  # the window without signals


def test_live_signals_stop_needing_new_problems_where_the_limits_bind_for_long(new_problems):
    """The force is on its limit beyond step 256, where the first table ends."""
    problem = {"horizon": 400, "input_limits": (-0.01, 0.01), "terminal_cost": 1}
    reg = cm.maxplus_dlqr(CART, 1, 1, **problem)
    for goal in np.linspace(30, 31, 20):
        reg.policy([0, 0], reference=[goal, 0])
    posed_so_far = len(new_problems)
    assert posed_so_far > 10

    for x, goal in [([0, 0], 32), ([0, 0], -30), ([1, 0], 1.001)]:
        expected = cm.maxplus_dlqr(CART, 1, 1, reference=[goal, 0], **problem).trajectory(x).inputs[:, 0]
        assert_allclose(reg.policy(x, reference=[goal, 0]), expected, atol=1e-10)
    assert len(new_problems) == posed_so_far


def test_a_live_set_point_on_a_horizon_too_long_for_one_program():
    problem = {"horizon": 600_000, "input_limits": (-1, 1)}
    expected = cm.maxplus_dlqr(CART, 1, 1, reference=[0.5, 0], **problem).policy([0, 0])
    assert_allclose(cm.maxplus_dlqr(CART, 1, 1, **problem).policy([0, 0], reference=[0.5, 0]), expected)


@pytest.mark.parametrize("limits", [None, (-100, 100)])
@pytest.mark.parametrize("discount", [1, 0.85])
def test_long_previews_of_several_signals_need_no_new_problem(discount, limits, new_problems, rng):
    """The input reference drives the force onto its limits in the first ten steps, and it leaves them after that."""
    problem = {"horizon": 400, "discount": discount, "terminal_cost": 0.1, "input_limits": limits}
    reg = cm.maxplus_dlqr(CART, 1e-4, 1, **problem)
    for _ in range(3):
        signals = {"reference": rng.normal(size=(2, 401)), "drift": rng.normal(size=(2, 401)) / 10}
        signals["input_reference"] = 500 * rng.normal(size=(1, 401)) * (np.arange(401) < 10)
        forces = cm.maxplus_dlqr(CART, 1e-4, 1, **problem, **signals).trajectory([1, 0]).inputs[0]
        assert np.abs(forces[:10]).max() >= 100 > np.abs(forces[10:]).max()
        assert_allclose(reg.policy([1, 0], **signals), forces[0], atol=1e-8)
    assert len(new_problems) == 1  # the window without signals


def test_replacing_an_entry_does_not_empty_a_full_cache():
    """A window stores its table again after each declined query."""
    cache = BoundedCache()
    for key in range(cache.capacity):
        cache[key] = "old"
    cache[0] = "new"
    assert len(cache) == cache.capacity and cache[0] == "new"
    cache["one more"] = "new"
    assert list(cache) == ["one more"]
