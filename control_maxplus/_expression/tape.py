"""The record of what a function does to symbols, over all of its branches."""

import dis
import math
from types import FrameType
from typing import Any

Node = tuple[Any, ...]

# Operations over all branches: about a second of reading.
MAX_OPERATIONS = 500_000
# Python's own min and max of k numbers take 2^(k - 1) paths.
MAX_PATHS = 1024
_MAX_DECISIONS = 200  # on one path; a loop on the state's value has no end
_NUMPY_NAMES = {"fabs": "abs", "pow": "power", "fsum": "sum", "dist": "linalg.norm", "fmod": "mod"}


class Untraceable(Exception):
    """The function did something that symbols cannot follow. The message says what, and what would help."""


class Tape:
    """Operations in order, each held once. An operand is the index of an earlier one."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self._index: dict[Node, int] = {}
        self._budget = MAX_OPERATIONS
        self.script: list[bool] = []  # the answers to give on this path; later questions get True
        self.decided: dict[int, bool] = {}
        self.refusal: Untraceable | None = None  # kept, in case the function catches it

    def record(self, *node: Any) -> int:
        self._budget -= 1
        if self._budget < 0:
            raise self.refuse(f"over {MAX_OPERATIONS:,} operations: describe it with cm.payoffs")
        index = self._index.setdefault(node, len(self.nodes))
        if index == len(self.nodes):
            self.nodes.append(node)
        return index

    def decide(self, condition: int) -> bool:
        if condition not in self.decided:
            position = len(self.decided)
            if position >= _MAX_DECISIONS:
                raise self.too_many_branches()
            self.decided[condition] = self.script[position] if position < len(self.script) else True
        return self.decided[condition]

    def too_many_branches(self) -> Untraceable:
        return self.refuse("too many branches: use np.minimum, np.maximum or np.where for min, max and if")

    def refuse(self, reason: str) -> Untraceable:
        self.refusal = self.refusal or Untraceable(reason)
        return self.refusal


def math_calls(frame: FrameType, offset: int) -> list[str]:
    """The functions of the math module that the code in this frame names, up to an instruction."""
    found, scope, module = [], frame.f_globals | frame.f_locals, None
    for instruction in dis.get_instructions(frame.f_code):
        if instruction.offset > offset:
            break
        if instruction.opname in ("LOAD_ATTR", "LOAD_METHOD"):
            loaded = getattr(math, instruction.argval, None) if module is math else None
        else:
            named = instruction.opname.startswith("LOAD_") and instruction.opname != "LOAD_CONST"
            loaded = scope.get(instruction.argval) if named and isinstance(instruction.argval, str) else None
        if type(loaded) is type(math.sin) and loaded.__module__ == "math":
            found.append(loaded.__name__)
        module = loaded
    return found


def conversion_advice(frame: FrameType) -> str:
    """Why the code in this frame wanted a float."""
    found = math_calls(frame, frame.f_lasti)
    if not found:
        return "it turns the state into floats, by float(), dtype=float or compiled code: keep to NumPy's functions"
    name = found[-1]
    inverse = name.startswith("a") and name[1:4] in ("sin", "cos", "tan")
    return f"math.{name}: use np.{'arc' + name[1:] if inverse else _NUMPY_NAMES.get(name, name)}"
