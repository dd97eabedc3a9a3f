"""The kernels of one problem in one space, or an error that says why they do not exist.

`spaces.py` has the formulas. Labels such as sec:comp-method are those of the paper's LaTeX source.
"""

import math
from functools import cached_property

from .._numerics.errors import ArgumentError, FiniteEscape, Unresolved
from .._numerics.linalg import Array
from .._riccati.critical import unbounded
from .._riccati.flow import Flow
from . import spaces


class Kernels:
    """Q and Theta over the horizon of a flow. Nothing is computed until it is asked for."""

    def __init__(self, flow: Flow, space: int, M: Array | None) -> None:
        self.flow = flow
        self.space = space
        self.given = M

    @cached_property
    def M(self) -> Array | None:
        """The basis of space 2: the one given, or else an admissible one. It is None in the other spaces."""
        if self.space != 2:
            return None
        self.require_plain()
        return spaces.admissible(self.flow.problem) if self.given is None else self.given

    def at(self, horizon: float) -> "Kernels":
        self.require_plain()
        return Kernels(Flow(self.flow.problem, horizon), self.space, self.M)

    @property
    def first_horizon(self) -> int:
        """The shortest horizon that has a Theta."""
        self.require_plain()
        return spaces.first_full_rank(self.flow.problem) if self.space == 3 else 1

    def require_plain(self) -> None:
        if not self.flow.problem.plain:
            raise ArgumentError(
                "the paper's kernels and its dual route exist only for constant data about the origin: leave out "
                "references, drift, discount, Varying and limits, or use regulator() with method='direct'"
            )

    def require_finite(self) -> None:
        """Raise `UnboundedError` if the kernel is infinite."""
        if self.flow.unshifted is None:
            _ = self._view

    @cached_property
    def _view(self) -> Array | None:
        flow = self.flow
        self.require_plain()
        try:
            return spaces.kernel(flow.whole, self.space, self.M)
        except FiniteEscape:
            raise unbounded(flow.problem, flow.horizon) from None
        except Unresolved as unresolved:
            raise unresolved.error from None

    @cached_property
    def Q(self) -> Array:
        """The Hessian of the value of a basis function (eq:quad-fund-primal), from the propagator."""
        Q = self._view
        if Q is None:
            steps = self.first_horizon
            horizon = self.flow.horizon
            cause = (
                f"horizon {horizon} is too short to reach every state" if horizon < steps else "G is singular"
            )
            raise ArgumentError(
                f"Q and Theta do not exist in space 3: {cause}. "
                f"Use a horizon of at least {steps}, or space=1 or space=2"
            )
        return Q

    @cached_property
    def Theta(self) -> Array:
        """The kernel that acts on duals (eq:quad-fund-dual), as Gamma(Q)."""
        Theta = spaces.gamma_transform(self.Q, self.space, self.M)
        if Theta is not None:
            return Theta
        if self.flow.horizon == 0:
            raise ArgumentError(
                "Theta does not exist at horizon 0, which is too short; use a horizon of at least 1"
            )
        if self.space == 1:
            raise ArgumentError(
                "Theta does not exist in space 1: Q11 is singular or not positive definite. It needs Phi > 0; "
                "otherwise use space=2 or space=3"
            )
        raise ArgumentError(
            "Theta does not exist in space 2: M is not admissible, since Q11 + M is not positive definite. "
            "Pass M=None to have an admissible M chosen"
        )

    def by_doubling(self) -> Array:
        """Return Q by the first four steps of sec:comp-method.

        They are the initial Q (sec:ini), Gamma, doubling of Theta, and Gamma again. The result equals `Q` but for
        round-off, of which this route has more.
        """
        if self.flow.horizon < self.first_horizon:
            return self.Q
        try:
            Q = spaces.gamma_transform(self._doubled_Theta(), self.space, self.M)
        except FiniteEscape:
            Q = None
        if Q is None:
            self.require_finite()
            raise ArgumentError("the doubling of Theta broke down in round-off; use method='direct'")
        return Q

    def _doubled_Theta(self) -> Array:
        """Return Theta as a product of copies of the shortest one that exists (thm:exponential).

        Space 3 has no Theta for the few steps that may be left over, so they join the first copy.
        """
        first = self.first_horizon
        shortest = self.at(first).Theta
        if self.flow.horizon == math.inf:
            return spaces.star_power(shortest, math.inf)
        count, rest = divmod(int(self.flow.horizon), first)
        if rest == 0:
            return spaces.star_power(shortest, count)
        head = self.at(first + rest).Theta
        if count == 1:
            return head
        return spaces.star(head, spaces.star_power(shortest, count - 1))
