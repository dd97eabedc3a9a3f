"""Each stage of the search is shown, on several problems, to find what is missed without it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import control_maxplus as cm
from control_maxplus._optimize import maximize
from control_maxplus._optimize.search import multistart, sampling
from control_maxplus._optimize.search.budget import Budget
from control_maxplus._optimize.search.multistart import Multistart
from control_maxplus._optimize.search.objective import Objective
from control_maxplus._optimize.search.points import Points, join
from control_maxplus._optimize.search.polish import polish
from control_maxplus._optimize.search.warm_starts import WarmStarts

from ..support import awkward
from ..support.reference import Case

NO_POINTS = np.zeros(0, int)


def posed(seed, n, kind, count=1):
    rng = np.random.default_rng(seed)
    return Case.draw(rng, n, n, 4, reach=1.5), kind(rng, n), 2 * rng.normal(size=(n, count))


def needle(width, slope):
    def kind(rng, n):
        site = rng.normal(size=n)
        site *= 8 / np.linalg.norm(site)
        return lambda y: 400 * np.exp(-((y.T - site) ** 2).sum(axis=-1) / width) + slope * np.cos(y[0])

    return kind


def rastrigin(rng, n):
    centre = rng.normal(size=n)
    return lambda y: (5 * np.cos(2 * np.pi * (y.T - centre)) - (y.T - centre) ** 2).sum(axis=-1)


def values(problems):
    """The searched values, with a row for each problem and a column for each of its states."""
    return np.array([case.search(payoff).value(x) for case, payoff, x in problems])


def proven(problems):
    return np.array([case.solve(payoff).bounds(x)[0] for case, payoff, x in problems])


def test_wide_sampling_finds_an_island(monkeypatch):
    problems = [posed(seed, 3, awkward.island) for seed in range(6)]
    full = values(problems)
    assert np.isfinite(full).all()

    monkeypatch.setattr(Multistart, "_sample_widely", lambda *_: [])
    with pytest.warns(cm.AccuracyWarning, match="found no finite point"):
        missed = np.flatnonzero(values(problems) == -np.inf)
    assert len(missed) >= 2
    for index in missed[:2]:
        case, payoff, x = problems[index]
        assert full[index, 0] >= case.exhaustive(payoff, x[:, 0]) - 1e-6


def test_climbing_the_function_alone_finds_a_far_needle(monkeypatch):
    problems = [posed(seed, 2, needle(0.002, 0)) for seed in range(6)]
    truth = proven(problems)
    assert_allclose(values(problems), truth, rtol=1e-6)

    def stay(objective, owner, v, step):
        return v, objective.values(v[:, :, None], owner)[:, 0]

    monkeypatch.setattr(sampling, "_climb_function", stay)
    assert (values(problems) < truth - 1).sum() >= 4


def test_states_share_an_end_point_that_one_has_found(monkeypatch):
    problems = [posed(seed, 2, needle(0.02, 1), 8) for seed in range(6)]
    truth = proven(problems)
    assert_allclose(values(problems), truth, rtol=1e-6)

    monkeypatch.setattr(Multistart, "_share_end_points", lambda self, best, states: best[NO_POINTS])
    assert (values(problems) < truth - 1).any(axis=1).sum() >= 4


@pytest.mark.parametrize("seed", range(5))
def test_recombination_reaches_a_peak_of_a_lattice_that_climbing_does_not(seed):
    n = 6
    rng = np.random.default_rng(seed)
    lattice = np.linalg.qr(rng.normal(size=(n, n)))[0]
    centres = np.zeros((n, 1))
    objective = Objective(
        lambda y: 5 * np.cos(2 * np.pi * lattice.T @ y).sum(axis=0), "f", np.eye(n), centres, centres
    )
    scale = np.ones(1)

    def climb(starts):
        return polish(objective, starts, scale, np.full(1, -np.inf), 4)

    # The highest peak is at zero. These are at a, b and a + b, for two steps a and b of the lattice.
    v = lattice[:, :2] @ np.array([[1.0, 0, 1], [0, 1, 1]])
    owner = np.zeros(3, int)
    peaks = climb(Points.rough(owner, v, objective.values(v[:, :, None], owner)[:, 0], np.full(3, 0.02)))
    assert peaks.value.max() < 5 * n - 0.4
    recombined = climb(multistart.recombine(objective, peaks, scale, Budget(), seed))
    assert recombined.value.max() == pytest.approx(5 * n, rel=1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_neighbours_repair_a_state_that_missed_its_peak(seed):
    rng = np.random.default_rng(seed)
    centres = rng.uniform(-0.2, 0.2, (1, 12))
    # A step of 2 at y = 1 is worth its effort from every state. One state knows only the peak at v = 0.
    objective = Objective(lambda y: 2.0 * (y[0] >= 1), "f", np.eye(1), centres, centres)
    truth = 2 - (1 - centres[0]) ** 2 / 2
    owner = np.arange(12)
    v = 1 - centres + 1e-9
    v[0, seed] = 0
    peaks = Points.rough(owner, v, objective.values(v[:, :, None], owner)[:, 0], np.full(12, 0.01))
    search = Multistart(objective)
    search.top[:] = peaks.value
    assert search.top[seed] < truth[seed] - 1

    warm = WarmStarts(search, Budget())
    warm.peaks = [peaks]
    with np.errstate(all="ignore"):
        warm._share_with_neighbours()
    assert_allclose(join(*warm.peaks).top(12), truth, atol=1e-6)


def test_inputs_that_end_on_the_brink_of_a_jump_survive_round_off(monkeypatch):
    def survives(seed):
        case, payoff, x = posed(seed, 2, awkward.staircase)
        reg = case.search(payoff)
        inputs = reg.trajectory(x[:, 0]).inputs
        nudges = 1e-11 * np.random.default_rng(0).normal(size=(8, *inputs.shape))
        replayed = [case.replay(x[:, 0], inputs + nudge, payoff)[0] for nudge in nudges]
        return np.allclose(replayed, reg.value(x[:, 0]), rtol=0, atol=1e-6)

    assert all(survives(seed) for seed in range(6))
    monkeypatch.setattr(maximize, "step_back", lambda *_: None)
    assert sum(not survives(seed) for seed in range(6)) >= 2
