"""Discrete-time linear regulators with any terminal payoff on any horizon, for python-control.

Importing the package also makes `maxplus_regulator` a method of `control.StateSpace` and a function
of `control`.
"""

import importlib as _importlib
import typing as _typing

from . import _plugin
from ._errors import AccuracyWarning, ConvergenceError, InfeasibleError, UnboundedError
from ._plugin import synthesis_methods
from ._synthesis import maxplus_dlqr, maxplus_regulator

if _typing.TYPE_CHECKING:
    from . import payoffs, targets
    from ._compare import compare
    from ._comparison import Comparison
    from ._convergence import Convergence
    from ._critical import critical_gamma
    from ._crosscheck import CrossCheck
    from ._duality import maxplus_dual
    from ._fundamental import FundamentalSolution, fundamental_solution
    from ._grid import grid_value_iteration
    from ._plots import convergence_plot, payoff_plot, policy_plot, value_plot
    from ._regulator import Regulator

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

# These load on first use, so that importing the plugin costs next to nothing.
_HOMES = {
    "Comparison": "_comparison",
    "Convergence": "_convergence",
    "CrossCheck": "_crosscheck",
    "FundamentalSolution": "_fundamental",
    "Regulator": "_regulator",
    "compare": "_compare",
    "convergence_plot": "_plots",
    "critical_gamma": "_critical",
    "fundamental_solution": "_fundamental",
    "grid_value_iteration": "_grid",
    "maxplus_dual": "_duality",
    "payoff_plot": "_plots",
    "policy_plot": "_plots",
    "value_plot": "_plots",
}


def __getattr__(name: str) -> _typing.Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = _importlib.import_module(f".{_HOMES.get(name, name)}", __name__)
    return globals().setdefault(name, getattr(module, name) if name in _HOMES else module)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


_plugin.install()
