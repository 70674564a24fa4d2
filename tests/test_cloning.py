"""The bias of a population's size, on an autoregressive chain whose SCGF is known."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rl_rare.estimates.cloning import Block, Clones, clone, estimate_from_sizes

MEMORY = np.exp(-1 / 4)
SPREAD = (1 + MEMORY) / (1 - MEMORY)  # by which the variance of Σx grows in a block


def estimate(bias, size, seed, offsets=lambda x: 0.0):
    """With no force and no value, for the weight exp(bias × Σx)."""

    def move(x, key):
        noise = np.random.default_rng(key).normal(size=x.shape[1])
        x = np.array([MEMORY * x[0] + np.sqrt(1 - MEMORY**2) * noise, x[1]])
        return Block(x, bias * x[0] + offsets(x), x[0])

    def start(count):
        return np.array([np.zeros(count), np.arange(count) >= count / 2])

    return estimate_from_sizes(clone(move, start, seed, (size, 4), 160, 4), -bias, 1.0, 4)


def test_the_error_bar_holds_where_that_of_plain_cloning_does_not():
    results, exact = [estimate(0.4, 32, seed) for seed in range(8)], 0.4**2 * SPREAD / 2
    z = np.array([(r.scgf - exact) / r.scgf_stderr for r in results])
    assert np.sqrt(np.mean(z**2)) < 1.5 and all(r.scgf_systematic > 0 for r in results)
    plain = np.array([r.details["sizes"][0]["growth"] for r in results])
    assert exact - plain.mean() > 3 * plain.std()
    z = np.array([(r.mean_observable - 0.4 * SPREAD) / r.mean_observable_stderr for r in results])
    assert np.sqrt(np.mean(z**2)) < 1.5


def test_a_population_that_is_far_too_small_gives_a_warning():
    result = estimate(2.0, 16, 0)
    assert result.scgf < 0.75 * 2.0**2 * SPREAD / 2
    assert any("size of the population" in warning for warning in result.warnings)


def test_populations_in_different_phases_give_a_warning():
    assert not estimate(0.1, 32, 0).warnings
    result = estimate(0.1, 32, 0, offsets=lambda x: 0.1 * x[1])
    assert any("did not settle" in warning for warning in result.warnings)


@given(st.lists(st.floats(-30, 30), min_size=6, max_size=6), st.integers(0, 99))
def test_growth_is_the_mean_weight_and_no_population_dies_out(errors, key):
    states, errors = np.arange(6.0)[None], np.array(errors)
    populations = Clones(states, 3)
    growth, parents = populations.advance(Block(states, errors, errors), key)
    assert np.exp(growth) == pytest.approx(np.exp(errors).reshape(2, 3).mean(1))
    assert set(populations.members) == {0, 1} and (populations.members == parents // 3).all()
