"""Time beside the peers. Every ratio is from one run, with all of our checks on."""

import control as ct
import numpy as np
import peers
import quantecon
from problems import AXIS, GRID, THIRD, design_problem, kinked, worst_case_problem
from timing import best, duration, header, row

import control_maxplus as cm

COLUMNS = ("job", "compared with", "our time", "their time", "ratio", "our error", "their error")
# A floor is the least ratio that we aim for. These are those of K, S, E, by the number of states.
FLOORS = {4: 1, 50: 3, 200: 8, 500: 12}
BELOW_THEIR_FLOORS = []


def line(job, peer, ours, theirs, floor, error, their_error):
    ratio = theirs / ours
    shown = f"{ratio:,.0f}" if ratio > 20 else f"{ratio:.2g}"
    row(job, peer, duration(ours), duration(theirs), shown, error, their_error)
    if floor is not None and ratio < floor:
        BELOW_THEIR_FLOORS.append(f"{job}, beside {peer}: {shown}, where the floor is {floor:,}")


def gap(ours, truth):
    return f"{np.abs(ours - truth).max() / np.abs(truth).max():.0e}"


def residual(S, A, B, Q, R):
    C = B.T @ S @ A
    return gap(Q + A.T @ S @ A - C.T @ np.linalg.solve(R + B.T @ S @ B, C), S)


def design(n):
    args = design_problem(n, np.random.default_rng(n))
    ours, error = best(lambda: tuple(cm.maxplus_dlqr(*args)), 2), residual(cm.maxplus_dlqr(*args).S, *args)
    theirs, method = min((best(lambda m=m: ct.dlqr(*args, method=m)), m) for m in ("slycot", "scipy"))
    their_error = residual(ct.dlqr(*args, method=method)[1], *args)
    line(f"K, S, E, n = {n}", f"dlqr ({method})", ours, theirs, FLOORS[n], error, their_error)
    if n >= 50:
        job = lambda: quantecon.solve_discrete_riccati(*args)
        line(f"K, S, E, n = {n}", "QuantEcon (S alone)", ours, best(job), 1.5, error, residual(job(), *args))


def horizon(steps, floor):
    sys, Phi, gamma = worst_case_problem(10, 2, np.random.default_rng(0))
    ours = lambda: cm.maxplus_regulator(sys, Phi, gamma, Phi, horizon=steps).S
    theirs = lambda: peers.recursion(sys.A, sys.B, Phi, gamma, Phi, steps)
    truth = theirs()
    line(
        f"S, horizon {steps:,}, n = 10",
        "Riccati recursion",
        best(ours),
        best(theirs),
        floor,
        gap(ours(), truth),
        "reference",
    )


def exhaustive(problem, steps, states):
    """The value by a fine grid over the two directions in which the inputs move the end point, zoomed in."""
    Q = cm.fundamental_solution(*problem, steps, space=1).Q
    H, F, L, values = Q[:2, :2], Q[2:, :2], np.linalg.cholesky(Q[2:, 2:]), []
    square = np.reshape(np.meshgrid(*[np.linspace(-1, 1, 401)] * 2), (2, -1))
    for x in states.T:
        v = np.zeros((2, 1))
        for width in (10, 0.2, 2e-3, 2e-5):
            trial = v + width * square
            heights = kinked((F @ x)[:, None] + L @ trial) - (trial**2).sum(axis=0) / 2
            v = trial[:, [heights.argmax()]]
        values.append(x @ H @ x / 2 + heights.max())
    return np.array(values)


def third_example():
    x, sample = np.array([1.0, -1]), np.arange(0, GRID.shape[1], 1500)
    solve = lambda: cm.maxplus_regulator(*THIRD, kinked, horizon=64)
    peer, truth = peers.control_optimal(*THIRD, kinked, 64), exhaustive(THIRD, 64, x[:, None])
    ours, theirs = best(lambda: solve().trajectory(x)), best(lambda: peer(x))
    line(
        "one trajectory, horizon 64",
        "control.optimal",
        ours,
        theirs,
        100,
        gap(solve().value(x), truth),
        gap(peer(x), truth),
    )

    grid = lambda: cm.grid_value_iteration(*THIRD, kinked, 64, [AXIS, AXIS], [np.linspace(-1, 1, 21)]).ravel()
    truth, values = exhaustive(THIRD, 64, GRID[:, sample]), lambda: solve().value(GRID)
    line(
        "241 × 241 states, horizon 64",
        "the grid",
        best(values),
        best(grid),
        30,
        gap(values()[sample], truth),
        gap(grid()[sample], truth),
    )


def many_states():
    rng = np.random.default_rng(0)
    problem, sample = worst_case_problem(2, 1, rng), rng.choice(GRID.shape[1], 100)
    solve = lambda: cm.maxplus_regulator(*problem, kinked, horizon=6)
    states, ours = GRID[:, sample], best(lambda: solve().value(GRID)) / GRID.shape[1]
    truth, one = exhaustive(problem, 6, states), solve()
    right = lambda values: f"{np.mean(np.array(values) >= truth - 1e-6 * (1 + np.abs(truth))):.0%} right"
    ipopt = peers.ipopt(*problem, 6)
    for name, peer, floor in [
        ("control.optimal", peers.control_optimal(*problem, kinked, 6), 1000),
        ("CasADi, IPOPT", ipopt, 30),
    ]:
        job = lambda peer=peer: [peer(x) for x in states.T]
        theirs = best(job) / len(sample)
        line(
            "58,081 states, horizon 6, per state",
            name,
            ours,
            theirs,
            floor,
            right(one.value(GRID)[sample]),
            right(job()),
        )
    singly = lambda: [one.value(x) for x in states.T]
    line(
        "the same, one state a call",
        name,
        best(singly) / len(sample),
        theirs,
        None,
        right(singly()),
        right(job()),
    )


def report():
    header(*COLUMNS)
    for n in FLOORS:
        design(n)
    horizon(10_000, 100)
    horizon(5, None)
    third_example()
    many_states()
