"""The two design calls."""

import math
from typing import TYPE_CHECKING, Any

from .._numerics.errors import ArgumentError
from .._problem.problem import Problem, cost_problem, payoff_problem

if TYPE_CHECKING:
    from .fundamental import FundamentalSolution
    from .regulator import Regulator


def maxplus_regulator(
    sys: Any,
    Phi: Any,
    gamma: float,
    payoff: Any = None,
    space: int = 2,
    M: Any = None,
    *,
    horizon: float = math.inf,
    target: Any = None,
    method: str = "direct",
    effort: float = 1.0,
    progress: bool = True,
) -> "Regulator":
    r"""Solve a worst-case regulator problem with any terminal payoff.

    For :math:`x_{k+1} = A x_k + B w_k`, finds the inputs that maximise

    .. math:: \sum_{k<K} \tfrac12 (x_k^T \Phi x_k - \gamma^2 |w_k|^2) + \mathrm{payoff}(x_K).

    Also available as ``sys.maxplus_regulator(Phi, ...)`` and `control.maxplus_regulator`.

    Parameters
    ----------
    sys : StateSpace or (A, B)
        Discrete-time plant.
    Phi : array_like
        Symmetric state weight. A scalar is that multiple of the identity.
    gamma : float
        Positive input weight.
    payoff : callable, payoff or array_like, optional
        A function of the state (vectorised or not; it may return -inf), one of `payoffs`, or a matrix
        for ``x' payoff x / 2``. None is zero.
    space : {1, 2, 3}, optional
        The basis of the kernels and of the dual. The direct method's results do not depend on it.
    M : array_like, optional
        Positive definite basis of space 2. None picks an admissible one.
    horizon : int or math.inf, optional
        The number of steps, K.
    target : target or list of targets, optional
        One of `targets`, in which the final state must lie. With a list, any one will do.
    method : {"direct", "dual"}, optional
        "dual" takes the paper's five steps, and warns where the payoff turns out not to lie in the space.
    effort : float, optional
        Multiplies the samples that a search takes, from 0.1 to 1000.
    progress : bool, optional
        Whether a long run may show a progress bar.

    Returns
    -------
    Regulator
        It unpacks as ``K, S, E``.

    Raises
    ------
    UnboundedError
        If the value is infinite. Where that takes a search to see, the first value or input raises it.
    ConvergenceError
        If there is no infinite-horizon limit.

    References
    ----------
    H. Zhang and P. M. Dower, "A max-plus based fundamental solution for a class of discrete time
    linear regulator problems".

    Examples
    --------
    >>> import numpy as np, control_maxplus as cm
    >>> sys = [[-0.12, 0], [0.1, 0.15]], [-0.2, 0.1]
    >>> payoff = lambda x: 3 * abs(x[1] + 1) * abs(np.sin(x[0] - 1))
    >>> round(cm.maxplus_regulator(sys, [[3, -1.4], [-1.4, 2.4]], 2, payoff).offset, 8)
    2.56592824
    """
    solution = _solution(payoff_problem(sys, Phi, gamma), horizon, space, M)
    return solution.regulator(payoff, target=target, method=method, effort=effort, progress=progress)


def maxplus_dlqr(
    *args: Any,
    N: Any = None,
    horizon: float = math.inf,
    terminal_cost: Any = None,
    target: Any = None,
    integral_action: Any = None,
    method: str | None = None,
    effort: float = 1.0,
    progress: bool = True,
) -> "Regulator":
    r"""maxplus_dlqr(sys, Q, R[, N]) or maxplus_dlqr(A, B, Q, R[, N])

    Discrete-time linear quadratic regulator, on any horizon and with any terminal cost.

    Finds the inputs that minimise

    .. math:: \sum_{k<K} (x_k^T Q x_k + u_k^T R u_k + 2 x_k^T N u_k) + \mathrm{terminal\_cost}(x_K).

    With the defaults, ``K, S, E = maxplus_dlqr(...)`` equals ``control.dlqr(...)``.

    Parameters
    ----------
    sys : StateSpace or (A, B)
        Discrete-time plant.
    Q, R : array_like
        Symmetric state and input weights. A scalar is that multiple of the identity.
    N : array_like, optional
        Cross weight, states by inputs.
    horizon : int or math.inf, optional
        The number of steps, K.
    terminal_cost : callable, payoff or array_like, optional
        ``f(x)`` (it may return inf), ``f(x, u)`` as in `control.optimal` (called with u = 0), one of
        `payoffs`, or a matrix for ``x' terminal_cost x``.
    target : target or list of targets, optional
        One of `targets`, in which the final state must lie. With a list, any one will do.
    integral_action : array_like, optional
        A matrix C. States that sum ``C @ x`` are appended to the plant's; Q and all else must include them.
    method : {None, "slycot", "scipy"}, optional
        Accepted so that calls written for `control.dlqr` run. It has no effect: the method is doubling.
    effort : float, optional
        Multiplies the samples that a search takes, from 0.1 to 1000.
    progress : bool, optional
        Whether a long run may show a progress bar.

    Returns
    -------
    Regulator
        It unpacks as ``K, S, E``, and its values are costs.

    Raises
    ------
    UnboundedError
        If the cost has no lower bound.
    ConvergenceError
        If there is no stabilising solution.

    Examples
    --------
    >>> import control_maxplus as cm
    >>> K, S, E = cm.maxplus_dlqr(1, 1, 1, 1)
    >>> S.round(6)
    array([[1.618034]])
    >>> two_bays = lambda x: 100 * min(abs(x[0] - 1), abs(x[0] + 2))
    >>> cm.maxplus_dlqr(1, 1, 0, 1, horizon=2, terminal_cost=two_bays).trajectory(0).states.round(6)
    array([[0. , 0.5, 1. ]])
    """
    if method not in (None, "slycot", "scipy"):
        raise ArgumentError(f"method must be None, 'slycot' or 'scipy', as for control.dlqr, not {method!r}")
    solution = _solution(cost_problem(args, N, integral_action), horizon)
    return solution.regulator(terminal_cost, target=target, effort=effort, progress=progress)


def _solution(problem: Problem, *settings: Any) -> "FundamentalSolution":
    from .fundamental import deferred  # the solvers load with the first design, not with the plugin

    return deferred(problem, *settings)
