"""The supremum that the propagator leaves: sup_v Psi(y) - shift(y) - |v|^2 / 2 with y = c + L v.

Start at `interface.py`, which defines that notation. A `Terminal` is a payoff Psi with its targets. Given a
`Reach`, it returns a `Solver`, which takes a `Batch` of centres c and returns each `Optimum` with an error
estimate. `forms.py` finds the structure of a payoff, and `selection.py` chooses the solver that it allows:
a closed form, the secular equation, a convex program or global optimisation.

May import `payoffs`, `targets`, `_optimize` and all that they may.
"""

from .interface import Batch, Flag, Optimum, Reach, Shift, Solver
from .terminal import Terminal

__all__ = ["Batch", "Flag", "Optimum", "Reach", "Shift", "Solver", "Terminal"]
