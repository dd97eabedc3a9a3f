"""Awkward payoffs of one to three states. Each function draws one from a random generator."""

import numpy as np


def _distance(x, site):
    return np.sqrt(((x.T - site) ** 2).sum(axis=-1))


def _heading(rng, n):
    direction = rng.normal(size=n)
    return direction / np.linalg.norm(direction)


def egg_crate(rng, n):
    site, frequency = rng.normal(size=n), rng.uniform(3, 7, n)
    return lambda x: (4 * np.cos(frequency * (x.T - site)) - 0.3 * (x.T - site) ** 2).sum(axis=-1)


def tall_thicket(rng, n):
    """Peaks that are nearly level with each other, and far higher than the effort between them."""
    phases = rng.uniform(0, 6, n)
    return lambda x: (100 * np.cos(6 * x.T + phases) - x.T**2).sum(axis=-1)


def staircase(rng, n):
    rise = rng.uniform(0.5, 2, n) * rng.choice([-1, 1], n)
    return lambda x: np.floor(1.5 * x.T) @ rise


def checkerboard(rng, n):
    slope = rng.normal(size=n)
    return lambda x: 3 * (np.floor(x).sum(axis=0) % 2) + x.T @ slope


def distant_peak(rng, n):
    site = 5 * _heading(rng, n)
    return lambda x: 80 * np.exp(-((_distance(x, site) / 0.4) ** 2))


def peak_on_a_slope(rng, n):
    site = 4 * _heading(rng, n)
    return lambda x: 60 * np.exp(-((_distance(x, site) / 0.5) ** 2)) - 0.2 * (x**2).sum(axis=0)


def plateau(rng, n):
    site = 4 * _heading(rng, n)
    return lambda x: np.where(_distance(x, site) < 0.5, 40.0, 0.0)


def island(rng, n):
    site, slope = 4 * _heading(rng, n), rng.normal(size=n)
    return lambda x: np.where(_distance(x, site) < 0.3, x.T @ slope, -np.inf)


def shell(rng, n):
    site = rng.normal(size=n)
    return lambda x: np.where(np.abs(_distance(x, site) - 2) < 0.1, np.sin(3 * x[0]), -np.inf)


def corner(rng, n):
    lower = rng.uniform(0.5, 2, n)
    return lambda x: np.where((lower <= x.T).all(axis=-1), -x.sum(axis=0), -np.inf)


def obstacle(rng, n):
    site = 0.3 * rng.normal(size=n)
    return lambda x: np.where(_distance(x, site) < 1.5, -np.inf, -2 * (x**2).sum(axis=0))


def curved_ridge(rng, n):
    lean = rng.uniform(-1, 1)
    return lambda x: -20 * np.abs(x[-1] - np.sin(2 * x[0]) * (n > 1)) + 2 * lean * x[0]


def cusps(rng, n):
    sites, heights = 2 * rng.normal(size=(5, n)), rng.uniform(2, 6, 5)
    return lambda x: np.max(
        [p - 4 * _distance(x, s) ** 0.8 for s, p in zip(sites, heights, strict=True)], axis=0
    )


def waves(rng, n):
    numbers, phases = 2.5 * rng.normal(size=(8, n)), rng.uniform(0, 6, 8)
    return lambda x: np.cos(x.T @ numbers.T + phases).sum(axis=-1)


def dead_zone(rng, n):
    site = rng.normal(size=n)
    return lambda x: -30 * np.maximum(np.abs(x.T - site).max(axis=-1) - 0.5, 0)


KINDS = [
    egg_crate, tall_thicket, staircase, checkerboard, distant_peak, peak_on_a_slope, plateau,
    island, shell, corner, obstacle, curved_ridge, cusps, waves, dead_zone,
]  # fmt: skip
