"""The max-plus fundamental solution: the part of the answer that is the same for every payoff."""

import math
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from .._numerics.errors import ArgumentError
from .._numerics.linalg import Array
from .._paper.convergence import Convergence, convergence_test
from .._paper.kernels import Kernels
from .._problem import arguments
from .._problem.plant import System
from .._problem.statement import Statement, constant_statement
from .._riccati.flow import Flow
from .design import Design, Targets, TerminalCost
from .regulator import Regulator


class FundamentalSolution:
    """The kernel of dynamic programming over one horizon, from `fundamental_solution`.

    ``a @ b`` is the paper's product, in which horizons add. The fundamental solution of a
    `maxplus_dlqr` design has the kernels of the maximisation with ``Phi = -Q``, and its `regulator`
    takes terminal costs. With references, drift, a discount, varying data or limits there are no kernels,
    and only `regulator` works.

    Examples
    --------
    >>> import control_maxplus as cm
    >>> step = cm.fundamental_solution((0.5, 1), 1, gamma=2, horizon=1, space=1)
    >>> step.Q
    array([[1.  , 0.5 ],
           [0.5 , 0.25]])
    >>> (step @ step).horizon
    2
    """

    def __init__(self, kernels: Kernels, statement: Statement) -> None:
        self._kernels, self._flow, self._statement = kernels, kernels.flow, statement

    @property
    def horizon(self) -> float:
        """The number of steps, or `math.inf`."""
        return self._flow.horizon

    @property
    def space(self) -> int:
        """1 for convex payoffs, 2 for semiconvex ones, 3 for any."""
        return self._kernels.space

    @property
    def M(self) -> Array | None:
        """The basis of space 2, as given or as chosen. None in the other spaces."""
        return None if self._kernels.M is None else self._kernels.M.copy()

    @property
    def Q(self) -> Array:
        """The 2n x 2n Hessian of the value, in the state and the basis function's parameter."""
        return self._kernels.Q.copy()

    @property
    def Theta(self) -> Array:
        """The 2n x 2n Hessian of the dual kernel: the paper's Gamma applied to `Q`."""
        return self._kernels.Theta.copy()

    def __matmul__(self, other: "FundamentalSolution") -> "FundamentalSolution":
        if not isinstance(other, FundamentalSolution):
            return NotImplemented
        mine, theirs = self._kernels, other._kernels
        mine.require_plain()
        theirs.require_plain()
        if not self._flow.problem.same_as(other._flow.problem):
            raise ArgumentError("a @ b needs two fundamental solutions of the same sys, Phi and gamma")
        if self.space != other.space or not (mine.given is theirs.given or np.array_equal(mine.M, theirs.M)):  # type: ignore[arg-type]
            raise ArgumentError("a @ b needs two fundamental solutions of the same space and M")
        joined = Kernels(self._flow.followed_by(other._flow), self.space, mine.given)
        joined.require_finite()
        return FundamentalSolution(joined, self._statement)

    def convergence(self) -> Convergence:
        """The paper's sufficient test, on this `Theta`, that doubling it converges.

        Returns
        -------
        Convergence
            With `holds`, `sigma`, `lam` and `rho`.

        Examples
        --------
        >>> import control_maxplus as cm
        >>> test = cm.fundamental_solution((0.1, 1), 1, 3, horizon=1, space=3).convergence()
        >>> round(test.sigma, 6), round(test.lam, 6)
        (0.81, 8.09)
        """
        return convergence_test(self._kernels.Theta)

    def regulator(
        self,
        payoff: TerminalCost = None,
        *,
        target: Targets = None,
        method: Literal["direct", "dual"] = "direct",
        effort: float = 1.0,
        progress: bool = True,
    ) -> Regulator:
        """Apply this fundamental solution to a payoff, with no propagation repeated.

        Parameters
        ----------
        payoff, target, method, effort, progress
            As for `maxplus_regulator`.

        Returns
        -------
        Regulator

        Examples
        --------
        >>> import control_maxplus as cm
        >>> solution = cm.fundamental_solution((0.5, 1), 0, gamma=1, horizon=1)
        >>> [solution.regulator(cm.payoffs.Affine(slope)).value(0) for slope in (1, 2)]
        [0.5, 2.0]
        """
        if not isinstance(method, str) or method not in ("direct", "dual"):
            raise ArgumentError(f"method must be 'direct' or 'dual', not {method!r}")
        dual = self._kernels if method == "dual" and (self.horizon or self.space != 3) else None
        return Regulator(
            self,
            Design(
                self._statement, self._flow, payoff, target, arguments.effort(effort), bool(progress), dual
            ),
        )

    def __repr__(self) -> str:
        return f"<FundamentalSolution: {self._flow.problem.n} states, horizon {self.horizon}, space {self.space}>"


def deferred(
    statement: Statement, horizon: float, space: int = 2, M: ArrayLike | None = None
) -> FundamentalSolution:
    """A fundamental solution of which nothing has been computed yet."""
    horizon = arguments.whole_number(horizon, "horizon", infinite=True)
    flow = Flow(statement.problem(horizon), horizon)
    return FundamentalSolution(Kernels(flow, *arguments.basis(space, M, flow.problem.n)), statement)


def fundamental_solution(
    sys: System,
    Phi: ArrayLike,
    gamma: float,
    horizon: float = math.inf,
    space: int = 2,
    M: ArrayLike | None = None,
) -> FundamentalSolution:
    """Propagate the max-plus fundamental solution, in at most ``2 log2(horizon)`` products.

    Parameters
    ----------
    sys, Phi, gamma, horizon, space, M
        As for `maxplus_regulator`.

    Returns
    -------
    FundamentalSolution

    Raises
    ------
    UnboundedError
        If the value is infinite for the basis functions of the space.

    Examples
    --------
    >>> import control_maxplus as cm
    >>> cm.fundamental_solution((0.5, 1), 1, gamma=3, space=1).Q.round(4)
    array([[1.4223, 0.    ],
           [0.    , 0.158 ]])
    """
    solution = deferred(constant_statement(sys, Phi, gamma, "fundamental_solution"), horizon, space, M)
    solution._kernels.require_finite()
    return solution


def kernels_of(solution: FundamentalSolution | Regulator) -> Kernels:
    """The way in for plots."""
    if not isinstance(solution, FundamentalSolution | Regulator):
        raise ArgumentError(
            f"solution must be a FundamentalSolution or a Regulator, not {type(solution).__name__}"
        )
    return (solution.fundamental if isinstance(solution, Regulator) else solution)._kernels
