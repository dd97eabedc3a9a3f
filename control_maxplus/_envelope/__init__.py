"""The supremum that the propagator leaves: sup_v Psi(y) - shift(y) - |v|^2 / 2 with y = c + L v.

A `Terminal` is a payoff with its targets. Given a `Reach` it picks a `Solver`, which takes a `Batch` of
centres c and returns each optimum with a measure of its doubt. Closed forms, convex programs, proofs and
the search all stand behind that one interface.

May import `payoffs`, `targets`, `_optimize` and all that they may.
"""

from .interface import Batch, Flag, Optimum, Reach, Shift, Solver
from .terminal import Terminal

__all__ = ["Batch", "Flag", "Optimum", "Reach", "Shift", "Solver", "Terminal"]
