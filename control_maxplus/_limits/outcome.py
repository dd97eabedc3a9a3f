"""How the solve of a `Program` ended."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from .._numerics.linalg import Array
from .check import Verdict
from .program import Candidate


class Status(IntEnum):
    SOLVED = 0
    INFEASIBLE = 1
    SEEMS_INFEASIBLE = 2  # no plan was found that meets the limits, and no certificate either
    UNBOUNDED = 3
    OVERFLOW = 4
    FAILED = 5


@dataclass(eq=False)
class Outcome:
    """For each initial state: the status, the plan, and the check's verdict on it.

    Where the status is INFEASIBLE, the costates and the multipliers of `candidate` are the certificate.
    """

    status: Array
    candidate: Candidate
    verdict: Verdict

    @classmethod
    def of(cls, status: Status, candidate: Candidate, verdict: Verdict) -> "Outcome":
        return cls(np.full(len(candidate.end), status), candidate, verdict)

    def __getitem__(self, which: Array) -> "Outcome":
        return Outcome(self.status[which], self.candidate[which], self.verdict[which])

    def __setitem__(self, which: Array, other: "Outcome") -> None:
        self.status[which] = other.status
        self.candidate[which] = other.candidate
        self.verdict[which] = other.verdict
