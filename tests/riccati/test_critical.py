import math

import control as ct
import numpy as np
import pytest

import control_maxplus as cm

from ..support import plants
from ..support.reference import THIRD, Case


@pytest.mark.parametrize("n, m", [(1, 1), (4, 2), (9, 1)])
def test_is_the_h_infinity_norm(rng, n, m):
    case, C = Case.draw(rng, n, m), rng.normal(size=(2, n))
    norm = ct.linfnorm(ct.ss(case.A, case.B, C, 0, True), tol=1e-12)[0]
    assert cm.critical_gamma((case.A, case.B), C.T @ C) == pytest.approx(norm, rel=1e-9)


@pytest.mark.parametrize("horizon", [2, 7, 30])
@pytest.mark.parametrize("stretch", [1, 1.6])
def test_is_where_the_stacked_problem_stops_being_concave(rng, horizon, stretch):
    plant = Case.draw(rng, 3, 2)
    case = Case(stretch * plant.A, plant.B, np.diag([2, 1, -0.1]), 0, horizon)
    expected = np.sqrt(-np.linalg.eigvalsh(case.stacked(np.zeros(3))[2])[0])
    assert cm.critical_gamma((case.A, case.B), case.Phi, horizon) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(
    "args, expected",
    [
        (((0, 1), 1), 1),
        (((0, 1), 1, 9), 1),
        (((0.5, 1), 1, 0), 0),
        (((0.5, 1), 1, 1), 0),
        (((0.5, 1), -1), 0),
        (((0.5, 0), 1), 0),
        (((1.0, 1), 1), math.inf),
        (((2.0, 1), 1), math.inf),
        (((np.diag([2, 0.5]), [1, 1]), np.diag([0, 1])), 2),
        (((0.5, 1), 1, 10**15), 2),
    ],
)
def test_edges(args, expected):
    assert cm.critical_gamma(*args) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("horizon", [6, math.inf])
@pytest.mark.parametrize("payoff", [None, lambda x: np.sin(x[0])])
def test_the_error_quotes_it(horizon, payoff):
    critical = cm.critical_gamma(*THIRD[:2], horizon)
    assert np.isfinite(
        cm.maxplus_regulator(*THIRD[:2], 1.001 * critical, payoff, horizon=horizon).value([1, 1])
    )
    with pytest.raises(cm.UnboundedError, match=f"critical gamma is {critical:.6g}"):
        cm.maxplus_regulator(*THIRD[:2], 0.999 * critical, payoff, horizon=horizon).value([1, 1])


@pytest.mark.parametrize("sys", [(1.1, 1), (1, 1), (2, 0)])
def test_an_unstable_plant_has_no_finite_worst_case(sys):
    with pytest.raises(cm.UnboundedError, match="unstable"):
        cm.maxplus_regulator(sys, 1, 100)


def test_an_unseen_unstable_mode_needs_a_payoff_that_holds_it():
    with pytest.raises(cm.ConvergenceError):
        cm.maxplus_regulator((2, 1), 0, 1)
    assert cm.maxplus_regulator((2, 1), 0, 1, -1).value(1) == pytest.approx(-1.5)


@pytest.mark.parametrize("name", plants.ENGINEERING)
def test_is_the_norm_of_the_toeplitz_matrix_on_engineering_plants(name):
    plant, C = plants.ENGINEERING[name], np.eye(plants.ENGINEERING[name].nstates)[0]
    pulse = [C @ np.linalg.matrix_power(plant.A, k) @ plant.B for k in range(39)]
    toeplitz = np.block([[pulse[i - j] * (i >= j) for j in range(39)] for i in range(39)])
    assert cm.critical_gamma(plant, np.outer(C, C), 40) == pytest.approx(
        np.linalg.norm(toeplitz, 2), rel=1e-6
    )


def test_on_slow_and_clustered_poles():
    G = plants.companion([1], [1, 4, 6, 4, 1], 0.01)
    assert cm.critical_gamma(G, G.C.T @ G.C) == pytest.approx(1, rel=1e-5)
    assert cm.critical_gamma(plants.springs(12, 0.01, 0.001), np.diag(np.eye(12)[-1])) == pytest.approx(
        271.566728, rel=1e-6
    )
