"""Whether a final state that no input can move lies in the target."""

import numpy as np
import pytest

import control_maxplus as cm
from control_maxplus.targets import Ball, Box, Ellipsoid, Point

CASES = [
    (Point([1, 0]), [1, 0], [[1.001, 0], [0.999, 0], [1, -0.001]]),
    (Box(-1, [1, 2]), [1, 2], [[1.001, 0], [0, -1.001]]),
    (Ball([1, 0], 3), [1, 2.999], [[1, 3.001]]),
    (Ball([1, 0], 0.3), [1, 0.299], [[1, 0.301]]),
    (Ellipsoid(np.diag([0, 4]), level=9), [50, 1.499], [[0, 1.501]]),
]


@pytest.mark.parametrize("target, inside, outside", CASES, ids=str)
def test_membership(target, inside, outside):
    states = np.array([inside, *outside], float).T
    assert target._region(2).contains(states, np.abs(states)).tolist() == [True] + [False] * len(outside)
    values = cm.maxplus_dlqr(np.eye(2), [0, 0], 0, 1, horizon=2, target=target).value(states)
    assert values.tolist() == [0] + [np.inf] * len(outside)
