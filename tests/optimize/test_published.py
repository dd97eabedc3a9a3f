"""Published test functions as terminal costs."""

import pytest

from ..support.published import PUBLISHED


@pytest.mark.parametrize("name", PUBLISHED)
def test_the_known_minimum_is_proven(name):
    case = PUBLISHED[name]
    truth, (lower, upper) = case.truth(), case.regulator().bounds(case.start)
    size = max(1, abs(truth))
    assert lower <= truth + 1e-9 * size and upper - lower <= 1e-6 * size and upper >= truth - 1e-6 * size
