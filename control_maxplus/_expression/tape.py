"""The record of what a function does to symbols, over all of its branches.

An entry is ("var", i), ("const", number), or the name of an operation followed by the indices of its operands.
These are the operations as the function made them. `normalize.py` turns them into the nodes of `graph.py`.
"""

import dis
import math
from types import FrameType
from typing import Any

Node = tuple[Any, ...]

# Operations over all branches: about a second of tracing.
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
        """Return the index of this operation, appending it if it is new."""
        self._budget -= 1
        if self._budget < 0:
            raise self.refuse(f"over {MAX_OPERATIONS:,} operations: describe it with cm.payoffs")
        index = self._index.setdefault(node, len(self.nodes))
        if index == len(self.nodes):
            self.nodes.append(node)
        return index

    def decide(self, condition: int) -> bool:
        """Return the truth of a condition on the current path. Asked again, a condition gets the same answer."""
        if condition not in self.decided:
            position = len(self.decided)
            if position >= _MAX_DECISIONS:
                raise self.too_many_branches()
            self.decided[condition] = self.script[position] if position < len(self.script) else True
        return self.decided[condition]

    def too_many_branches(self) -> Untraceable:
        return self.refuse("too many branches: use np.minimum, np.maximum or np.where for min, max and if")

    def refuse(self, reason: str) -> Untraceable:
        """Return the error to raise. The first reason is kept, so that catching the error cannot hide it."""
        self.refusal = self.refusal or Untraceable(reason)
        return self.refusal


def math_calls(frame: FrameType, offset: int) -> list[str]:
    """Return the functions of the math module that the frame's code names, up to the instruction at `offset`.

    They are compiled, so they leave no frame of their own. The bytecode shows both `math.sin` and a bare `sin`.
    """
    names = []
    scope = frame.f_globals | frame.f_locals
    previous = None
    for instruction in dis.get_instructions(frame.f_code):
        if instruction.offset > offset:
            break
        opname = instruction.opname
        loaded = None
        if opname in ("LOAD_ATTR", "LOAD_METHOD"):
            if previous is math:
                loaded = getattr(math, instruction.argval, None)
        elif opname.startswith("LOAD_") and opname != "LOAD_CONST" and isinstance(instruction.argval, str):
            loaded = scope.get(instruction.argval)
        if type(loaded) is type(math.sin) and loaded.__module__ == "math":
            names.append(loaded.__name__)
        previous = loaded
    return names


def conversion_advice(frame: FrameType) -> str:
    """Why the code in this frame wanted a float."""
    found = math_calls(frame, frame.f_lasti)
    if not found:
        return "it turns the state into floats, by float(), dtype=float or compiled code: keep to NumPy's functions"
    name = found[-1]
    inverse = name.startswith("a") and name[1:4] in ("sin", "cos", "tan")
    return f"math.{name}: use np.{'arc' + name[1:] if inverse else _NUMPY_NAMES.get(name, name)}"
