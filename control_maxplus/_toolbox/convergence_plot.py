"""The paper's convergence test, drawn."""

import math

import control as ct
import numpy as np

from .._design.fundamental import FundamentalSolution, kernels_of
from .._design.regulator import Regulator
from .._figures.canvas import Axes, control_plot, panels
from .._paper.convergence import convergence_test, sequences
from .._problem import arguments


def convergence_plot(
    solution: FundamentalSolution | Regulator, *, doublings: int = 5, ax: Axes = None
) -> ct.ControlPlot:
    """Draw the paper's convergence test: sigma and lambda as Theta doubles, with their bounds, and f(rho).

    Parameters
    ----------
    solution : FundamentalSolution or Regulator
        Doubling starts from its `Theta`; on the infinite horizon, from that of the shortest horizon.
    doublings : int, optional
        How many doublings to show.
    ax : matplotlib Axes or a pair of them, optional
        Given one, f(rho) is left out.

    Returns
    -------
    control.ControlPlot

    Examples
    --------
    >>> import control_maxplus as cm
    >>> cm.convergence_plot(cm.fundamental_solution((0.1, 1), 1, 3, space=3)).axes.shape
    (1, 2)
    """
    kernels = kernels_of(solution)
    if kernels.flow.horizon == math.inf:
        kernels = kernels.at(kernels.first_horizon)
    test = convergence_test(kernels.Theta)
    actual, bounds = sequences(kernels.Theta, arguments.whole_number(doublings, "doublings"))
    axes, lines = panels(ax, 1, 2), []
    for i, symbol in enumerate(("σ", "λ")):
        for values, style, label in ((actual, "o-", f"{symbol} of Θ"), (bounds, "x--", f"bound on {symbol}")):
            horizons = kernels.flow.horizon * 2.0 ** np.arange(len(values))
            lines += axes[0].plot(horizons, values[:, i], style, color=f"C{i}", label=label)
    axes[0].set_xscale("log", base=2)
    axes[0].set(
        xlabel="horizon", ylabel="σ, λ", title=f"The test {'holds' if test.holds else 'does not hold'}"
    )
    axes[0].legend()
    if axes[0] is axes[1]:
        return control_plot([lines], axes[:1], (1, 1))
    root = math.sqrt(test.sigma)
    rho = np.linspace(root, 1.1 * max(abs(test.lam), 3 * root), 400)[1:]
    curve = axes[1].plot(
        rho, f := test.lam - rho - 2 * test.sigma * rho / (rho**2 - test.sigma), label="f(ρ)"
    )
    axes[1].axhline(0, color="0.5", linewidth=0.8)
    if test.rho:
        axes[1].axvspan(*test.rho, alpha=0.15, label="{:.4g} ≤ ρ ≤ {:.4g}".format(*test.rho))
    axes[1].set(
        xlabel="ρ", ylabel="f(ρ)", ylim=(min(f.max(), 0) - rho[-1] / 2, max(f.max(), 0) + rho[-1] / 10)
    )
    axes[1].legend()
    return control_plot([lines, curve], axes, (1, 2))
