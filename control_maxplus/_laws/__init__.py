"""The optimal value and inputs of a problem with a payoff: one law for each kind of problem."""

import math

from .._envelope import Terminal
from .._flow import Flow
from .general import GeneralLaw
from .interface import Law
from .quadratic import QuadraticLaw
from .stationary import StationaryLaw

__all__ = ["Law", "law_for"]


def law_for(flow: Flow, terminal: Terminal) -> Law:
    if flow.horizon == math.inf:
        return StationaryLaw(flow, terminal)
    centred = None if terminal.targeted else terminal.centred
    if centred is not None:
        return QuadraticLaw(flow, *centred)
    return GeneralLaw(flow, terminal)
