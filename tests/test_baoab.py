"""BAOAB in a harmonic well at ω dt = 0.5, where it samples positions exactly and Euler does not."""

import numpy as np
import pytest
from scipy.stats import norm

import rl_rare

WELL = {
    "variables": ["x"],
    "potential": "2*x^2",
    "mass": 1,
    "friction": 2,
    "start": [0],
    "dt": 0.25,
}
BOLTZMANN = norm(scale=0.5)


def learn(keys, **settings):
    system = rl_rare.define_system(**WELL, **keys)
    return rl_rare.learn(system, quiet=True, threads=1, **settings).result


@pytest.mark.parametrize(
    ("integrator", "rollout", "is_exact"),
    [("baoab", "compiled", True), ("baoab", "stepped", True), ("euler", "compiled", False)],
)
def test_the_tail_of_the_positions_is_boltzmanns(integrator, rollout, is_exact):
    keys = {"integrator": integrator, "horizon": 8, "target": "x > 2"}
    training = {"forces": 1, "paths": 128}
    result = learn(keys, rollout=rollout, updates=150, training=training, estimate={"paths": 8000})
    error = abs(result.log_prob - BOLTZMANN.logsf(2))
    assert result.log_prob_stderr < 0.05
    assert error < 3.5 * result.log_prob_stderr if is_exact else error > 0.4


@pytest.mark.parametrize("rollout", ["compiled", "stepped"])
def test_the_long_time_limit_matches_the_linear_chain(rollout):
    """O = ∫x dt is Gaussian, and its variance grows as that of the noise's total over k."""
    keys = {"integrator": "baoab", "observable": {"A": "x"}, "s": 1}
    result = learn(keys, rollout=rollout, updates=12, estimate={"steps": 1e5})
    friction = 2 / WELL["dt"] * np.tanh(WELL["friction"] * WELL["dt"] / 2)  # that the step has
    assert result.scgf == pytest.approx(friction / 4**2, abs=3.5 * result.scgf_stderr + 1e-4)
