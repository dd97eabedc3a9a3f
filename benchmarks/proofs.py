"""Published test functions as terminal costs: how many are proven, found and missed, beside SciPy's optimisers."""

import time
import warnings

import numpy as np
from scipy import optimize
from timing import duration, header, row

from control_maxplus.payoffs import Opaque
from tests.support.published import PUBLISHED


def read(case):
    lower, upper = case.regulator().bounds(case.start)
    return upper, upper - lower <= 1e-6 * max(1, abs(upper))


def scipy(method):
    return lambda case: (
        method(case.total, list(zip(case.lower, case.upper, strict=True)), seed=0).fun,
        False,
    )


METHODS = {
    "`bounds`, with the function traced": read,
    "`value`, with the function `Opaque`": lambda case: (case.regulator(Opaque).value(case.start), False),
    "`differential_evolution`": scipy(optimize.differential_evolution),
    "`dual_annealing`": scipy(optimize.dual_annealing),
}


def report():
    print(f"\n{len(PUBLISHED)} published functions")
    header(
        "method",
        "proven",
        "found, not proven",
        "missed, with a warning",
        "missed in silence",
        "median time",
        "not proven",
    )
    truths = {name: case.truth() for name, case in PUBLISHED.items()}
    for title, method in METHODS.items():
        counts, times, unproven = [0, 0, 0, 0], [], []
        for name, case in PUBLISHED.items():
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                began = time.perf_counter()
                value, proven = method(case)
                times.append(time.perf_counter() - began)
            found = value <= truths[name] + 1e-6 * max(1, abs(truths[name]))
            counts[(0 if proven else 1) if found else 2 if caught else 3] += 1
            unproven += [name] * (not proven and method is read)
        row(title, *counts, duration(np.median(times)), "; ".join(unproven) or "-")
