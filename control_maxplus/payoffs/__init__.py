"""Terminal costs and payoffs whose structure the solver can use.

All are callable on one state or on a batch, and take ``-f``, ``c * f``, ``f + c`` and ``f + g``.
"""

# May import `_numerics`, `_problem` and `_expression`.
from ._base import Payoff
from ._structured import Affine, Maximum, Minimum, Norm, OfOutput, Opaque, Quadratic

__all__ = ["Affine", "Maximum", "Minimum", "Norm", "OfOutput", "Opaque", "Payoff", "Quadratic"]
