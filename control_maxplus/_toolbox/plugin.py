"""The package's place in python-control: two added names, and the `control.synthesis` entry points."""

import warnings
from collections.abc import Callable
from importlib import metadata
from typing import Any

import control as ct

from .._design.synthesis import maxplus_dlqr, maxplus_regulator

GROUP = "control.synthesis"


def install() -> None:
    """Add the two design calls to the module and to `StateSpace`, unless a name is taken."""
    for host in (ct, ct.StateSpace):
        for function in (maxplus_dlqr, maxplus_regulator):
            if not hasattr(host, function.__name__):
                setattr(host, function.__name__, function)


def members() -> dict[str, Callable[..., Any] | Exception]:
    """Every method by name, or the error that loading it raised."""
    found: dict[str, Callable[..., Any] | Exception] = {"dlqr": ct.dlqr, "maxplus": maxplus_dlqr}
    for point in sorted(metadata.entry_points(group=GROUP), key=lambda point: (point.name, point.value)):
        try:
            member = point.load()
            if not callable(member):
                raise TypeError(f"{point.value} is not callable")
        except Exception as error:
            member = error
        taken = found.get(point.name, member) is not member
        found[f"{point.name} ({point.value})" if taken else point.name] = member
    return found


def synthesis_methods() -> dict[str, Callable[..., Any]]:
    """python-control's `dlqr` and every installed member of the entry-point group ``control.synthesis``.

    A member takes ``(sys, Q, R[, N])`` and gives ``K, S, E``. python-control does not read this group
    itself. A member that fails to load is left out, with a warning.

    Returns
    -------
    dict
        The functions, by name.

    Examples
    --------
    >>> import control_maxplus as cm
    >>> cm.synthesis_methods()["maxplus"] is cm.maxplus_dlqr
    True
    """
    methods = {}
    for name, member in members().items():
        if isinstance(member, Exception):
            warnings.warn(f"the synthesis method {name!r} failed to load: {member!r}", stacklevel=2)
        else:
            methods[name] = member
    return methods
