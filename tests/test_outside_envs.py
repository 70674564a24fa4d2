"""Outside Gymnasium envs: the checker, and the weights of what passes it."""

import math
import threading
from functools import partial

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from gymnasium.wrappers import TimeLimit
from outside import DT, SCALE, STEPS, VARIANCE, Endless, Particle, Particles, move
from scipy.stats import norm

import rl_rare
from rl_rare.agents.approximators.base import Approximator
from rl_rare.agents.rollouts.stepped import SteppedRollout
from rl_rare.agents.workers import Workers
from rl_rare.estimates.mixture import Mixture

LOG_PROB = norm.logsf(2.5 / VARIANCE**0.5)
BRIEF = {"updates": 40, "threads": 1, "quiet": True, "training": {"paths": 32, "forces": 1}}


@pytest.fixture
def quick_check(monkeypatch):
    """Fewer normals, where the noise's distribution is not what is tested."""
    monkeypatch.setattr("rl_rare.envs.gym.outside.checker._NORMALS", 200)


def pushing(rollout, force):
    """A constant force."""
    size = rollout.task.state_size + bool(rollout.task.steps)
    layer = torch.nn.Linear(size, 1, dtype=torch.float64)
    layer.weight.data[:], layer.bias.data[:] = 0, force
    return Approximator(rollout.task, layer, layer)


def several(mode, make=Particle):
    return lambda: SyncVectorEnv([make] * 3, autoreset_mode=mode)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fault": "no info"}, '"noise" .* and "noise_scale"'),
        ({"fault": "unseeded"}, "same seed"),
        ({"fault": "no time"}, "must be the time"),
        ({"fault": "truncates"}, "not terminated"),
        ({"fault": "early"}, "differ in length"),
        ({"fault": "varying"}, "same positive numbers"),
        *[({"fault": f}, "noise that the step used") for f in ("other noise", "late", "sign")],
        *[({"fault": f}, "noise that the step used") for f in ("scale", "clips")],
        ({"fault": "other noise", "spread": 1}, "noise that the step used"),
        ({"fault": "far scale", "bound": 1}, "noise that the step used"),
        ({"fault": "no weight"}, "log-weight"),
        ({"fault": "no weight", "bound": 1}, "log-weight"),
        ({"fault": "no last weight", "tilt": 2}, "log-weight"),
    ],
)
def test_a_breach_is_named_before_training(quick_check, options, message):
    with pytest.raises(rl_rare.InputError, match=message):
        rl_rare.learn(partial(Particle, **options), **BRIEF)


@pytest.mark.parametrize(("fault", "message"), [("variance", "unit"), ("uniform", "normally")])
def test_noise_must_be_unit_normal(fault, message):
    with pytest.raises(rl_rare.InputError, match=message):
        rl_rare.check_env(partial(Particle, fault=fault))


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("nowhere:Particle-v0", "No module named"),
        ("outside:Particel-v0", "Did you mean"),
        ("CartPole-v1", "flat Box"),
        (lambda: 3, "must return a Gymnasium env"),
        (partial(lambda env: env, Particle()), "a new env each time"),
        (partial(Endless, restores=False), "must start from that observation"),
        (partial(Endless, inertia=0.5), "restore the whole state"),
    ],
)
def test_other_mistakes_are_named(quick_check, source, message):
    with pytest.raises(rl_rare.InputError, match=message):
        rl_rare.check_env(source)


@pytest.mark.parametrize(
    ("source", "found"),
    [
        (partial(Particle, spread=1, tilt=2, dtype=np.float32), "10 steps, and an observable"),
        (partial(Particle, bound=1), "dt = 0.1, 10 steps, and a target"),
        (several(AutoresetMode.SAME_STEP, partial(Particle, spread=1)), "a target"),
        (gymnasium.make("rl_rare/TwoChannel-v0", horizon=0.05), "a state of 2, a force of 2"),
        ("rl_rare/RingUnderdamped-v0", "a state of 2, a force of 1, dt = 0.001, no horizon"),
    ],
)
def test_sound_envs_pass(quick_check, source, found):
    assert found in rl_rare.check_env(source)


def test_a_breach_on_rare_paths_stops_the_run(quick_check):
    rollout = SteppedRollout.of(partial(Particle, fault="rarely early"))
    with pytest.raises(rl_rare.InputError, match="differ in length"):
        rollout(pushing(rollout, 10), 0, range(8))


@pytest.mark.parametrize("mode", list(AutoresetMode))
def test_every_autoreset_mode_gives_the_same_batch(quick_check, mode):
    pairs = [
        ("outside:Particle-v0", several(mode)),
        (Particles, lambda num_envs: Particles(num_envs, mode)),
    ]
    for pair in pairs:
        rollouts = map(SteppedRollout.of, pair)
        first, second = (each(pushing(each, 4), 5, range(2, 9)) for each in rollouts)
        np.testing.assert_array_equal(first.states, second.states)
        np.testing.assert_array_equal(first.log_weights, second.log_weights)
        np.testing.assert_array_equal(second.observables.sum(0), second.states[-1, 0] > 2.5)


def test_heat_is_a_hotter_step(quick_check):
    rollout = SteppedRollout.of(Particles)
    batch = rollout(pushing(rollout, 3), 0, range(500), heat=4)
    np.testing.assert_allclose(batch.states[1:], move(batch.states[:-1], 3, 2 * batch.noises)[0])
    assert batch.noises.std() == pytest.approx(1, abs=0.04)


