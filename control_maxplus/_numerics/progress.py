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
        self._total, self._unit, self._enabled = total, unit, enabled
        self._start = time.monotonic()
        self._done = 0.0
        self._bar: Any = None

    def advance(self, count: float = 0) -> None:
        self._done += count
        if self._bar is not None:
            self._bar.update(int(min(self._done, self._total)) - self._bar.n)
        elif self._enabled and time.monotonic() - self._start >= DELAY:
            self._bar = _open_bar(self._total, int(self._done), self._unit)
            self._enabled = False

    def share(self, parts: float) -> "Progress":
        """The progress of one of several passes over the same items."""
        return _Share(self, parts)

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *exception: object) -> None:
        if self._bar is not None:
            self._bar.close()


class _Share(Progress):
    def __init__(self, whole: Progress, parts: float) -> None:
        self._whole, self._parts = whole, parts

    def advance(self, count: float = 0) -> None:
        self._whole.advance(count / self._parts)


def _open_bar(total: float, done: int, unit: str) -> Any:
    """A bar in a terminal or a notebook; None where nobody would see it."""
    if sys.stderr is None or os.environ.get("TQDM_DISABLE", "").lower() not in ("", "0", "false"):
        return None
    notebook = "ipykernel" in sys.modules
    if notebook and find_spec("ipywidgets"):
        from tqdm.auto import tqdm
    elif notebook or getattr(sys.stderr, "isatty", bool)():
        from tqdm import tqdm
    else:
        return None
    return tqdm(total=total, initial=done, unit=unit, leave=False, disable=False, miniters=0)
