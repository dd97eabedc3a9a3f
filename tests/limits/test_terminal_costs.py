"""Terminal costs that only the limits bound, or that are defined only where the plant can go."""

import math

import control as ct
import numpy as np
import pytest
from scipy.interpolate import interp1d

import control_maxplus as cm

from ..support.plants import CART

UNIT = {"input_limits": (-1, 1)}


def by_brute_force(plant, R, x0, cost, steps=2, points=1201):
    """The least of R |u|^2 + cost(final state), over a grid of inputs in [-1, 1]."""
    inputs = np.reshape(np.meshgrid(*[np.linspace(-1, 1, points)] * steps), (steps, -1))
    x = np.c_[x0]
    for u in inputs:
        x = plant[0] @ x + plant[1] * u
    return (R * (inputs**2).sum(axis=0) + cost(x)).min()


@pytest.mark.parametrize("R", [0, 0.1])
@pytest.mark.parametrize(
    "cost",
    [
        lambda x: x[0] ** 3,
        lambda x: -(x[0] ** 2) - x[1] ** 4,
        lambda x: x[0] - 2 * x[1],
        lambda x: -np.log(5 - x[1] ** 2) - x[1],
        lambda x: np.sqrt(x[1] + 2),  # it is defined up to the very edge of the reach
        lambda x: -np.log(1.3 - (x[0] - x[1]) ** 2) + x[0],  # and this not on the box about it
        lambda x: -np.log(8.3 - x[0] ** 2 - x[1] ** 2 + x[0] * x[1] / 9) + x[0],
    ],
)
def test_costs_that_only_the_limits_bound(cost, R):
    plant = np.array([[1.0, 1], [0, 1]]), np.array([[0.5], [1]])
    truth = by_brute_force(plant, R, [0.0, 0], cost)
    lower, upper = cm.maxplus_dlqr(plant, 0, R, horizon=2, terminal_cost=cost, **UNIT).bounds([0, 0])
    # At the edge of a square root, one round-off in the state is 1e-8 in the cost.
    assert lower <= truth + 1e-6 and upper == pytest.approx(truth, abs=2e-5) and upper - lower < 1e-5


def test_a_table_that_raises_outside_its_range():
    table = interp1d([-3, 0, 1, 3], [1, 5, 0, 4])
    reg = cm.maxplus_dlqr(1, 1, 0, 0.1, horizon=2, terminal_cost=lambda x: table(x[0]), **UNIT)
    assert reg.value(0) == pytest.approx(0.05)


def test_limits_on_the_state_bound_a_cost_too():
    reg = cm.maxplus_dlqr(1, 1, 0, 0.1, horizon=4, terminal_cost=lambda x: x[0] ** 3, state_limits=(-2, 2))
    assert reg.value([[0, 2]]) == pytest.approx([-7.9, -7.6])


def test_a_cost_that_is_undefined_where_the_plant_can_go_is_an_error():
    with pytest.raises(ct.ControlArgument, match="NaN"):
        cm.maxplus_dlqr(CART, 1, 1, horizon=20, terminal_cost=lambda x: np.sqrt(x[0] + 1), **UNIT).value(
            [0, 0]
        )


def test_a_cost_that_the_limits_do_not_bound():
    design = lambda R, cost: cm.maxplus_dlqr(
        1, 1, 0, R, horizon=2, terminal_cost=cost, input_limits=(None, 1)
    )
    with pytest.raises(cm.UnboundedError, match="Limit that input"):
        design(0, lambda x: x[0]).value(0)
    with pytest.raises(ct.ControlArgument, match="Limit every input"):
        design(1, lambda x: x[0] ** 3).value(0)


@pytest.mark.parametrize("payoff", [50, lambda x: x[0] ** 4 + math.pi * x[0] ** 3])
def test_a_payoff_that_only_a_bounded_disturbance_keeps_finite(payoff):
    function = payoff if callable(payoff) else lambda x: payoff * x[0] ** 2 / 2
    truth = -by_brute_force((np.eye(1) / 2, np.eye(1)), 4.5, [1.0], lambda x: -function(x))
    assert cm.maxplus_regulator((0.5, 1), 0, 3, payoff, horizon=2, **UNIT).value(1) == pytest.approx(
        truth, rel=1e-5
    )
