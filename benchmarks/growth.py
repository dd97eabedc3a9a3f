"""How time and memory grow with the horizon, the number of states and the batch."""

import os
import subprocess
import sys
import tracemalloc

import numpy as np
from problems import design_problem, kinked, worst_case_problem
from timing import best, closed_loop, duration, header, row

import control_maxplus as cm
from tests.support.plants import springs

LOOP_STEPS = 60
IMPORT = """
import control, time
start = time.perf_counter()
import control_maxplus
imported = time.perf_counter()
control_maxplus.maxplus_dlqr(1, 1, 1, 1)
print(imported - start, time.perf_counter() - imported)
"""


def measured(job):
    """Its time, and its peak memory as tracemalloc counts it, which leaves out Clarabel's own."""
    seconds = best(job, runs=1)
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return f"{duration(seconds)}, {peak / 1e6:.0f} MB"


def tenfold(rng, reg):
    cart = [[1, 0.1], [0, 1]], [0.005, 0.1]

    def varying(steps):
        A, B = np.eye(4) + rng.normal(size=(steps, 4, 4)) / 20, rng.normal(size=(steps, 4, 1)) / 10
        return lambda: cm.maxplus_dlqr(cm.Varying(A), cm.Varying(B), 1, 1, horizon=steps).S

    def limited(start):
        solve = lambda steps: cm.maxplus_dlqr(
            cart, 1, 1, horizon=steps, input_limits=(-1, 1), target=cm.targets.Point(1)
        )
        return lambda steps: lambda: solve(steps).value(start)

    def throughout(steps):
        return lambda: cm.maxplus_dlqr(
            cart, 1, 1, horizon=steps, reference=[2, 0], state_limits=(-1, 1)
        ).value([0, 0])

    def sweep(count):
        A, B = rng.normal(size=(count, 4, 4)) / 2, rng.normal(size=(count, 4, 1))
        return lambda: cm.dlqr_sweep(A, B, 1, 1)

    def proofs(count):
        x = rng.uniform(-3, 3, (2, count))
        return lambda: reg.bounds(x)

    header("job", "size", "time and memory", "larger size", "time and memory")
    for name, job, sizes in [
        ("varying steps, n = 4", varying, (10**4, 10**5)),
        ("horizon, limits that bind throughout", throughout, (10**4, 10**5)),
        ("horizon, limits that bind at both ends", limited([3, 0]), (300, 10**9)),
        ("designs in a sweep, n = 4", sweep, (10**3, 10**4)),
        ("states in a batch of proofs", proofs, (10**3, 10**4)),
    ]:
        row(name, *(cell for size in sizes for cell in (f"{size:,}", measured(job(size)))))


def masses(n, horizon):
    """Print the row of a chain of n / 2 masses with three limited forces, from a state where they saturate."""
    plant = springs(n, 0.5, pushed=(0, 2, 4))
    design = lambda: cm.maxplus_dlqr(plant, 1, 1, horizon=horizon, input_limits=(-0.5, 0.5))
    x = np.resize([1, -1, 1], n) * (np.arange(n) < n // 2)
    path = np.outer(np.eye(n)[0], np.sin(np.arange(LOOP_STEPS + horizon + 1) / 8))
    with_fixed_set_point = lambda reg: lambda k, x: reg.policy(x)
    with_preview = lambda reg: lambda k, x: reg.policy(x, reference=path[:, k : k + horizon + 1])
    # Each loop starts from a new design, so its steps include all the set-up.
    step_times = lambda law_of: closed_loop(plant, x, law_of(design()), LOOP_STEPS)[1]
    fixed = np.min([step_times(with_fixed_set_point) for _ in range(3)], axis=0)
    moving = np.min([step_times(with_preview) for _ in range(3)], axis=0)
    steps = np.median(fixed), np.median(moving), max(fixed.max(), moving.max())
    row(n, f"{horizon:,}", measured(lambda: design().value(x)), *map(duration, steps))


def under_limits():
    """The neighbouring sizes are those at which the method changes. With 26 states, the limits also bind for longer."""
    header(
        "states",
        "horizon",
        "from the call to the value",
        "median step, fixed set point",
        "median step, moving reference",
        "slowest step",
    )
    for horizon in (30, 42, 43, 52, 54, 85, 86, 300, 3000):
        masses(12, horizon)
    for n, horizon in [(24, 300), (26, 300), (120, 30), (120, 300)]:
        masses(n, horizon)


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

    tenfold(rng, reg)
    under_limits()

    # With bytecode cached, as pip leaves it.
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": ""}
    runs = [
        subprocess.check_output([sys.executable, "-c", IMPORT], env=environment).split() for _ in range(5)
    ]
    header("importing, after control", "the first design, which loads the solvers")
    row(*map(duration, np.array(runs, float).min(axis=0)))
