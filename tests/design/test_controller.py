"""The loop, closed with python-control's own tools."""

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose

import control_maxplus as cm

from ..support.reference import cart, two_bays

TIME = 0.1 * np.arange(21)


def close(plant, law, x0, time=TIME):
    loop = ct.interconnect([plant, law], inplist=[], outlist=plant.output_labels)
    return np.array(ct.input_output_response(loop, time, 0, x0).outputs)


@pytest.mark.parametrize("plant", [cart(), cart(name="unlabelled")])
@pytest.mark.parametrize(
    "keywords",
    [
        {"terminal_cost": 5},
        {"terminal_cost": two_bays},
        {"terminal_cost": lambda x: np.where(np.hypot(x[0] - 1, x[1]) < 0.1, 0, np.inf)},
        {"target": cm.targets.Point([1, 0.5])},
        {"target": cm.targets.Point(0)},
        {"target": cm.targets.Ball([1, 0], 0.1)},
    ],
)
def test_follows_the_trajectory(plant, keywords):
    reg = cm.maxplus_dlqr(plant, 1, 1, horizon=20, **keywords)
    assert_allclose(close(plant, reg.iosystem(), [-0.2, 0]), reg.trajectory([-0.2, 0]).states, atol=1e-8)


@pytest.mark.parametrize("receding", [False, True])
@pytest.mark.parametrize("cost", [5, two_bays])
def test_is_feedback_on_another_plant_and_past_the_horizon(receding, cost):
    reg, heavy = cm.maxplus_dlqr(cart(), 1, 1, horizon=6, terminal_cost=cost), cart()
    heavy.B = 0.8 * heavy.B
    states = [np.array([0.3, 0])]
    for k in range(10):
        states.append(heavy.A @ states[-1] + heavy.B @ reg.policy(states[-1], 0 if receding else min(k, 5)))
    assert_allclose(
        close(heavy, reg.iosystem(receding), states[0], TIME[:11]), np.transpose(states), atol=1e-9
    )


def test_the_gain_works_in_create_statefbk_iosystem():
    reg = cm.maxplus_dlqr(cart(), 1, 1)
    _, loop = ct.create_statefbk_iosystem(cart(), reg.K)
    run = ct.input_output_response(loop, TIME, 0, [1, 0])
    assert_allclose(run.states, reg.trajectory([1, 0], 20).states, atol=1e-12)
    assert_allclose(run.states, close(cart(), reg.iosystem(), [1, 0]), atol=1e-12)


@pytest.mark.parametrize("keywords", [{}, {"horizon": 20, "terminal_cost": cm.payoffs.Norm(1, 1)}])
def test_integrators_live_in_the_controller(keywords):
    reg = cm.maxplus_dlqr(cart(), 1, 1, integral_action=[1, 0], **keywords)
    assert_allclose(
        close(cart(), reg.iosystem(), [1, 0, 0]), reg.trajectory([1, 0, 0], 20).outputs, atol=1e-9
    )


def test_past_the_horizon_a_lost_target_is_a_warning():
    reg = cm.maxplus_dlqr(cart(), 1, 1, horizon=5, target=cm.targets.Point([1, 1]))
    with pytest.warns(cm.AccuracyWarning, match="past the horizon"):
        assert_allclose(close(cart(), reg.iosystem(), [0, 0])[1, 5:], 1)


@pytest.mark.parametrize("dt", [None, True, 0.5])
def test_two_inputs_and_outputs_in_another_order(dt):
    plant = ct.ss([[1, 0.1], [0, 0.9]], np.eye(2), [[1, 1], [0, 1], [1, 0]], 0, dt)
    reg = cm.maxplus_dlqr(plant, 1, 1, horizon=6, terminal_cost=two_bays)
    plan = reg.trajectory([0.3, 0])
    assert_allclose(close(plant, reg.iosystem(), [0.3, 0], plan.time), plan.outputs, atol=1e-9)
