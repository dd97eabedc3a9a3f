"""Pictures. Each function takes ``ax=`` and returns a `control.ControlPlot`."""

from .convergence import convergence_plot
from .responses import response_plot
from .slices import payoff_plot, policy_plot, value_plot

__all__ = ["convergence_plot", "payoff_plot", "policy_plot", "response_plot", "value_plot"]
