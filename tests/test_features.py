"""Features that are formulas: force and value are functions of them, on grids and in networks."""

import numpy as np
import pytest
from scipy.stats import norm
from test_rollouts import assert_rollouts_agree

import rl_rare
from rl_rare.agents.workers import Workers
from rl_rare.settings import Settings
from rl_rare.training.select import make_learner

# Five free variables, whose sum is Gaussian with variance 5 × 2 kT T.
FREE = {
    "variables": list("abcde"), "start": [0] * 5, "dt": 0.05, "horizon": 1,
    "features": {"total": "a + b + c + d + e"}, "target": "total > 14",
}  # fmt: skip
CURVED = {
    "variables": ["x", "y"], "potential": "x^2 + y^2", "start": [1, 0.5], "dt": 0.01,
    "horizon": 0.3, "features": {"r": "sqrt(x^2 + y^2)"}, "target": "r > 2",
}  # fmt: skip


@pytest.mark.parametrize(("approximator", "updates"), [("auto", 80), ("mlp", 200)])
def test_a_sum_of_five_is_learnt_as_one_variable(approximator, updates):
    run = rl_rare.learn(
        rl_rare.define_system(**FREE), approximator=approximator, updates=updates, quiet=True,
        threads=1, training={"forces": 1, "paths": 128}, estimate={"paths": 4000},
    )  # fmt: skip
    error = run.result.log_prob - norm.logsf(14 / 10**0.5)
    assert abs(error) < 3.5 * run.result.log_prob_stderr < 0.2
    assert run.chosen["approximator"] == ("spline" if approximator == "auto" else "mlp")
    same_total = [[5, 0, 0, 0, 0], [1, 1, 1, 1, 1]]
    assert np.ptp(run.value(same_total, 0.5)) < 1e-5
    assert np.ptp(run.force(same_total, 0.5)) < 1e-5 < run.force(same_total, 0.5).min()


@pytest.mark.parametrize("approximator", ["spline", "mlp"])
@pytest.mark.parametrize("more", [{}, {"mass": 0.5}, {"diffusion": [[1, 0.3], [0.3, "1 + x^2"]]}])
def test_both_rollouts_give_the_same_batch(more, approximator):
    system = rl_rare.define_system(**CURVED, **more)
    assert_rollouts_agree(make_learner(system, Settings(approximator=approximator), Workers()))
