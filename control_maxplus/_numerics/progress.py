"""A progress bar that appears only once a run has proved long."""

import time
from typing import Any

DELAY = 2.0  # seconds


class Progress:
    """A context manager. tqdm is neither imported nor shown before `DELAY` has passed."""

    def __init__(self, total: float = 0, unit: str = "state", enabled: bool = False) -> None:
        self._total, self._unit, self._enabled = total, unit, enabled
        self._start, self._done = time.monotonic(), 0.0
        self._bar: Any = None

    def advance(self, count: float = 0) -> None:
        self._done += count
        if self._bar is not None:
            self._bar.update(int(self._done) - self._bar.n)
        elif self._enabled and time.monotonic() - self._start >= DELAY:
            from tqdm.auto import tqdm

            # disable=None: nothing is drawn where stderr is a file or a pipe.
            self._bar = tqdm(
                total=self._total,
                initial=int(self._done),
                unit=self._unit,
                leave=False,
                disable=None,
                miniters=0,
            )

    def share(self, parts: int) -> "Progress":
        """The progress of one of several passes over the same items."""
        return _Share(self, parts)

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *exception: object) -> None:
        if self._bar is not None:
            self._bar.close()


class _Share(Progress):
    def __init__(self, whole: Progress, parts: int) -> None:
        self._whole, self._parts = whole, parts

    def advance(self, count: float = 0) -> None:
        self._whole.advance(count / self._parts)
