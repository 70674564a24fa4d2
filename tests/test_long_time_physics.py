"""The rings' physics, and the paper's Algorithm 2 against a plain version."""

import gymnasium
import numpy as np
import pytest

import rl_rare
from rl_rare.agents.approximators.axes import Axis, TimeAxis
from rl_rare.agents.approximators.basis import ProductBasis
from rl_rare.agents.approximators.grid import Grid
from rl_rare.agents.rollouts.compiled import CompiledRollout
from rl_rare.agents.rollouts.stepped import SteppedRollout
from rl_rare.agents.rules.online import OnlineActorCritic, Rates
from rl_rare.envs.numerics.noise import normals
from rl_rare.envs.task import Task

MASS, FRICTION, KT, DRIVE = 2.5, 4.0, 0.6, 3.0
MODES = Axis("fourier", 0, 2 * np.pi, 7, periodic=True)
BINS = Axis("bins", -0.5, 0.5, 5)  # narrow, so that most velocities lie beyond it


def on(system, *axes):
    return Grid(Task.of(system), ProductBasis(TimeAxis(), list(axes), 1))


@pytest.fixture(scope="module")
def drifting():
    """Late stretches of a driven particle on a short flat ring, which it goes round many times."""
    system = rl_rare.define_system(
        variables=["x"], force=[DRIVE], period={"x": 0.7}, start=[0], dt=0.01, s=1,
        observable={"B": [1]}, mass=MASS, friction=FRICTION, kT=KT,
    )  # fmt: skip
    batch = CompiledRollout(system)(on(system, MODES, BINS), 1, range(1000), steps=2400)
    return system, batch.states[400:], batch.observables[400:]


def test_equipartition(drifting):
    _, states, _ = drifting
    assert MASS * states[:, 1].var() == pytest.approx(KT, rel=0.03)


def test_drift_and_free_diffusion(drifting):
    distance, time, memory = drifting[2].sum(0), 20.0, MASS / FRICTION
    assert distance.mean() == pytest.approx(DRIVE / FRICTION * time, rel=0.015)
    assert distance.var() == pytest.approx(2 * KT / FRICTION * (time - memory), rel=0.12)


def test_the_current_is_right_across_the_seam(drifting):
    system, states, currents = drifting
    low, high = system.cells[0]
    assert low <= states[:, 0].min() and states[:, 0].max() <= high
    unwrapped = np.unwrap(states[:, 0, :20], period=0.7, axis=0)
    assert np.ptp(unwrapped, axis=0).min() > 5 * 0.7
    np.testing.assert_allclose(currents[:, :20], np.diff(unwrapped, axis=0), atol=1e-12)


@pytest.mark.parametrize("name", ["RingOverdamped", "RingUnderdamped"])
def test_a_long_time_env_is_truncated_and_never_terminated(name):
    env = gymnasium.make_vec(f"rl_rare/{name}-v0", 2, max_episode_steps=5)
    env.reset(seed=0)
    ends = np.array([env.step(np.zeros((2, 1)))[2:4] for _ in range(11)])
    assert not ends[:, 0].any()
    assert np.flatnonzero(ends[:, 1, 0]).tolist() == [4, 10]


def plain_algorithm(state, noises, s, rates, dt):
    """Algorithm 2 on the paper's ring. Each state's value is read once, on arrival."""
    inertial, x, v = len(state) == 2, state[0], state[-1]

    def features(x, v):
        modes = [1, *(f(k * x) for k in (1, 2, 3) for f in (np.cos, np.sin))]
        bins = np.eye(5)[np.searchsorted([-0.3, -0.1, 0.1, 0.3], v)] if inertial else [1]
        return np.outer(modes, bins).ravel()

    theta, psi, mean_reward, value = 0 * features(x, v), 0 * features(x, v), 0.0, 0.0
    for n, xi in enumerate(noises):
        here = features(x, v)
        u = theta @ here
        push = (2 * np.sin(x) + 1 + u) * dt + np.sqrt(2 * dt) * xi
        v += push - v * dt
        move = v * dt if inertial else push
        x += move
        reward = -s * move - u**2 * dt / 4 - u * xi * np.sqrt(dt / 2)
        before, value = value, psi @ features(x, v)
        delta = value + reward - mean_reward - before
        theta, psi = theta + rates.force * delta * xi * here, psi + rates.value * delta * here
        mean_reward += (rates.reward + n * rates.reward_slope) * delta
    return theta, psi, mean_reward


@pytest.mark.parametrize("rollout", [CompiledRollout, SteppedRollout.of])
@pytest.mark.parametrize("start", [[6.2], [6.2, 9.0]], ids=["overdamped", "beyond the grid"])
def test_algorithm_2_matches_a_plain_version_step_for_step(start, rollout):
    name = "ring_underdamped" if len(start) == 2 else "ring_overdamped"
    system, rates = rl_rare.builtin_system(name, dt=0.02), Rates(0.1, 0.03, 0.01, -1e-5)
    grid = on(system, *[MODES, BINS][: len(start)])
    agent = OnlineActorCritic(rollout(system), grid, 0.7, np.array(start), 0.0)
    noises = normals(5, range(300), range(1), 1).ravel()
    for first, stop in [(0, 1), (1, 2), (2, 300)]:
        agent.learn(5, range(first, stop), rates)
        theta, psi, mean_reward = plain_algorithm(start, noises[:stop], 0.7, rates, system.dt)
        np.testing.assert_allclose(grid.force.coefficients.detach().ravel(), theta, atol=1e-10)
        np.testing.assert_allclose(grid.value.coefficients.detach().ravel(), psi, atol=1e-10)
        assert agent.mean_reward == pytest.approx(mean_reward, abs=1e-12)
    assert np.count_nonzero(theta) > len(theta) / 3


def test_algorithm_2_averages_the_reward_with_no_bias_from_the_updates_of_its_value():
    system, steps, slow = rl_rare.builtin_system("ring_underdamped"), 100_000, 1e-14
    grid = on(system, MODES, BINS)
    agent = OnlineActorCritic(CompiledRollout(system), grid, 0.5, np.zeros(2), 0.0)
    log_weight, observable = agent.learn(5, range(steps), Rates(0.1, 0.1, slow))
    total = steps * (log_weight - 0.5 * observable)
    assert agent.mean_reward / slow == pytest.approx(total + agent.value, abs=1e-4)
    assert abs(total) > 1
