"""The SCGF's estimator, on Gaussian rewards whose answer is known."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

from rl_rare import define_system
from rl_rare.envs.task import Task
from rl_rare.estimates.scgf import Slope, estimate_scgf
from rl_rare.estimates.trace import Trace

TASK = Task.of(define_system(variables=["x"], start=[0], dt=1, observable={"A": "x"}, s=-1))


def correlated(seed, size, memory, blocks=600, paths=48):
    """Rewards size × x for an autoregressive x, and their SCGF."""
    noise = np.random.default_rng(seed).normal(size=(blocks + 1001, paths))
    x = lfilter([1], [1, -memory], noise, axis=0)[1000:]
    trace = Trace(x[:, None], 0 * x, 0 * x[1:], size * x[1:], np.ones(x.shape, bool))
    return trace, 0.5 * (size / (1 - memory)) ** 2


def test_the_gap_is_corrected_and_the_error_bar_allows_for_correlation():
    z, bound_z = [], []
    for seed in range(40):
        trace, exact = correlated(seed, 0.03, 0.7)
        result = estimate_scgf(TASK, trace, 1)
        z.append((result.scgf - exact) / result.scgf_stderr)
        bound_z.append((result.scgf_bound - exact) / result.scgf_stderr)
        assert not result.warnings
    assert 0.7 < np.sqrt(np.mean(np.square(z))) < 1.3 and abs(np.mean(z)) < 0.5
    assert np.mean(bound_z) < -5


@pytest.mark.parametrize(("size", "memory"), [(1.0, 0.7), (0.002, 0.995)], ids=["uneven", "slow"])
def test_a_correction_that_has_not_converged_gives_a_warning(size, memory):
    trace, exact = correlated(0, size, memory)
    result = estimate_scgf(TASK, trace, 1)
    assert result.scgf < 0.9 * exact
    assert any("gap" in warning for warning in result.warnings)


def test_a_correction_that_rests_on_rare_large_weights_gives_a_warning():
    """Exponential jumps of mean 0.8, half of whose gap comes from sizes too rare to be drawn."""
    chance, size, low = 2e-3, 0.8, 0
    for seed in range(10):
        trace, exact = correlated(seed, 0.05, 0.0)
        random, shape = np.random.default_rng([seed, 1]), trace.observables.shape
        trace.observables[:] += (random.random(shape) < chance) * random.exponential(size, shape)
        result = estimate_scgf(TASK, trace, 1)
        if result.scgf < exact + np.log1p(chance * size / (1 - size)) - 3 * result.scgf_stderr:
            low += 1
            assert any("rare large weights" in warning for warning in result.warnings)
    assert low >= 2


def test_paths_stuck_in_wells_with_different_gains_give_a_warning_and_a_wide_error_bar():
    trace, _ = correlated(0, 0.001, 0.5)
    trace.observables[:, ::2] += 0.002
    result = estimate_scgf(TASK, trace, 1)
    assert any("did not mix" in warning for warning in result.warnings)
    assert abs(result.scgf - 0.002) < 2 * result.scgf_stderr


@given(st.floats(-1e3, 1e3), st.integers(1, 8), st.integers(0, 9))
def test_a_slope_follows_a_constant_and_leaves_out_one_path_at_a_time(shift, blocks, path):
    errors = np.random.default_rng(1).normal(size=(40, 10))
    slope = Slope.of(errors + shift, blocks, 0.5)
    assert slope.value - 2 * shift == pytest.approx(Slope.of(errors, blocks, 0.5).value, abs=1e-9)
    without = Slope.of(np.delete(errors, path, axis=1) + shift, blocks, 0.5)
    assert slope.without_each[path] == pytest.approx(without.value, abs=1e-9)
