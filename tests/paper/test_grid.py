import itertools
import math

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose

import control_maxplus as cm

from ..support.reference import THIRD, Case, third_payoff


@pytest.mark.parametrize("n, m", [(1, 1), (2, 2), (3, 1)])
def test_is_the_papers_iteration(rng, n, m):
    case, payoff = Case.draw(rng, n, m), lambda x: math.sin(sum(x))
    states, inputs = [np.linspace(-2, 2, 4 + i) for i in range(n)], [[-1, 0, 0.5]] * m

    def W(x, steps):
        if not steps:
            return payoff(x)
        best = -np.inf
        for w in itertools.product(*inputs):
            spacing = np.array([axis[1] - axis[0] for axis in states])
            node = -2 + spacing * np.floor((2 + np.clip(case.A @ x + case.B @ w, -2, 2)) / spacing + 1e-9)
            best = max(best, W(node, steps - 1) - case.gamma**2 * np.dot(w, w) / 2)
        return best + x @ case.Phi @ x / 2

    grid = cm.grid_value_iteration((case.A, case.B), case.Phi, case.gamma, payoff, 2, states, inputs)
    assert grid.shape == tuple(map(len, states))
    assert_allclose(grid.ravel(), [W(np.array(x), 2) for x in itertools.product(*states)], atol=1e-12)


def test_the_error_falls_with_the_spacing():
    reg, errors = cm.maxplus_regulator(*THIRD, third_payoff, horizon=20), []
    for nodes in (31, 121):
        axes = [np.linspace(-3, 3, nodes)] * 2
        grid = cm.grid_value_iteration(*THIRD, third_payoff, 20, axes, np.linspace(-1, 1, 21))
        errors.append(np.abs(grid - reg.value(np.meshgrid(*axes, indexing="ij"))).max())
    assert 0 < errors[1] < errors[0] / 2


@pytest.mark.parametrize(
    "n, horizon, states, words",
    [
        (6, 5, [np.linspace(-1, 1, 241)] * 6, "195,930,594,145,441 states.*GB"),
        (1, 10**15, [[0, 1]], "limit"),
        (1, math.inf, [[0, 1]], "horizon"),
        (2, 5, [[0, 1]], "states must be a list of 2"),
        (1, 5, [[1, 0]], "increasing"),
    ],
)
def test_refusals(n, horizon, states, words):
    with pytest.raises((ct.ControlArgument, ct.ControlDimension), match=words):
        cm.grid_value_iteration((np.eye(n), np.ones(n)), 1, 1, None, horizon, states, [[0, 1]])


def test_a_grid_too_large_to_finish_is_refused():
    with pytest.raises(ValueError, match="look-ups"):
        cm.grid_value_iteration((0.5, 1), 1, 3, None, 10**12, [[0, 1]], [[0]])
