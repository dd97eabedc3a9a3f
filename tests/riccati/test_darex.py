"""The DAREX problems of Benner, Laub and Mehrmann, read from SciPy's installed tests."""

import itertools
from decimal import Decimal, localcontext

import control as ct
import numpy as np
import pytest

import control_maxplus as cm

suite = pytest.importorskip("scipy.linalg.tests.test_solvers")
CASES = [case[:4] for case in suite.TestSolveDiscreteAre.cases if not any(map(np.iscomplexobj, case[:4]))]


def solve(Z, C):
    rows = np.hstack([Z, C])
    for i in range(len(Z)):  # Z is positive definite, so no pivoting
        pivot = rows[i] / rows[i, i]
        rows = rows - np.outer(rows[:, i], pivot)
        rows[i] = pivot
    return rows[:, len(Z) :]


def exact(*matrices):
    """Newton's method in 50 digits, from a stabilising start."""
    with localcontext(prec=50):
        A, B, Q, R, S = (np.frompyfunc(Decimal, 1, 1)(np.array(X, float)) for X in matrices)
        for _ in range(4):
            K = solve(R + B.T @ S @ B, B.T @ S @ A)
            F, S = A - B @ K, Q + K.T @ R @ K
            while np.abs(F).max() > 1e-25:
                F, S = F @ F, S + F.T @ S @ F
    return S.astype(float)


@pytest.mark.parametrize("case", CASES)
def test_as_accurate_as_the_better_back_end(case):
    theirs = [ct.dlqr(*case, method=method)[1] for method in ("scipy", "slycot")]
    n = len(case[0])
    truth = exact(*case, theirs[0]) if n < 50 else np.diag(np.arange(1.0, n + 1))  # the published solution
    errors = [np.linalg.norm(S - truth) / np.linalg.norm(truth) for S in [cm.maxplus_dlqr(*case).S, *theirs]]
    assert errors[0] <= max(10 * min(errors[1:]), 1e-13)


@pytest.mark.parametrize("case", [case for case in CASES if len(case[0]) == 4])
def test_in_every_order_of_the_states_and_without_a_long_double(case, monkeypatch):
    monkeypatch.setattr(np, "longdouble", np.float64)
    A, B, Q, R = (np.array(X, float) for X in case)
    theirs = [ct.dlqr(*case, method=method)[1] for method in ("scipy", "slycot")]
    truth = exact(*case, theirs[0])
    allowed = max(10 * min(np.linalg.norm(S - truth) for S in theirs), 1e-13 * np.linalg.norm(truth))
    for order in itertools.permutations(range(4)):
        both = np.ix_(order, order)
        assert np.linalg.norm(cm.maxplus_dlqr(A[both], B[list(order)], Q[both], R).S - truth[both]) <= allowed
