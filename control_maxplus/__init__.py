"""Discrete-time linear regulators with any terminal payoff on any horizon, for python-control.

Importing the package also makes `maxplus_regulator` a method of `control.StateSpace` and a function
of `control`.
"""

from . import _plugin, payoffs, targets
from ._compare import compare
from ._comparison import Comparison
from ._convergence import Convergence
from ._critical import critical_gamma
from ._crosscheck import CrossCheck
from ._duality import maxplus_dual
from ._errors import AccuracyWarning, ConvergenceError, InfeasibleError, UnboundedError
from ._fundamental import FundamentalSolution, fundamental_solution
from ._grid import grid_value_iteration
from ._plots import convergence_plot, payoff_plot, policy_plot, value_plot
from ._plugin import synthesis_methods
from ._regulator import Regulator
from ._synthesis import maxplus_dlqr, maxplus_regulator

__version__ = "0.1.0"

__all__ = [
    "AccuracyWarning",
    "Comparison",
    "Convergence",
    "ConvergenceError",
    "CrossCheck",
    "FundamentalSolution",
    "InfeasibleError",
    "Regulator",
    "UnboundedError",
    "compare",
    "convergence_plot",
    "critical_gamma",
    "fundamental_solution",
    "grid_value_iteration",
    "maxplus_dlqr",
    "maxplus_dual",
    "maxplus_regulator",
    "payoff_plot",
    "payoffs",
    "policy_plot",
    "synthesis_methods",
    "targets",
    "value_plot",
]

_plugin.install()
