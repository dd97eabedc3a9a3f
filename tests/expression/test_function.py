"""Calling a function on batches."""

import numpy as np
from numpy.testing import assert_allclose

from control_maxplus.payoffs import Opaque


def test_a_function_that_mixes_up_only_some_batches_is_called_state_by_state(rng):
    def saturated(x):
        return np.minimum(x[0], 5) if np.max(x[0]) < 10 else 0 * x[0]  # one far state zeroes the whole batch

    payoff, x = Opaque(saturated), rng.uniform(1, 2, (1, 50))
    assert_allclose(payoff(x), x[0])
    x[0, 7] = 11
    assert_allclose(payoff(x), np.where(x[0] < 10, x[0], 0))
