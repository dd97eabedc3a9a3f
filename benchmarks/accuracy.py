"""How many answers on engineering plants are right, warned and wrong, beside answers to 120 digits."""

from collections import Counter

import numpy as np
from timing import header, row

from tests.support.plants import ENGINEERING
from tests.support.verdicts import verdicts

KINDS = ["right", "out of reach", "warned", "refused", "wrong"]


def report(seeds=3):
    counts = Counter(
        verdict.partition(":")[0]
        for seed in range(seeds)
        for plant in ENGINEERING.values()
        for _, verdict in verdicts(plant, np.random.default_rng(seed))
    )
    header("cases", *KINDS)
    row(*(f"{count:,}" for count in (counts.total(), *(counts[kind] for kind in KINDS))))
