"""Each stage of the search has a problem here that is missed without it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ..support import awkward
from ..support.reference import Case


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


@pytest.mark.parametrize("seed", [1, 2])
def test_wide_sampling_finds_an_island(seed):
    case, payoff, x = posed(seed, 3, awkward.island)
    assert case.search(payoff).value(x[:, 0]) >= case.exhaustive(payoff, x[:, 0]) - 1e-6


@pytest.mark.parametrize("seed", [0, 1])
def test_climbing_the_function_alone_finds_a_far_needle(seed):
    case, payoff, x = posed(seed, 2, needle(0.002, 0))
    assert_allclose(case.search(payoff).value(x), case.solve(payoff).bounds(x)[0], rtol=1e-6)


def test_states_share_an_end_point_that_one_has_found():
    case, payoff, x = posed(1, 2, needle(0.02, 1), 8)
    assert_allclose(case.search(payoff).value(x), case.solve(payoff).bounds(x)[0], rtol=1e-6)


@pytest.mark.filterwarnings("ignore:the search had not settled")
def test_recombination_improves_on_a_lattice_of_peaks():
    case, payoff, x = posed(0, 14, rastrigin)
    reg = case.search(payoff)
    attained = case.replay(x[:, 0], reg.trajectory(x[:, 0]).inputs, payoff)[0]
    assert attained > 60  # without recombination the best peak found is 59.51


def test_neighbours_share_their_peaks_on_a_staircase():
    case, payoff, x = posed(0, 2, awkward.staircase, 300)
    reg = case.search(payoff)
    some = slice(140, 150)  # few enough to be searched in full
    assert (reg.value(x)[some] >= reg.value(x[:, some]) - 1e-5).all()


@pytest.mark.parametrize("seed", range(6))
def test_inputs_that_end_on_the_brink_of_a_jump_survive_round_off(seed):
    case, payoff, x = posed(seed, 2, awkward.staircase)
    reg = case.search(payoff)
    inputs, value = reg.trajectory(x[:, 0]).inputs, reg.value(x[:, 0])
    for nudge in 1e-11 * np.random.default_rng(0).normal(size=(8, *inputs.shape)):
        assert case.replay(x[:, 0], inputs + nudge, payoff)[0] == pytest.approx(value, abs=1e-6)
