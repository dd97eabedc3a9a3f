"""The optimal value and inputs of a problem with a payoff: one law for each kind of problem."""

import math

from .._envelope import Terminal
from .._riccati.flow import Flow
from .affine import AffineLaw
from .general import GeneralLaw
from .infinite import StationaryLaw
from .interface import Law
from .quadratic import QuadraticLaw

__all__ = ["Law", "law_for"]


def law_for(flow: Flow, terminal: Terminal) -> Law:
    if flow.horizon == math.inf:
        return StationaryLaw(flow, terminal)
    if not terminal.targeted:
        if terminal.centred is not None:
            return QuadraticLaw(flow, *terminal.centred)
        if terminal.lifted is not None and flow.unshifted is None:
            return AffineLaw(flow, *terminal.lifted)
    return GeneralLaw(flow, terminal)
