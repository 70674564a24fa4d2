"""A system as a single Gymnasium environment."""

from __future__ import annotations

from typing import Any

import gymnasium

from rl_rare.envs.arrays import Array
from rl_rare.envs.gym.vector_env import DiffusionVectorEnv
from rl_rare.envs.system import System


class DiffusionEnv(gymnasium.Env[Array, Array]):
    """One path of a system: a batch of one of `DiffusionVectorEnv`, which describes the spaces."""

    metadata = {"render_modes": ["rgb_array"], "render_fps": 30}

    def __init__(self, system: System | str, render_mode: str | None = None, **options: Any):
        self._batch = DiffusionVectorEnv(system, 1, render_mode, **options)
        self.system, self.render_mode = self._batch.system, render_mode
        self.observation_space = self._batch.single_observation_space
        self.action_space = self._batch.single_action_space

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        super().reset(seed=seed)
        self._batch.np_random = self.np_random
        return self._batch.reset(options=options)[0][0], {}

    def step(self, action: Array) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self._batch.step(action)
        info = {key: value[0] for key, value in info.items() if not key.startswith("_")}
        return observation[0], float(reward[0]), bool(terminated[0]), bool(truncated[0]), info

    def render(self) -> Any:
        frames = self._batch.render()
        return frames and frames[0]
