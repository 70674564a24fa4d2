"""Rates and first passage, against the Euler chain's own linear equations on a fine mesh."""

import math

import gymnasium
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

import rl_rare
from benchmarks.timing import prepared
from rl_rare.estimates.chain import Chain
from rl_rare.training import tuning

SMALL = {"quiet": True, "threads": 1}
WELL = {"variables": ["x"], "potential": "10*(x^2 - 1)^2", "start": [-1], "dt": 0.002}
RATE = WELL | {"reach": "x > 0.8", "basin": "x < -0.8"}


def learn(keys, paths=6000, stderr=0.02, **settings):
    system = rl_rare.define_system(**keys)
    return rl_rare.learn(system, **SMALL | settings, estimate={"paths": paths, "stderr": stderr})


class Mesh:
    """One step between the midpoints of [low, high], and the chances of leaving at either end."""

    def __init__(self, keys, low, high, points=700):
        system, self.dt = rl_rare.define_system(**keys), keys["dt"]
        self.x = low + (np.arange(points) + 0.5) * (high - low) / points
        means = self.x + system.model.force(self.x[:, None], 0.0)[:, 0] * self.dt
        width = math.sqrt(2 * self.dt)
        self.below, self.above = norm.cdf(low, means, width), norm.sf(high, means, width)
        steps = norm.pdf(self.x, means[:, None], width)
        self.steps = steps * ((1 - self.below - self.above) / steps.sum(1))[:, None]

    def total(self, gains):
        return np.linalg.solve(np.eye(len(self.x)) - self.steps, gains)

    def log_rate(self, start):
        return -math.log(np.interp(start, self.x, self.total(np.full(len(self.x), self.dt))))


def agrees(result, key, exact, stderr):
    assert result.warnings == []
    assert abs(getattr(result, key) - exact) < 3.5 * getattr(result, f"{key}_stderr") < 3.5 * stderr


@pytest.fixture(scope="module")
def rate():
    """With the shipped defaults."""
    return rl_rare.learn(rl_rare.define_system(**RATE), **SMALL)


def test_a_rate(rate):
    agrees(rate.result, "log_rate", Mesh(RATE, -2, 0.8).log_rate(-1), 0.02)
    assert rate.result.mfpt == pytest.approx(math.exp(-rate.result.log_rate))
    assert rate.result.cut_off == 0 and "estimate/log_rate" in rate.history[-1]


def test_the_committor_and_the_transition_paths(rate):
    mesh = Mesh(RATE, -0.8, 0.8)
    committor = mesh.total(mesh.above)
    assert np.abs(rate.committor(mesh.x[:, None]) - committor).max() < 0.05
    assert rate.committor([[-1], [1]]).tolist() == [0, 1]
    # A transition enters the mesh from the basin's edge, and then takes these steps on average.
    entry = norm.pdf(mesh.x, -0.8, math.sqrt(2 * mesh.dt)) * (mesh.x < -0.5)
    duration = (1 + entry @ mesh.total(committor) / (entry @ committor)) * mesh.dt
    assert rate.result.transition_time == pytest.approx(duration, rel=0.05)
    paths = rate.sample(1500)
    last = paths.x[np.arange(1500), paths.length - 1, 0]
    assert (last > 0.8).all() and (paths.x[:, 0] < -0.8).all() and np.nanmin(paths.x[:, 1:]) > -0.8
    assert (np.isnan(paths.x[..., 0]).sum(1) == len(paths.t) - paths.length).all()
    weights = np.exp(paths.log_weight)
    assert np.average(paths.duration, weights=weights) == pytest.approx(duration, rel=0.07)


def test_a_committor_that_is_not_learnt_is_warned_of():
    """A network has no first value from the map."""
    training = {"forces": 1, "value_rate": 1e-7}
    run = learn(RATE, paths=1000, updates=60, approximator="mlp", training=training)
    assert abs(run.committor([0.0]) - 0.5) > 0.2
    assert any("committor is unreliable" in warning for warning in run.result.warnings)


def test_transitions_begin_in_a_basin_that_holds_only_part_of_the_core(rate):
    run = learn(RATE | {"basin": "x < -1"}, paths=3000)
    assert (run.sample(200).x[:, 0] < -1).all()
    assert run.result.transition_time > 1.05 * rate.result.transition_time
    agrees(run.result, "log_rate", rate.result.log_rate, 0.03)


