"""Every keyword with every other, beside one convex program over all the states and inputs."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import control_maxplus as cm

from ..support.mixed import Mixed


def check(case):
    (cost, X, U), reg = case.answer(), case.regulator()
    if np.isnan(cost):
        pytest.skip("Clarabel fails on this draw")
    assert reg.exact
    if cost > 1e7:  # where Clarabel loses digits, and may call it infeasible
        assert reg.value(case.x) > 1e6
        return
    assert_allclose([reg.value(case.x), *reg.bounds(case.x)], cost, rtol=1e-6)
    assert reg.value(np.column_stack([case.x, 2 * case.x, -case.x]))[0] == pytest.approx(cost, rel=1e-6)
    plan, k, near = reg.trajectory(case.x), 2, 2e-3 * (1 + np.abs(X).max() + np.abs(U).max())
    assert_allclose(plan.x[:, :20], X[:, :20], atol=near)
    assert_allclose(reg.policy(plan.x[:, k], k), plan.u[:, k], atol=near / 10)
    paid, data = 0, case.data
    for j in range(k):
        e, d = plan.x[:, j] - data["r"](j), plan.u[:, j] - data["v"](j)
        paid += case.keywords["discount"] ** j * (
            e @ data["Q"](j) @ e + d @ data["R"](j) @ d + 2 * e @ data["N"](j) @ d
        )
    assert paid + case.keywords["discount"] ** k * reg.value(plan.x[:, k], step=k) == pytest.approx(
        cost, rel=2e-6
    )
    if "input_limits" in case.keywords:
        assert np.abs(plan.u).max() <= case.keywords["input_limits"][1]
    if hasattr(reg, "K"):
        gains = reg.gains()
        assert_allclose(
            gains.feedforward - (gains.K @ plan.x.T[:-1, :, None])[:, :, 0], plan.u.T[:-1], atol=near / 100
        )
        assert_allclose(reg.feedforward - reg.K @ case.x, plan.u[:, 0], atol=near / 100)
        bend = reg.value(case.x + 1) + reg.value(case.x - 1) - 2 * reg.value(case.x)
        assert bend == pytest.approx(2 * reg.S.sum(), rel=1e-6)


@pytest.mark.parametrize("draw", range(30))
@pytest.mark.parametrize("limits", [False, True], ids=["free", "limited"])
def test_mixed_keywords(seed, draw, limits):
    check(Mixed.draw(np.random.default_rng([seed, draw]), limits))


@pytest.mark.parametrize("draw", range(4))
def test_mixed_keywords_on_a_longer_horizon(seed, draw):
    check(Mixed.draw(np.random.default_rng([seed, draw]), True, horizon=150))


@pytest.mark.parametrize("draw", range(10))
@pytest.mark.parametrize("limits", [False, True], ids=["free", "limited"])
def test_a_function_known_by_its_values_combines_too(seed, draw, limits):
    case = Mixed.draw(np.random.default_rng([seed, draw]), limits, horizon=6)
    case.ends, case.keywords["terminal_cost"] = case.ends[:1], None
    cost = lambda x: 3 * (x[0] - 1) ** 2
    exact, searched = (case.regulator(terminal_cost=f) for f in (cost, cm.payoffs.Opaque(cost)))
    assert searched.value(case.x) == pytest.approx(exact.value(case.x), rel=2e-6)
