"""The solution of a regulator problem, as the user holds it."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from .._envelope import Terminal
from .._laws import Law
from .._numerics.errors import ArgumentError, UnboundedError
from .._numerics.linalg import Array, eigenvalues
from .._numerics.progress import Progress
from .._problem import arguments
from .._riccati.flow import Flow
from .controller import controller
from .cross_check import CrossCheck, cross_check
from .simulation import check_length, simulate

if TYPE_CHECKING:
    from .fundamental import FundamentalSolution


class Regulator:
    """The optimal value and feedback of one problem, from `maxplus_regulator` or `maxplus_dlqr`.

    It unpacks and indexes as ``K, S, E``, like the result of `control.dlqr`. It pickles if its payoff
    does, which is meant for passing it between processes and not for storage.

    Examples
    --------
    >>> import control_maxplus as cm
    >>> reg = cm.maxplus_dlqr(1, 1, 1, 1)
    >>> K, S, E = reg
    >>> K.round(4), round(reg.value(2), 4)
    (array([[0.618]]), 6.4721)
    """

    def __init__(
        self, fundamental: "FundamentalSolution", flow: Flow, terminal: Terminal, law: Law, progress: bool
    ) -> None:
        self._fundamental, self._flow, self._problem = fundamental, flow, flow.problem
        self._terminal, self._law, self._progress = terminal, law, progress

    @property
    def fundamental(self) -> "FundamentalSolution":
        """The payoff-independent part, which can be applied to other payoffs."""
        return self._fundamental

    @property
    def horizon(self) -> float:
        """The number of steps, or `math.inf`."""
        return self._flow.horizon

    @property
    def exact(self) -> bool:
        """True for a closed form or a convex solve; False for a search, whose value is attained but not proven."""
        return self._law.exact

    @property
    def offset(self) -> float:
        """On the infinite horizon, the constant in ``x'Sx / 2 + offset``, or for costs ``x'Sx + offset``."""
        return self._problem.convention.scale * self._law.offset() + 0.0

    @property
    def K(self) -> Array:
        """The gain of the first step, with ``input = -K @ x``."""
        return 0.0 - self._gain

    @property
    def S(self) -> Array:
        """The Riccati matrix of the first step."""
        return self._problem.convention.sign * self._law.hessian() + 0.0

    @property
    def E(self) -> Array:
        """The eigenvalues of ``A - B @ K``."""
        if self.horizon == math.inf:
            return self._flow.stationary.poles.copy()
        return eigenvalues(self._problem.A + self._problem.B @ self._gain)

    @cached_property
    def _gain(self) -> Array:
        return self._law.gain(self._step(0))

    def __iter__(self) -> Iterator[Array]:
        return iter((self.K, self.S, self.E))

    def __len__(self) -> int:
        return 3

    def __getitem__(self, index: int | slice) -> Any:
        names = "KSE"[index]
        return (
            tuple(getattr(self, name) for name in names) if isinstance(index, slice) else getattr(self, names)
        )

    def value(self, x: ArrayLike) -> Any:
        """The greatest total payoff from a state, or the least cost.

        Parameters
        ----------
        x : array_like
            One state ``(n,)``, a batch ``(n, ...)``, or the list that `numpy.meshgrid` returns.

        Returns
        -------
        float or ndarray
            One value for each state. Where the target is out of reach it is -inf, or for costs inf.

        Examples
        --------
        >>> import control_maxplus as cm
        >>> cm.maxplus_dlqr(1, 1, 1, 1, horizon=2).value([[1, 2]]).round(6)
        array([1.5, 6. ])
        """
        states, shape = arguments.states(x, self._problem.n)
        with Progress(states.shape[1], "state", self._progress) as bar, np.errstate(all="ignore"):
            values = self._law.value(states, bar)
        if not np.isfinite(values).all() and (not values.max() < np.inf or np.abs(states).max() > 1e100):
            raise UnboundedError("the value at x is beyond floating point; rescale the states")
        values *= self._problem.convention.scale
        values += 0.0
        return arguments.shaped(values, shape)

    def policy(self, x: ArrayLike, step: int = 0) -> Array:
        """The optimal input from a state at a given step.

        Parameters
        ----------
        x : array_like
            One state or a batch, as for `value`.
        step : int, optional
            From 0 to ``horizon - 1``.

        Returns
        -------
        ndarray
            Of shape ``(m,)``, or ``(m, ...)`` for a batch.

        Raises
        ------
        InfeasibleError
            If the target is out of reach from any of the states.

        Examples
        --------
        >>> import control_maxplus as cm
        >>> cm.maxplus_dlqr(1, 1, 1, 1, horizon=2).policy([4]).round(6)
        array([-2.])
        """
        (states, shape), step = arguments.states(x, self._problem.n), self._step(step)
        with Progress(states.shape[1], "state", self._progress) as bar:
            return self._law.inputs(states, step, bar).reshape(self._problem.m, *shape)

    def _step(self, step: Any) -> int:
        step = arguments.whole_number(step, "step")
        if step >= self.horizon:
            valid = (
                f"step must be from 0 to {self.horizon - 1}"
                if self.horizon
                else "use a horizon of at least 1"
            )
            raise ArgumentError(f"horizon {self.horizon} has no input at step {step}; {valid}")
        return int(step)

    def trajectory(self, x0: ArrayLike, steps: int | None = None) -> ct.TimeResponseData:
        """The optimal inputs from one state, with the states and outputs that they lead to.

        Parameters
        ----------
        x0 : array_like
            The initial state.
        steps : int, optional
            How many of the horizon's steps to return: by default all. The infinite horizon needs it.

        Returns
        -------
        control.TimeResponseData
            ``steps + 1`` samples at the plant's `dt`, with its labels. The last input is zero.

        Examples
        --------
        >>> import control_maxplus as cm
        >>> cm.maxplus_dlqr(1, 1, 1, 1, horizon=2).trajectory([4]).inputs.round(6)
        array([-2.,  0.,  0.])
        """
        start = arguments.state(x0, self._problem.n, "x0")
        if steps is None and self.horizon == math.inf:
            raise ArgumentError(
                "a trajectory on the infinite horizon needs steps, as in trajectory(x0, steps=50)"
            )
        count = arguments.whole_number(self.horizon if steps is None else steps, "steps")
        check_length(self._problem, count)
        if count > self.horizon:
            raise ArgumentError(
                f"steps must be at most the horizon, {self.horizon}; to run longer, use iosystem()"
            )
        with Progress(count, "step", self._progress) as bar:
            plan = self._law.plan(start, count, bar)
            return simulate(self._problem, start, plan, count, bar, "maxplus")

    def iosystem(self, receding: bool = False) -> ct.NonlinearIOSystem:
        """The feedback law as a system, with the state as its input.

        Each input is named after the plant's output that equals that state, or else after the state, and
        each output after the plant's input, so that `control.interconnect` closes the loop. Integral
        action becomes the controller's own state.

        Parameters
        ----------
        receding : bool, optional
            Always use the first step's law. Otherwise time ``t`` uses that of step ``t / dt``, and past
            the horizon that of the last step (or a zero input, if the target is then out of reach).

        Returns
        -------
        control.NonlinearIOSystem
            A `control.StateSpace` where the law is linear and does not vary.

        Examples
        --------
        >>> import control as ct, numpy as np, control_maxplus as cm
        >>> plant = ct.ss(1, 1, 1, 0, dt=1)
        >>> law = cm.maxplus_dlqr(plant, 0, 1, horizon=3, target=cm.targets.Point(0)).iosystem()
        >>> loop = ct.interconnect([plant, law], inplist=[], outlist=["y[0]"])
        >>> ct.input_output_response(loop, np.arange(4), 0, [3]).outputs.round(6) + 0
        array([[3., 2., 1., 0.]])
        """
        self._step(0)
        return controller(self._problem, self._law, self.horizon, bool(receding))

    def cross_check(self) -> CrossCheck:
        """Compare the infinite-horizon Riccati matrix with Slycot's, whatever this regulator's horizon.

        Returns
        -------
        CrossCheck
            With `ok`, `error`, `residual` and `reference`.

        Examples
        --------
        >>> import control_maxplus as cm
        >>> cm.maxplus_regulator((0.5, 1), 1, gamma=3).cross_check().ok
        True
        """
        P = self._law.hessian() if self.horizon == math.inf else self._flow.stationary.P
        return cross_check(self._problem, P)

    def __repr__(self) -> str:
        problem, terminal = self._problem, self._terminal
        lines = [
            f"<Regulator: {problem.n} states, {problem.m} inputs, horizon {self.horizon}>",
            f"{problem.convention.terminal}: {problem.convention.scale * terminal.payoff!r}"
            + (", with a target" if terminal.targeted else ""),
            f"solved {'exactly' if self.exact else 'by search'}",
        ]
        if self._law.linear and self.horizon:
            for name, matrix in zip("KSE", self, strict=True):
                text = np.array2string(matrix, precision=4, suppress_small=True, threshold=100, prefix="K = ")
                lines.append(f"{name} = {text}")
        return "\n".join(lines)
