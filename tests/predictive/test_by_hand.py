"""Each keyword of predictive control, alone and among others, against the same problem written out by hand."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import control_maxplus as cm
from control_maxplus._design import first_inputs

from ..support.by_hand import FEATURES, Drawn

pytestmark = pytest.mark.filterwarnings("ignore:reference has no effect")  # Some draws have Q = 0.

ALONE = [
    *(
        "output_weight",
        "output_reference",
        "output_weight feedthrough",
        "output_limits",
        "output_limits feedthrough",
    ),
    *("rate_weight", "rate_weight input_reference previews", "rate_limits", "control_horizon"),
    *("control_horizon input_limits", "state_limits soft", "state_limits soft linear discount"),
    *("output_limits feedthrough soft linear", "constraints soft linear varying"),
]


def compare(problem, rng):
    """Check the value, the plan, a later step, and the same again with the signals given at the call."""
    cost, X, U = problem.solve()
    if np.isnan(cost):
        return False
    x0, at = problem.x0, {"previous_input": problem.previous}
    live = [name for name in problem.signals if name in problem.has]
    for reg, given in [(problem.design(), []), (problem.design(without=live), live)][: 1 + bool(live)]:
        signals = {name: problem.signal(name) for name in given}
        assert reg.value(x0, **at, **signals) == pytest.approx(cost, rel=1e-6, abs=1e-8)
        if cost == np.inf:
            with pytest.raises(cm.InfeasibleError):
                reg.policy(x0, **at, **signals)
            continue
        plan = reg.trajectory(x0, **at, **signals)
        assert_allclose(plan.x, X, atol=2e-4 * (1 + np.abs(X).max()))
        assert_allclose(plan.u[:, :-1], U, atol=2e-4 * (1 + np.abs(U).max()))
        assert_allclose(reg.policy(x0, **at, **signals), plan.u[:, 0], atol=1e-7)

        step = int(rng.integers(1, problem.T))
        later = {name: problem.signal(name, step) for name in given} | {"previous_input": plan.u[:, step - 1]}
        assert_allclose(reg.policy(plan.x[:, step], step, **later), plan.u[:, step], atol=1e-6)
    later = {name: problem.signal(name, 2) for name in live}
    later_cost = problem.solve(2)[0]
    if not np.isnan(later_cost):
        assert reg.value(x0, 2, **at, **later) == pytest.approx(later_cost, rel=1e-6, abs=1e-8)
    return cost < np.inf


@pytest.mark.parametrize("features", ALONE)
def test_each_keyword(features, rng):
    assert any(compare(Drawn(rng, features.split()), rng) for _ in range(8))


@pytest.mark.parametrize("draw", range(4))
def test_keywords_combine(draw, rng):
    rng = rng.spawn(4)[draw]
    solved = [compare(Drawn(rng, [name for name in FEATURES if rng.random() < 0.45]), rng) for _ in range(8)]
    assert any(solved)


@pytest.mark.parametrize(
    "others", ["input_limits", "rate_weight rate_limits discount", "varying state_limits soft"]
)
def test_previews_without_a_table(others, rng, monkeypatch):
    """This is how long previews are handled, here on windows short enough to solve by hand."""
    monkeypatch.setattr(first_inputs, "_MAX_RESPONSE_NUMBERS", 0)
    features = ["previews", "reference", "input_reference", "output_reference", "drift", *others.split()]
    assert any(compare(Drawn(rng, features), rng) for _ in range(8))