def test_undriven_paths_ignore_a_users_own_force():
    keys = WELL | {"potential": "2*(x^2 - 1)^2", "reach": "x > 0.8", "dt": 0.02}
    push = torch.nn.Linear(1, 1)
    torch.nn.init.constant_(push.bias, 2.0)
    result = learn(keys, paths=1000, force=push, updates=0).result
    assert "committor is unreliable" in result.warnings.pop()  # since nothing was trained
    agrees(result, "log_rate", Mesh(keys, -2.5, 0.8).log_rate(-1), 0.04)


@pytest.fixture
def impatient(monkeypatch):
    """These systems never settle, so exploring goes on to its caps."""
    monkeypatch.setattr(tuning, "LEAST_EXPLORING", 1e7)
    monkeypatch.setattr(tuning, "EXPLORING_CAPS", {True: 5e7})
    monkeypatch.setattr(tuning, "GRID_PILOT_STEPS", 2**12)


def test_a_variable_that_is_too_slow_to_settle_is_named(impatient):
    keys = {"variables": ["x", "y"], "start": [-1, 0], "friction": [1, 1e6], "dt": 0.005}
    keys |= {"potential": "(14 - 2*tanh(y))*(x^2 - 1)^2 + 2*(y - 3)^2", "reach": "x > 0.8"}
    warnings = prepared(rl_rare.define_system(**keys)).question.wells.landscape.warnings
    assert sum("variable y changes too slowly" in warning for warning in warnings) == 1


@pytest.mark.parametrize("agent", ["mcr", "mcvb"])
def test_the_other_agents_learn_a_rate_and_a_committor(agent):
    run = learn(WELL | {"reach": "x > 0.8"}, agent=agent, updates=250)
    agrees(run.result, "log_rate", Mesh(RATE, -2, 0.8).log_rate(-1), 0.04)
    assert run.committor([0.0]) == pytest.approx(0.5, abs=0.2) and run.result.rule == agent
    # The basin that was chosen is a condition that a file can hold.
    again = rl_rare.define_system(**WELL, reach="x > 0.8", basin=run.chosen["basin"])
    assert again.model.holds("basin", np.array([[-1.0], [-0.5]]), 0.0).tolist() == [True, False]


@pytest.mark.parametrize(
    ("potential", "start", "reach", "wells"),
    [
        ("6*cos(2*x) + 0.8*x^2 - 3*x", -1.5, 4.4, 2),  # the second well holds most of the wait
        ("1.5*cos(2*x) + 0.1*x^4", -1.3, 1.3, 0),  # hardly rare, so plain paths do
        ("x^2/2", 3.3, 4.2, 1),  # many paths arrive before they ever see the well's floor
    ],
    ids=["a deep well on the way", "a low barrier", "a start high up"],
)
def test_rates_that_one_cycle_would_get_wrong(potential, start, reach, wells):
    keys = WELL | {"potential": potential, "start": [start], "reach": f"x > {reach}", "dt": 0.01}
    result = learn(keys).result
    assert len(result.details.get("wells", [])) == wells
    agrees(result, "log_rate", Mesh(keys, -6.5, reach).log_rate(start), 0.03)


@pytest.mark.parametrize(
    "keys",
    [
        WELL | {"start": [-0.8], "avoid": "x < -0.9", "reach": "x > 0.8"},
        WELL | {"potential": "20*x^2 + 3*x", "start": [0], "avoid": "x < -0.9", "reach": "x > 0.8"},
    ],
    ids=["from beside avoid", "from a deep well between the two"],
)
def test_reach_before_avoid(keys):
    mesh, run = Mesh(keys, -0.9, 0.8), learn(keys)
    exact = math.log(np.interp(keys["start"][0], mesh.x, mesh.total(mesh.above)))
    agrees(run.result, "log_prob", exact, 0.03)
    assert math.log(np.exp(run.sample(1000).log_weight).mean()) == pytest.approx(exact, abs=0.15)


