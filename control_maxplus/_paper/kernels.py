"""The kernels of one problem in one space, or the reason why they do not exist."""

import math
from functools import cached_property

from .._numerics.errors import ArgumentError, FiniteEscape, Unresolved
from .._numerics.linalg import Array
from .._riccati.critical import unbounded
from .._riccati.flow import Flow
from . import spaces


class Kernels:
    def __init__(self, flow: Flow, space: int, M: Array | None) -> None:
        self.flow, self.space, self.given = flow, space, M

    @cached_property
    def M(self) -> Array | None:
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
        Q = self._view
        if Q is None:
            steps, horizon = self.first_horizon, self.flow.horizon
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
        """Q by the paper's first four steps: the initial Q, Gamma, doubling of Theta, and Gamma back."""
        horizon, first = self.flow.horizon, self.first_horizon
        if horizon < first:
            return self.Q
        count, rest = (math.inf, 0) if horizon == math.inf else divmod(int(horizon), first)
        Theta = self.at(first).Theta
        try:
            if rest:  # space 3 has no Theta for the few steps left over, so they join the first stretch
                head = self.at(first + rest).Theta
                Theta = head if count == 1 else spaces.star(head, spaces.star_power(Theta, count - 1))
            else:
                Theta = spaces.star_power(Theta, count)
        except FiniteEscape:
            Q = None
        else:
            Q = spaces.gamma_transform(Theta, self.space, self.M)
        if Q is None:
            self.require_finite()
            raise ArgumentError("the doubling of Theta broke down in round-off; use method='direct'")
        return Q
