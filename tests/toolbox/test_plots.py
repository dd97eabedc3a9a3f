import control as ct
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import control_maxplus as cm

from ..support.reference import THIRD, cart, two_bays

BOWL = cm.payoffs.Quadratic(1, 1)


@pytest.mark.parametrize("n", [1, 2, 4])
@pytest.mark.parametrize("plot", [cm.value_plot, cm.policy_plot, cm.payoff_plot, cm.convergence_plot])
@pytest.mark.parametrize("own_axes", [False, True])
def test_labelled_and_drawn_where_asked(n, plot, own_axes):
    ax = plt.subplots()[1] if own_axes else None
    drawn = plot(cm.maxplus_regulator((0.3 * np.tri(n), np.eye(n)), 1, 9, BOWL, horizon=3), ax=ax)
    assert isinstance(drawn, ct.ControlPlot) and (ax is None or drawn.axes[0, 0] is ax)
    for one in drawn.axes.flat:
        assert one.get_xlabel() and one.get_ylabel()
        assert one.get_legend() or len(drawn.figure.axes) > drawn.axes.size  # a legend or a colour bar


def test_a_slice_shows_the_values():
    reg = cm.maxplus_dlqr(cart(), 1, 1, horizon=9, terminal_cost=two_bays)
    v, cost = cm.value_plot(reg, (0, 1), states="v", at=[0.5, 0], points=5).lines[0, 0][0].get_data()
    assert_allclose(cost, reg.value([0.5 + 0 * v, v]))


def test_the_policy_is_blank_out_of_reach():
    reg = cm.maxplus_dlqr(np.eye(2), [0, 1], 1, 1, horizon=2, target=cm.targets.Box(-1, 1))
    x, u = cm.policy_plot(reg, states=0, points=7).lines[0, 0][0].get_data()
    assert (np.ma.getmaskarray(u) == (np.abs(x) > 1)).all()


def test_convergence_starts_from_the_tests_own_numbers():
    line = cm.convergence_plot(cm.fundamental_solution(*THIRD, M=10)).lines[0, 0][0]
    assert line.get_ydata()[0] == pytest.approx(2.8054, abs=5e-5)


@pytest.mark.parametrize("count", [None, 1, 3])
def test_comparison(count):
    both = cm.compare(cart(), 1, 1, x0=[-0.2, 0], horizon=20, terminal_cost=two_bays)
    drawn = both.plot(ax=count and plt.subplots(count)[1])
    assert "cost 27.26" in drawn.legend.get_texts()[1].get_text()


@pytest.mark.parametrize(
    "keywords", [{"states": [0, 0]}, {"states": "q"}, {"limits": (1, 0)}, {"ax": 3}, {"input": 1}]
)
def test_bad_arguments(keywords):
    with pytest.raises(ct.ControlArgument, match=next(iter(keywords))):
        cm.policy_plot(cm.maxplus_dlqr(cart(), 1, 1), **keywords)
