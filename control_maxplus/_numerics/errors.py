"""The errors and warnings that the package raises."""

import os
import sys
import warnings

import control as ct


class UnboundedError(ValueError):
    """The optimum is infinite.

    Examples
    --------
    >>> import control_maxplus as cm
    >>> try:
    ...     cm.maxplus_regulator((0.5, 1), 1, gamma=1)
    ... except cm.UnboundedError as error:
    ...     print("critical gamma is 2" in str(error))
    True
    """


class ConvergenceError(ValueError):
    """There is no infinite-horizon limit, or no stabilising solution.

    Examples
    --------
    >>> import control_maxplus as cm
    >>> try:
    ...     cm.maxplus_dlqr(2, 0, 1, 1)
    ... except cm.ConvergenceError as error:
    ...     print("mode at 2" in str(error))
    True
    """


class InfeasibleError(ValueError):
    """Inputs were asked for, and the target is out of reach.

    Examples
    --------
    >>> import control_maxplus as cm
    >>> reg = cm.maxplus_dlqr(1, 0, 1, 1, horizon=3, target=cm.targets.Point(0))
    >>> try:
    ...     reg.policy(1)
    ... except cm.InfeasibleError:
    ...     print(reg.value(1))
    inf
    """


class AccuracyWarning(RuntimeWarning):
    """A result was returned that may not be the optimum; the message says why.

    Examples
    --------
    To stop at a doubtful result instead:

    >>> import warnings, control_maxplus as cm
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", cm.AccuracyWarning)
    ...     print(round(cm.maxplus_regulator((0.5, 1), 0, 1, abs, horizon=1).value(0), 6))
    0.5
    """


class ArgumentError(ct.ControlArgument, ValueError):
    """A `control.ControlArgument` that ``except ValueError`` catches too."""


class FiniteEscape(UnboundedError):
    """A stretch of time has an infinite value at its shift. Another shift may hold it finite."""

    def __str__(self) -> str:
        return "the optimum is infinite, or too nearly so for floating point; weigh the inputs more"


def warn(message: str) -> None:
    """Issue an `AccuracyWarning` that points at the user's own line."""
    package, frame, level = os.path.dirname(os.path.dirname(__file__)) + os.sep, sys._getframe(), 1
    while frame.f_back and (
        frame.f_code.co_filename.startswith(package) or frame.f_globals.get("__name__") == "functools"
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, AccuracyWarning, stacklevel=level)
