"""Branching is unbiased for any force and any value, and is chosen where it pays."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

import rl_rare
from rl_rare.agents.approximators.base import Approximator
from rl_rare.agents.rollouts.branching import Populations
from rl_rare.agents.rollouts.stepped import SteppedRollout
from rl_rare.agents.workers import Workers
from rl_rare.estimates.mixture import Mixture
from rl_rare.estimates.tally import Tally

FREE = {"variables": ["x"], "start": [0], "dt": 0.05, "horizon": 1}


class Formula(torch.nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, observations):
        return self.function(observations[:, :1])


def tally(keys, forces, value, population, paths=20_000):
    rollout = SteppedRollout.of(rl_rare.define_system(**FREE, **keys))
    approximators = [Approximator(rollout.task, Formula(f), Formula(value)) for f in forces]
    return Tally(Mixture(rollout, approximators, Workers(), population), 0, paths).weights


@given(st.lists(st.floats(-8, 8), min_size=1, max_size=12), st.floats(-8, 8), st.integers(2, 20))
def test_each_walker_keeps_its_weight_on_average(log_worths, banked, size):
    combs, count = (np.arange(4000) + 0.5) / 4000, len(log_worths)
    populations = Populations(np.repeat(np.arange(len(combs)), count + 1), size)
    going = np.arange(len(populations.members)) % (count + 1) > 0
    populations.keep(going, np.full(len(going), banked))
    even = SimpleNamespace(random=lambda size: combs)
    parents = populations.branch(np.tile(log_worths, len(combs)), even)
    kept = np.bincount(parents % count, np.exp(populations.log_weights), count) / len(combs)
    # The even combs resolve a walker's chance of a copy to one part in their number.
    chances = size * np.exp(log_worths - np.logaddexp.reduce([*log_worths, banked]))
    assert (np.abs(kept - 1) <= 1e-9 + 2 / len(combs) / chances).all()


@pytest.mark.parametrize(
    ("forces", "value"),
    [
        ([lambda x: 0 * x], lambda x: 2 * x),
        ([lambda x: 2 * torch.cos(3 * x) - 0.5], lambda x: 2 * x + torch.sin(5 * x)),
        ([lambda x: 0 * x + 3, lambda x: 1 - x], lambda x: -0.3 * x),
    ],
    ids=["no force", "a bad force and a rippled value", "a mixture, and a value of the wrong sign"],
)
def test_the_estimate_is_unbiased(forces, value):
    weights = tally({"target": "x > 3.5"}, forces, value, population=50)
    assert weights.paths == 400
    assert abs(weights.log_mean - norm.logsf(3.5 / 2**0.5)) < 3.5 * weights.stderr < 0.35


def test_a_value_alone_reaches_what_plain_paths_never_do():
    keys, idle = {"target": "x > 7"}, [lambda x: 0 * x]
    assert tally(keys, idle, lambda x: 3.5 * x, population=1).nonzero == 0
    weights = tally(keys, idle, lambda x: 3.5 * x, population=200, paths=40_000)
    assert abs(weights.log_mean - norm.logsf(7 / 2**0.5)) < 3.5 * weights.stderr < 0.7


def test_an_observable_is_unbiased_too():
    weights = tally({"observable": {"A": "x"}, "s": 3}, [torch.sin], lambda x: -x, population=50)
    variance = 2 * 0.05**3 * (np.arange(20) ** 2).sum()
    assert abs(weights.log_mean - 9 * variance / 2) < 3.5 * weights.stderr < 0.2


def test_a_run_branches_where_that_is_cheaper_and_says_so(capsys):
    """No shift of the noise can keep a path off a wall, so the weights of survivors are uneven."""
    system = rl_rare.define_system(
        variables=["x"], start=[0], dt=0.01, horizon=3, avoid="abs(x) > 0.7"
    )
    keys = {"updates": 300, "threads": 1, "training": {"forces": 1, "paths": 64}}
    result = rl_rare.learn(system, **keys, estimate={"paths": 12_800}).result
    assert result.population > 1 and "branching in populations" in capsys.readouterr().out
    x, width = np.linspace(-0.7, 0.7, 400, endpoint=False, retstep=True)
    kernel = norm.pdf(x[:, None], x, 0.02**0.5) * width
    exact = np.log(
        norm.pdf(x + width / 2, 0, 0.02**0.5) * width @ np.linalg.matrix_power(kernel, 299).sum(1)
    )
    assert abs(result.log_prob - exact) < 3.5 * result.log_prob_stderr < 0.35


def test_populations_give_an_scgf_with_no_force_at_all():
    keys = {"variables": ["x"], "potential": "x^2/2", "start": [0], "dt": 0.1}
    system = rl_rare.define_system(**keys, observable={"A": "x"}, s=1)
    plain, branched = (
        rl_rare.learn(system, updates=0, quiet=True, threads=1, estimate=estimate).result
        for estimate in ({"steps": 3e5, "population": size} for size in (1, 64))
    )
    # O is Gaussian, and its variance grows by 2 in unit time at any step.
    assert abs(branched.scgf - 1) < 2 * branched.scgf_stderr < 0.15 < 1 - plain.scgf
