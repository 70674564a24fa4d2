"""The Gymnasium environments."""

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from scipy import stats

import rl_rare
from rl_rare.envs.gym.env import DiffusionEnv
from rl_rare.envs.gym.vector_env import DiffusionVectorEnv

NAMES = ["Bridge", "TwoChannel", "MuellerBrown", "RingOverdamped", "RingUnderdamped"]
IDS = [f"rl_rare/{name}-v0" for name in NAMES]


# Forces have units and positions no bounds, about which the checker gives advice.
@pytest.mark.filterwarnings("ignore:.*(symmetric and normalized|infinity)")
@pytest.mark.parametrize("env_id", IDS)
def test_passes_the_checker_and_renders(env_id):
    env = gymnasium.make(env_id, render_mode="rgb_array").unwrapped
    check_env(env, skip_render_check=env_id != IDS[0], skip_close_check=True)
    env.reset(seed=0)
    before = env.render()
    for _ in range(5):
        env.step(np.zeros(env.action_space.shape))
    after = env.render()
    assert after.shape == (400, 400, 3) and after.dtype == np.uint8
    assert (before != after).any()


@pytest.mark.parametrize("env_id", IDS)
def test_single_and_vector_envs_agree_on_the_same_noise(env_id):
    vector, single = gymnasium.make_vec(env_id, 3), gymnasium.make(env_id)
    assert isinstance(vector, DiffusionVectorEnv)
    vector.reset(options={"key": 5})
    single.reset(options={"key": 5, "first_path": 2})
    for actions in np.random.default_rng(0).normal(0, 5, (30, *vector.action_space.shape)):
        observations, rewards, *_ = vector.step(actions)
        observation, reward, *_ = single.step(actions[2])
        np.testing.assert_allclose(observation, observations[2], rtol=1e-12)
        assert reward == pytest.approx(rewards[2], rel=1e-12)


@pytest.mark.parametrize("mass", [None, 1.7])
def test_the_reward_is_the_log_ratio_of_step_densities_minus_s_times_the_observable(mass):
    kT, friction, dt, s, u, x = 0.7, 2.5, 0.01, 0.3, 4.0, 0.5
    inertia = {"mass": mass} if mass else {}
    system = rl_rare.define_system(
        variables=["x"], potential="x^4", kT=kT, friction=friction, dt=dt, horizon=1, start=[x],
        observable={"A": "x^2", "B": ["3*x"]}, s=s, **inertia,
    )  # fmt: skip
    env = DiffusionEnv(system)
    env.reset(seed=1)
    observation, reward, *_ = env.step([u])
    # The variable that takes the noise: x, or v, which starts at 0.
    moved, response = (observation[1], dt / mass) if mass else (observation[0] - x, dt / friction)
    width = response * np.sqrt(2 * friction * kT / dt)
    original, driven = stats.norm.logpdf(moved, response * (-4 * x**3 + np.array([0, u])), width)
    observable = x**2 * dt + 3 * x * (observation[0] - x)
    assert reward == pytest.approx(original - driven - s * observable)


def test_the_horizon_terminates_pays_for_a_hit_and_resets_on_the_next_step():
    env = gymnasium.make_vec("rl_rare/Bridge-v0", 2, horizon=3e-6, dt=1e-6)
    env.reset(seed=0, options={"state": [[1.0], [-3.0]]})
    for step in range(3):
        observations, rewards, terminated, truncated, info = env.step(np.zeros((2, 1)))
        assert terminated.tolist() == [step == 2] * 2 and not truncated.any()
    assert info["hit"].tolist() == [True, False] and rewards.tolist() == [100, 0]
    assert observations in env.observation_space
    observations, rewards, terminated, *_ = env.step(np.ones((2, 1)))
    assert not (observations.any() or rewards.any() or terminated.any())


def test_a_diverging_path_names_its_step():
    env = gymnasium.make("rl_rare/TwoChannel-v0", dt=0.1)
    env.reset(seed=0)
    with pytest.raises(rl_rare.RunError, match=r"step \d+ .*env\.dt"):
        for _ in range(15):
            env.step(np.zeros(2))
