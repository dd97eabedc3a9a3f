"""How much work a search does."""

from dataclasses import dataclass

# Up to this many dimensions a cloud of samples is dense enough for its local maxima to mean something.
DENSE = 3


@dataclass(frozen=True)
class Budget:
    """Every count that the user's one knob, `effort`, moves."""

    effort: float = 1.0
    crowded: bool = False  # among many peaks of like value, whose order only polishing can tell

    @property
    def light(self) -> bool:
        """A first look only: for nested searches, and for states that also have their neighbours' peaks."""
        return self.effort < 0.1

    def samples(self, d: int) -> int:
        base = {1: 2048, 2: 8192, 3: 40960}.get(d, 4096)
        return int(min(max(256, base * self.effort), 2**22 // d))

    def starts(self, d: int) -> int:
        """How many points of a cloud are polished."""
        if self.light:
            return 4
        return int(min(max(6, (12 if d < 3 else 24) * self.effort**0.5), 256)) * (12 if self.crowded else 1)

    def climbers(self, d: int) -> int:
        """How many points take a few gradient steps before the starts are chosen."""
        return int(max(16, (256 if d <= 12 else 3072 / d) * self.effort))

    @property
    def rounds(self) -> int:
        """The most times that the search looks again around its best point."""
        return 0 if self.light else int(11 + self.effort**0.5)

    @property
    def attempts(self) -> int:
        """The most independent searches, in many dimensions, to see the same maximum twice."""
        return 1 if self.light else int(3 + self.effort**0.5)


LIGHT = Budget(0.02)