def test_weights_use_the_force_that_was_applied(quick_check):
    rollout = SteppedRollout.of(partial(Particle, bound=1, dtype=np.float32))
    forces = [pushing(rollout, force) for force in (0.1, 20, -5)]
    for chunk in Mixture(rollout, forces, Workers()).draw(0, 30, keep=True):
        x = np.hstack(chunk.paths)
        pushes = (x[1:] - x[:-1]) / DT + x[:-1]
        densities = [norm.logpdf(pushes, force, SCALE).sum(0) for force in (0, 0.1, 1, -1)]
        mixture = np.logaddexp.reduce(densities[1:]) - math.log(3)
        np.testing.assert_allclose(chunk.walkers.log_weights, densities[0] - mixture, atol=1e-4)


def test_a_vector_env_learns_its_probability():
    result = rl_rare.learn(Particles, **BRIEF, estimate={"paths": 4000}).result
    assert result.log_prob_stderr < 0.05
    assert result.log_prob == pytest.approx(LOG_PROB, abs=4 * result.log_prob_stderr)


def test_the_observable_is_read_from_the_reward(quick_check):
    env = partial(Particle, tilt=-1, spread=0.3)
    result = rl_rare.learn(env, **BRIEF, estimate={"paths": 1000}).result
    variance = VARIANCE + (0.3 * (1 - DT) ** STEPS) ** 2
    assert result.cgf_stderr < 0.05
    assert result.cgf == pytest.approx(variance / 2, abs=4 * result.cgf_stderr)


@pytest.mark.parametrize("mode", [None, AutoresetMode.SAME_STEP])
def test_long_time_paths_go_on_from_their_state_and_through_truncation(quick_check, mode):
    def limited():
        return TimeLimit(Endless(), 12)

    rollout, start = SteppedRollout.of(several(mode, limited) if mode else limited), np.eye(1, 5)
    batch = rollout(pushing(rollout, 1), 0, range(5), start=start, steps=40)
    np.testing.assert_array_equal(batch.states[0], start)
    np.testing.assert_allclose(batch.states[1:], move(batch.states[:-1], 1, batch.noises)[0])
    np.testing.assert_allclose(batch.observables, batch.states[:-1, 0] * DT, atol=1e-12)
    assert len(np.unique(batch.noises)) == batch.noises.size


class Fenced(Endless):
    """Truncated wherever it strays, so each path at another step."""

    def step(self, action):
        observation, reward, _, _, info = super().step(action)
        return observation, reward, False, abs(self.x) > 1.5, info


@pytest.mark.parametrize("mode", list(AutoresetMode))
def test_some_paths_may_be_truncated_before_others(mode):
    def staggered():
        makers = [partial(TimeLimit, Endless(), limit) for limit in (12, 7, 30)]
        return SyncVectorEnv(makers, autoreset_mode=mode)

    for source in (staggered, several(mode, Fenced)):
        rollout = SteppedRollout.of(source)
        batch = rollout(pushing(rollout, 1), 0, range(3), start=np.eye(1, 3), steps=40)
        np.testing.assert_allclose(batch.states[1:], move(batch.states[:-1], 1, batch.noises)[0])
        np.testing.assert_allclose(batch.observables, batch.states[:-1, 0] * DT, atol=1e-12)
        assert len(np.unique(batch.noises)) == batch.noises.size


def test_an_id_needs_no_version_and_its_step_limit_is_kept(quick_check, monkeypatch):
    for name, limit in (("Limited-v0", STEPS - 1), ("Limited-v3", STEPS)):
        spec = gymnasium.envs.registration.EnvSpec(name, Particle, max_episode_steps=limit)
        monkeypatch.setitem(gymnasium.registry, name, spec)
    assert "10 steps" in rl_rare.check_env("outside:Limited")
    with pytest.raises(rl_rare.InputError, match="max_episode_steps"):
        rl_rare.check_env("Limited-v0")


def test_only_an_env_that_says_so_is_stepped_from_other_threads(quick_check):
    def learn(**attributes):
        def step(self, action):
            threads.add(threading.current_thread())
            return Particle.step(self, action)

        threads, env = set(), type("Watched", (Particle,), attributes | {"step": step})
        keys = {"training": {"paths": 16, "forces": 2}, "estimate": {"paths": 200}}
        run = rl_rare.learn(env, updates=6, threads=2, quiet=True, **keys)
        return threads, (run.result.log_prob, run.sample(4).x.tolist())

    (one, alone), (several, together) = learn(), learn(thread_safe=True)
    assert one == {threading.current_thread()} and len(several) > 1
    assert alone == together


def test_a_resumed_run_ends_as_an_unbroken_one(quick_check, no_report, tmp_path):
    stages = [{"reward": "soft", "updates": 3}]
    keys = {"quiet": True, "threads": 1, "estimate": {"paths": 100}}
    keys["training"] = {"paths": 16, "forces": 1, "stages": stages}
    whole = rl_rare.learn(Particles, updates=6, **keys)
    rl_rare.learn(Particles, updates=3, out=tmp_path / "run", **keys)
    resumed = rl_rare.resume(tmp_path / "run", Particles, updates=6, quiet=True)
    assert resumed.force([1.0], 0.5) == whole.force([1.0], 0.5) != 0
