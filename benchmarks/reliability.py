"""How often the search finds the optimum of a function that it cannot read, as the dimension grows."""

import warnings

import numpy as np
from problems import worst_case_problem
from scipy.optimize import minimize_scalar
from timing import header, row

import control_maxplus as cm
from control_maxplus.payoffs import Affine, Maximum, Norm, Opaque, Quadratic

DIMENSIONS = (1, 2, 3, 4, 6, 8, 12, 20)


def twin(n, rng, payoff=None, target=None, hidden=None):
    """A structured problem for the truth, and the same with its structure hidden."""
    problem, x = worst_case_problem(n, max(1, n // 2), rng, reach=2), 2 * rng.normal(size=n)
    truth = cm.maxplus_regulator(*problem, payoff, horizon=8, target=target).value(x)
    return (*problem, Opaque(hidden or payoff)), 8, x, truth


def wells(n, rng):
    return twin(n, rng, Maximum(Quadratic(-4, 2 * rng.normal(size=n)) + rng.uniform(0, 8) for _ in range(10)))


def facets(n, rng):
    return twin(n, rng, Maximum(Affine(2 * rng.normal(size=n), rng.normal()) for _ in range(20)))


def ridges(n, rng):
    return twin(n, rng, -3 * Norm(1, rng.normal(size=n)))


def fence(n, rng):
    site = rng.normal(size=n) / n**0.5
    inside = lambda y: np.where(((y.T - site) ** 2).sum(axis=-1) <= 1, 0.0, -np.inf)
    return twin(n, rng, target=cm.targets.Ball(site, 1), hidden=inside)


def ripples(n, rng):
    """About five peaks along each of n hidden axes. The truth is n searches on a line."""
    axes, phases, x = np.linalg.qr(rng.normal(size=(n, n)))[0], rng.uniform(0, 6, n), 2 * rng.normal(size=n)
    wave = lambda z, phase: 2 * np.cos(4.5 * z + phase) + 1.5 * np.sin(1.9 * z - phase)
    truth, line = 0.0, np.linspace(-6, 6, 6001)
    for centre, phase in zip(axes @ x / 2, phases, strict=True):
        loss = lambda v, centre=centre, phase=phase: v**2 / 2 - wave(centre + v, phase)
        best = line[loss(line).argmin()]
        truth -= minimize_scalar(loss, bounds=(best - 0.01, best + 0.01), options={"xatol": 1e-10}).fun
    return (
        ((np.eye(n) / 2, np.eye(n)), 0, 1, Opaque(lambda y: wave((axes @ y).T, phases).sum(axis=-1))),
        1,
        x,
        truth,
    )


def tally(family, n, effort, trials):
    found = silent = 0
    for seed in range(trials):
        problem, horizon, x, truth = family(n, np.random.default_rng([seed, n]))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            value = cm.maxplus_regulator(*problem, horizon=horizon, effort=effort, progress=False).value(x)
        hit = abs(value - truth) <= 1e-6 * (1 + abs(truth))
        found, silent = found + hit, silent + (not hit and not caught)
    return f"{found} ({silent})" if found < trials else str(found)


def report(trials=20):
    print(f"\nOptima found to 1e-6 in {trials} problems. In brackets, the misses that gave no warning.")
    header("payoff", "effort", *(f"n = {n}" for n in DIMENSIONS))
    for family, effort in [(wells, 1), (facets, 1), (ridges, 1), (fence, 1), (ripples, 1), (ripples, 4)]:
        row(family.__name__, effort, *(tally(family, n, effort, trials) for n in DIMENSIONS))
