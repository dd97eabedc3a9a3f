"""Clocks and tables."""

import math
import time

import numpy as np


def best(job, budget=1.0, runs=2):
    """The least time of at least `runs` runs, or of as many as fit the budget."""
    time.sleep(0.2)  # lets the last job's BLAS threads go idle
    times = []
    while len(times) < runs or sum(times) < budget:
        began = time.perf_counter()
        job()
        times.append(time.perf_counter() - began)
    return min(times)


def closed_loop(plant, x, law, steps):
    """Run u = law(k, x) from the state x. Return the inputs, and the seconds that each call of the law took."""
    inputs = []
    seconds = []
    for k in range(steps):
        began = time.perf_counter()
        u = law(k, x)
        seconds.append(time.perf_counter() - began)
        inputs.append(u.copy())
        x = plant.A @ x + plant.B @ u
    return np.array(inputs), np.array(seconds)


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
