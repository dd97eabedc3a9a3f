"""How time and memory grow with the horizon, the number of states and the batch."""

import os
import subprocess
import sys
import tracemalloc

import numpy as np
from problems import design_problem, kinked, worst_case_problem
from timing import best, duration, header, row

import control_maxplus as cm

IMPORT = """
import control, time
start = time.perf_counter()
import control_maxplus
imported = time.perf_counter()
control_maxplus.maxplus_dlqr(1, 1, 1, 1)
print(imported - start, time.perf_counter() - imported)
"""


def report():
    # Ten integrators with no state weight never forget, so no doubling is skipped.
    horizons = [10, 10**3, 10**5, 10**7, 10**9]
    header("horizon", *(f"{k:,}" for k in horizons))
    job = lambda k: cm.maxplus_dlqr(np.eye(10), np.eye(10), 0, 1, horizon=k, terminal_cost=1).S
    row("S, n = 10", *(duration(best(lambda k=k: job(k), 0.3)) for k in horizons))

    sizes = [125, 250, 500, 1000]
    header("states", *sizes)
    problems = [design_problem(n, np.random.default_rng(n)) for n in sizes]
    row("K, S, E", *(duration(best(lambda args=args: tuple(cm.maxplus_dlqr(*args)))) for args in problems))

    counts, rng = [10**3, 10**4, 10**5, 10**6], np.random.default_rng(0)
    reg = cm.maxplus_regulator(*worst_case_problem(2, 1, rng), kinked, horizon=6, progress=False)
    times, peaks = [], []
    for count in counts:
        x = rng.uniform(-3, 3, (2, count))
        times.append(duration(best(lambda x=x: reg.value(x), runs=1)))
        tracemalloc.start()
        output = reg.value(x)
        peaks.append(f"{(tracemalloc.get_traced_memory()[1] - output.nbytes) / 1e6:.0f} MB")
        tracemalloc.stop()
    header("batch", *(f"{count:,}" for count in counts))
    row("time", *times)
    row("peak memory beyond input and output", *peaks)

    # With bytecode cached, as pip leaves it.
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": ""}
    runs = [
        subprocess.check_output([sys.executable, "-c", IMPORT], env=environment).split() for _ in range(5)
    ]
    header("importing, after control", "the first design, which loads the solvers")
    row(*map(duration, np.array(runs, float).min(axis=0)))
