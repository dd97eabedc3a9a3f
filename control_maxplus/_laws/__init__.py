"""The optimal value and inputs of a problem with a payoff: one law for each kind of problem.

`AdaptivePrecision` is the way in. It asks the law that `choice.py` picks, and asks again in more digits where the
answer's error estimate is too large. `interface.py` says what every law provides.

May import `_riccati`, `_envelope` and all that they may.
"""

from .adaptive_precision import AdaptivePrecision, TraceMismatch
from .interface import Decision, Feedback, Plan, Request

__all__ = ["AdaptivePrecision", "Decision", "Feedback", "TraceMismatch", "Plan", "Request"]
