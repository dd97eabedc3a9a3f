"""How many digits a problem can be solved in, within a wait that a user will accept."""

from .._problem.problem import Problem

# Each is tried where the one before cannot vouch for its answer. Decimals are held in words of 19 digits, and
# the round-off of the last must still be a float.
DIGITS = (38, 76, 152, 285)
# In decimal multiplications, of which about four million take a second.
MAX_WORK = 1.2e8


def affordable_digits(problem: Problem, horizon: float, swept: int = 0, runs: int = 2) -> tuple[int, ...]:
    """For `runs` propagations over the horizon, and a sweep of `swept` steps."""
    cube, steps = (problem.order + problem.m / 3) ** 3, int(min(horizon, 2**60))
    distinct = min(steps, problem.period) if problem.varies else 0
    products = distinct + 1.5 * (steps // max(distinct, 1)).bit_length()
    # A product is a dozen matrix products and a step half that, beside NumPy's overhead.
    work = runs * products * (12 * cube + 500) + swept * (5 * cube + 300)
    return tuple(digits for digits in DIGITS if work * max(1.0, digits / 100) ** 1.5 <= MAX_WORK)
