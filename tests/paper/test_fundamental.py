"""The paper's kernels, and every matrix and constant that it prints."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import control_maxplus as cm
from control_maxplus._paper import spaces as _spaces
from control_maxplus._riccati import flow as _flow

from ..support.reference import FIRST, KAPPA, SECOND, THIRD, Case, third_payoff


def printed(ours, theirs):
    assert_allclose(ours, theirs, rtol=0, atol=5e-5)


@pytest.mark.parametrize("method", ["direct", "dual"])
def test_first_example(method):
    reg = cm.maxplus_regulator(*FIRST, [[1, 0.2], [0.2, 0.5]], space=1, horizon=64, method=method)
    printed(reg.S, [[1.1016, 0.2429], [0.2429, 2.0202]])


def test_second_example():
    test = cm.fundamental_solution(*SECOND, horizon=1, space=3).convergence()
    printed([test.sigma, test.lam], [4.4321, 7.7297])
    assert test.holds and test.rho[0] < 4 < test.rho[1]
    limit = block_diag([[-0.6313, 0.0135], [0.0135, -0.2069]], [[7.5921, -0.2502], [-0.2502, 7.8072]])
    printed(cm.fundamental_solution(*SECOND, space=3).Theta, limit)


def test_third_example():
    step, limit = (cm.fundamental_solution(*THIRD, horizon, space=2, M=10) for horizon in (1, math.inf))
    Theta = [
        [-2.0555, 1.0036, 0.8266, -0.8816],
        [1.0036, -1.6630, 0.0497, -1.3155],
        [0.8266, 0.0497, 9.1975, 0.3607],
        [-0.8816, -1.3155, 0.3607, 10.0522],
    ]
    corner, test = np.array([[9.0986, 0.4467], [0.4467, 9.7773]]), step.convergence()
    printed(step.Theta, Theta)
    printed([test.sigma, test.lam], [2.8054, 6.2655])
    printed(limit.Theta, block_diag([[-2.2859, 0.8275], [0.8275, -1.8835]], corner))
    printed(limit.Q, block_diag([[3.1067, -1.3362], [-1.3362, 2.4568]], -corner))
    # The errata: the paper has 2.6249 to 5.0049, -9.990 and 2.5785.
    assert_allclose(test.rho, [2.60976, 5.00217], atol=5e-6)
    printed(np.linalg.eigvalsh(limit.Q[2:, 2:]), [-9.99898, -8.8770])
    for method in ("direct", "dual"):
        assert limit.regulator(third_payoff, method=method).offset == pytest.approx(KAPPA, abs=1e-10)


def test_kappa_by_brute_force():
    case = Case(*THIRD[0], *THIRD[1:], 30)
    assert case.exhaustive(third_payoff, [0, 0]) == pytest.approx(KAPPA, abs=1e-10)


@pytest.mark.parametrize("space", [1, 2, 3])
def test_initial_Q_and_its_recursion_are_the_papers(space):
    (A, B), Phi, gamma = SECOND
    M, R, G = 3 * np.eye(2), gamma**2 * np.eye(2), B @ B.T / gamma**2
    Delta = M @ B @ np.linalg.solve(R + B.T @ M @ B, B.T @ M) - M if space == 2 else -np.linalg.inv(G)
    Q11, Q12, Q22 = (Phi, A.T, G) if space == 1 else (A.T @ Delta @ A + Phi, -A.T @ Delta, Delta)
    for horizon in range(1, 6):
        Q = cm.fundamental_solution(*SECOND, horizon, space, M).Q
        assert_allclose(Q, np.block([[Q11, Q12], [Q12.T, Q22]]), atol=1e-13)
        X = B @ np.linalg.solve(R - B.T @ Q11 @ B, B.T)
        Q11, Q12, Q22 = (
            Phi + A.T @ (Q11 + Q11 @ X @ Q11) @ A,
            A.T @ (Q12 + Q11 @ X @ Q12),
            Q22 + Q12.T @ X @ Q12,
        )


@pytest.mark.parametrize("space", [1, 2, 3])
def test_the_product_is_the_papers(rng, space):
    case = Case.draw(rng, 3, 2, 30)
    a, b, whole = (
        cm.fundamental_solution((case.A, case.B), case.Phi, case.gamma, k, space) for k in (2, 5, 7)
    )
    size = np.abs(whole.Theta).max()
    assert (a @ b).horizon == 7
    assert_allclose((a @ b).Theta, whole.Theta, atol=1e-10 * size)
    assert_allclose(_spaces.star(a.Theta, b.Theta), whole.Theta, atol=1e-9 * size)
    assert_allclose(
        _spaces.gamma_transform(whole.Theta, space, whole.M), whole.Q, atol=1e-9 * np.abs(whole.Q).max()
    )


def test_products_with_no_time_and_with_all_time():
    none, some, limit = (cm.fundamental_solution(*THIRD, k, 1) for k in (0, 3, math.inf))
    assert_allclose((none @ some).Q, some.Q)
    assert_allclose((some @ limit).Q, limit.Q)


def test_a_product_checks_escape_and_its_operands():
    half = cm.fundamental_solution((0.9, 1), 1, 1.5, 2, space=1)
    with pytest.raises(cm.UnboundedError, match="critical gamma"):
        half @ half
    for other, words in [((2, 2, 1), "gamma"), ((1.5, 2, 3), "space")]:
        with pytest.raises(ValueError, match=words):
            half @ cm.fundamental_solution((0.9, 1), 1, *other)


def test_kernels_past_the_escape_of_a_zero_payoff():
    args, x, z = ((0.9, 1), 1, 1.5, 4), 1.0, 0.5
    for space, keywords in [
        (2, {"payoff": cm.payoffs.Quadratic(-50, z)}),
        (3, {"target": cm.targets.Point(z)}),
    ]:
        solution = cm.fundamental_solution(*args, space, 50)
        assert [x, z] @ solution.Q @ [x, z] / 2 == pytest.approx(solution.regulator(**keywords).value(x))
    with pytest.raises(cm.UnboundedError):
        cm.fundamental_solution(*args, space=1)


@pytest.mark.parametrize("stretch", [1, 1.4])
def test_the_chosen_M_is_admissible(rng, stretch):
    case = Case.draw(rng, 5, 2).in_coordinates(np.diag([1e4, 1, 1, 1e-3, 1]))
    A, B, R = stretch * case.A, case.B, 1e4 * case.gamma**2 * np.eye(2)
    M = cm.fundamental_solution((A, B), case.Phi, 100 * case.gamma, 2).M
    P = -M
    for _ in range(5):
        P = case.Phi + A.T @ (P + P @ B @ np.linalg.solve(R - B.T @ P @ B, B.T @ P)) @ A
        assert np.linalg.cholesky((P + P.T) / 2 + M).diagonal().all()


@pytest.mark.parametrize(
    "args, words",
    [
        ((([[0.5, 5], [0, 0.5]], [0, 1]), 0.01, 50, 1, 2, 10), "M is not admissible.*M=None"),
        ((THIRD[0], np.diag([1, 0]), 2, 1, 1), "Q11 is singular.*space=2"),
        ((*THIRD, 1, 3), "too short.*at least 2"),
        ((*THIRD, 0, 2), "horizon 0"),
        (((0.5 * np.eye(2), [1, 1]), 1, 9, 5, 3), "uncontrollable.*space=1"),
    ],
)
def test_a_missing_kernel_says_why(args, words):
    solution = cm.fundamental_solution(*args)
    with pytest.raises(ValueError, match=words):
        _ = solution.Theta
    assert np.isfinite(solution.regulator(lambda x: np.cos(x[0])).value([1, 1]))


def test_one_propagation_serves_every_payoff(monkeypatch):
    solution = cm.fundamental_solution(*THIRD, 9)
    payoffs = [None, np.eye(2), third_payoff, -cm.payoffs.Norm(1)]
    expected = [cm.maxplus_regulator(*THIRD, payoff, horizon=9).value([1, 2]) for payoff in payoffs]
    monkeypatch.delattr(_flow, "propagate")
    assert_allclose([solution.regulator(payoff).value([1, 2]) for payoff in payoffs], expected)


def test_the_convergence_test_is_only_sufficient():
    args = (0.9, 1), 1, 12
    test = cm.fundamental_solution(*args, 1, 3).convergence()
    assert not test.holds and test.rho is None
    assert cm.maxplus_regulator(*args).cross_check().ok
    assert cm.fundamental_solution(*args, space=3).convergence().holds


@pytest.mark.parametrize("method", ["direct", "dual"])
@pytest.mark.parametrize(
    "payoff",
    [
        1.0,
        1.5,
        lambda x: x[0] ** 2 / 2,
        lambda x: x[0] ** 2 / 2 + np.sin(x[0]),
        lambda x: x[0] ** 2 / 2 - abs(x[0]),
        lambda x: x[0] ** 4,
    ],
)
def test_a_payoff_that_breaks_the_growth_condition(payoff, method):
    with pytest.raises((cm.UnboundedError, cm.ConvergenceError)):  # here G is 1 in the limit
        _ = cm.maxplus_regulator((0.6, 0.8), 0, 1, payoff, M=1, method=method).offset
