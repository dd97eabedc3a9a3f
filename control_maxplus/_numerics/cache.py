"""A cache with a bound on its memory."""

from typing import Any

_MAX_NUMBERS = 2**24  # in all the entries of one cache: 128 MB
_MIN_ENTRIES = 4
_MAX_ENTRIES = 4096


class BoundedCache(dict[Any, Any]):
    """A dictionary that empties itself when it is full. `numbers_each` is the size of a typical entry."""

    def __init__(self, numbers_each: float = 1) -> None:
        self.capacity = max(_MIN_ENTRIES, min(_MAX_ENTRIES, int(_MAX_NUMBERS / numbers_each)))

    def __setitem__(self, key: Any, value: Any) -> None:
        # Unpickling fills the dictionary before it restores the capacity.
        if key not in self and len(self) >= getattr(self, "capacity", _MAX_ENTRIES):
            self.clear()
        super().__setitem__(key, value)
