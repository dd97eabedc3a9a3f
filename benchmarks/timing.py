"""Clocks and tables."""

import math
import time


def best(job, budget=1.0, runs=2):
    """The least time of at least `runs` runs, or of as many as fit the budget."""
    time.sleep(0.2)  # lets the last job's BLAS threads go idle
    times = []
    while len(times) < runs or sum(times) < budget:
        began = time.perf_counter()
        job()
        times.append(time.perf_counter() - began)
    return min(times)


def duration(seconds):
    """Return the time with three digits, in the unit that suits it."""
    rounded = float(f"{seconds:.3g}")
    power = min(2, max(0, -math.floor(math.log10(rounded) / 3)))
    return f"{rounded * 1000**power:g} {('s', 'ms', 'µs')[power]}"


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def header(*titles):
    print()
    row(*titles)
    row(*["---"] * len(titles))
