"""The vectorisable elementary functions and the noise, against NumPy and SciPy."""

import math

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from rl_rare.envs.numerics import elementary
from rl_rare.envs.numerics.noise import noise_key, normals


@numba.njit
def all_four(x):
    return elementary.exp(x), elementary.log(x), elementary.sin(x), elementary.cos(x)


@given(st.floats(-700, 700))
def test_exp(x):
    assert all_four(x)[0] == pytest.approx(math.exp(x), rel=1e-15, abs=0)


@given(st.floats(1e-300, 1e300))
def test_log(x):
    assert all_four(x)[1] == pytest.approx(math.log(x), rel=1e-15, abs=0)


@given(st.floats(-1e5, 1e5))
def test_sin_and_cos(x):
    assert all_four(x)[2:] == pytest.approx((math.sin(x), math.cos(x)), rel=0, abs=1e-15)


@pytest.mark.parametrize("x", [math.nan, math.inf, -math.inf, 0.0, -1.0, 800.0, -800.0])
def test_a_blow_up_is_not_hidden(x):
    with np.errstate(all="ignore"):
        expected = [np.exp(x), np.log(x), np.sin(x), np.cos(x)]
    np.testing.assert_allclose(all_four(x), expected, rtol=1e-13)


def test_noise_is_normal_and_uncorrelated():
    noise = normals(noise_key(0), range(500), range(400), 3)
    assert stats.kstest(noise.ravel(), "norm").pvalue > 1e-3
    assert np.mean(np.abs(noise) > 3.5) == pytest.approx(2 * stats.norm.sf(3.5), rel=0.25)
    for axis in range(3):
        for values in (noise, noise**2 - 1):
            products = values * np.roll(values, 1, axis)
            assert abs(products.mean()) < 4 * products.std() / products.size**0.5
    other = normals(noise_key(1), range(500), range(400), 3)
    assert abs((noise * other).mean()) < 4 / noise.size**0.5


@given(st.integers(0, 39), st.integers(0, 8), st.integers(1, 3))
def test_any_part_of_a_batch_has_the_same_noise(path, step, components):
    whole = normals(7, range(40), range(9), components)
    part = normals(7, range(path, 40), range(step, 9), components)
    np.testing.assert_array_equal(part, whole[step:, :, path:])
