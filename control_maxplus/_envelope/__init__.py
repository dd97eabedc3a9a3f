"""The supremum that the propagator leaves: sup_v Psi(y) - y'P0 y / 2 - |v|^2 / 2 with y = c + L v.

A `Terminal` is a payoff with its targets. Given a `Reach` it builds a `Solver`, which takes the
centres c. Closed forms, convex solves and the search all stand behind that one interface.
"""

from .interface import Optimum, Reach, Solver
from .terminal import Terminal

__all__ = ["Optimum", "Reach", "Solver", "Terminal"]
