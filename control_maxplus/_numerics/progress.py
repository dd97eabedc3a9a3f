"""A progress bar that appears only once a run has proved long."""

import os
import sys
import time
from importlib.util import find_spec
from typing import Any

DELAY = 2.0  # seconds


class Progress:
    """A context manager. tqdm is neither imported nor shown before `DELAY` has passed."""

    def __init__(self, total: float = 0, unit: str = "state", enabled: bool = False) -> None:
        self._total = total
        self._unit = unit
        self._enabled = enabled
        self._start = time.monotonic()
        self._done = 0.0
        self._bar: Any = None

    def advance(self, count: float = 0) -> None:
        """Record `count` more items, which may be a fraction, and open the bar if it is due."""
        self._done += count
        if self._bar is not None:
            position = int(min(self._done, self._total))
            self._bar.update(position - self._bar.n)
        elif self._enabled and time.monotonic() - self._start >= DELAY:
            self._bar = _open_bar(self._total, int(self._done), self._unit)
            self._enabled = False  # do not try again if there is nowhere to show it

    def share(self, parts: float) -> "Progress":
        """The progress of one of several passes over the same items."""
        return _Share(self, parts)

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *exception: object) -> None:
        if self._bar is not None:
            self._bar.close()


class _Share(Progress):
    """One of `parts` passes. Each item of it advances the whole by 1 / parts."""

    def __init__(self, whole: Progress, parts: float) -> None:
        self._whole = whole
        self._parts = parts

    def advance(self, count: float = 0) -> None:
        self._whole.advance(count / self._parts)


def _open_bar(total: float, done: int, unit: str) -> Any:
    """Return a bar in a terminal or a notebook, or None where it is disabled or nobody would see it."""
    disabled = os.environ.get("TQDM_DISABLE", "").lower() not in ("", "0", "false")
    if disabled or sys.stderr is None:
        return None
    in_notebook = "ipykernel" in sys.modules
    if in_notebook and find_spec("ipywidgets"):
        from tqdm.auto import tqdm
    elif in_notebook or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty()):
        from tqdm import tqdm
    else:
        return None
    return tqdm(total=total, initial=done, unit=unit, leave=False, disable=False, miniters=0)