def test_touching_by_a_horizon_before_avoid():
    keys = WELL | {"start": [-0.8], "horizon": 0.2, "avoid": "x < -1.1", "reach": "x > 0.3"}
    mesh, run = Mesh(keys, -1.1, 0.3), learn(keys, updates=200, training={"forces": 1})
    chances = np.zeros(len(mesh.x))
    for _ in range(100):
        chances = mesh.above + mesh.steps @ chances
    exact = math.log(np.interp(-0.8, mesh.x, chances))
    agrees(run.result, "log_prob", exact, 0.03)
    paths = run.sample(2000)
    assert ((paths.x[np.arange(2000), paths.length - 1, 0] > 0.3) == paths.hit).all()
    assert math.log(np.mean(paths.hit * np.exp(paths.log_weight))) == pytest.approx(exact, abs=0.12)


@pytest.mark.parametrize("from_file", [False, True])
def test_rare_paths_begin_in_the_tail_of_the_starts(from_file, tmp_path):
    keys = {
        "variables": ["x"],
        "potential": "x^2/2",
        "dt": 0.05,
        "horizon": 0.25,
        "target": "x > 4",
    }
    decay, variance = 0.95**5, 0.1 * (1 - 0.95**10) / (1 - 0.95**2)
    if from_file:
        rows = np.random.default_rng(0).normal(size=500)
        np.savetxt(tmp_path / "starts.txt", rows)
        keys["start"] = {"file": str(tmp_path / "starts.txt")}
        exact = math.log(norm.sf(4, decay * rows, variance**0.5).mean())
    else:
        keys |= {"start": [0], "equilibrate": 3}
        exact = norm.logsf(4, scale=math.sqrt(0.1 * (1 - 0.95**130) / (1 - 0.95**2)))
    run = learn(keys, updates=200, training={"forces": 1})
    agrees(run.result, "log_prob", exact, 0.04)
    paths = run.sample(500)
    assert len(paths.t) == 6 and paths.x[paths.hit, 0, 0].mean() > 2


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"potential": "0", "reach": "x > 2"}, "no basin"),
        ({"variables": ["x", "y"], "drift": ["-x", "-y"], "noise": [1, 0], "start": [0, 0],
          "potential": None, "reach": "y > 1", "dt": 0.1}, "no pilot path touched it"),
        ({"reach": "x < 0"}, "inside reach"),
        ({"reach": "x > 0.5", "avoid": "x > 0.7"}, "overlaps"),
    ],
)  # fmt: skip
def test_a_passage_with_no_answer_is_refused(keys, message, impatient):
    with pytest.raises(rl_rare.InputError, match=message):
        learn(WELL | keys)


def test_episodes_end_on_arrival_and_start_again_one_by_one():
    system = rl_rare.define_system(**WELL, reach="x > 0.8")
    env = gymnasium.make_vec("rl_rare/Bridge-v0", 2, system=system)
    env.reset(seed=0, options={"state": [[0.7], [-1.0]]})
    observations, _, terminated, truncated, info = env.step([[500.0], [0.0]])
    assert terminated.tolist() == info["hit"].tolist() == [True, False] and not truncated.any()
    after, rewards, terminated, *_ = env.step([[500.0], [1.0]])
    assert after[0] == -1 and rewards[0] == 0 and not terminated.any()
    assert after[1] != observations[1] and rewards[1] != 0


@given(st.integers(1, 5), st.integers(0, 2**32))
def test_a_chain_of_wells_solves_its_linear_equations(wells, seed):
    rates = np.exp(np.random.default_rng(seed).uniform(-3, 0, (wells + 1, wells + 2)))
    rates[np.diag_indices(wells)] = 0
    with np.errstate(divide="ignore"):
        chain = Chain(np.log(rates), np.zeros(rates.shape))
    generator = np.diag(rates[:wells].sum(1)) - rates[:wells, :wells]
    times, committors = np.linalg.solve(generator, np.c_[np.ones(wells), rates[:wells, -2]]).T
    np.testing.assert_allclose(chain.mean_steps().astype(float), times, rtol=1e-9)
    np.testing.assert_allclose(chain.committors()[:wells].astype(float), committors, rtol=1e-9)


def test_a_chain_keeps_a_leg_that_rounding_would_lose():
    log_rates = np.full((3, 4), -np.inf)
    log_rates[0, 1], log_rates[1, 0], log_rates[1, 2] = -900, -1, -800
    steps = Chain(log_rates, np.zeros((3, 4))).mean_steps()[0]
    assert np.log(steps) == pytest.approx(900 + 799)
