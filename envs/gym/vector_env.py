"""A system as a natively batched Gymnasium environment."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.spaces import Box
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from rl_rare.envs.arrays import Array
from rl_rare.envs.errors import DivergenceError
from rl_rare.envs.models import builtin_system
from rl_rare.envs.numerics.noise import normals
from rl_rare.envs.system import System
from rl_rare.envs.task import Task

# Libraries that need finite bounds clip to these. The env itself applies whatever it is given.
ACTION_BOUND = 10  # in units of the thermal force
LONG_TIME_EPISODE = 10_000
_NOISE_BLOCK = 16  # steps whose noise is drawn at once


class DiffusionVectorEnv(VectorEnv[Any, Any, Any]):
    """Many paths of one system, stepped together.

    ## Action
    The added force, one component for each position.

    ## Observation
    The positions, the velocities if there is inertia, and the time if there is a horizon.

    ## Reward
    The step's log-weight minus s times its change in O. A target with no s has s = 0.

    ## Episode end
    `terminated` at the horizon. A long-time system is only `truncated`, after `max_episode_steps`.

    ## Info
    `noise` (unit normals), `noise_scale` (the force of a unit normal) and `observable` (the change
    in O), and at the horizon `hit` if there is a target.

    ## Options of reset
    `state` (paths, state) replaces the start, and `heat` multiplies kT. `key` and `first_path`
    pick the noise, which otherwise follows from the seed.
    """

    metadata = {
        "render_modes": ["rgb_array"],
        "render_fps": 30,
        "autoreset_mode": AutoresetMode.NEXT_STEP,
    }

    def __init__(
        self,
        system: System | str,
        num_envs: int = 1,
        render_mode: str | None = None,
        max_episode_steps: int | None = LONG_TIME_EPISODE,
        **overrides: float,
    ) -> None:
        if isinstance(system, str):
            self.system = builtin_system(system, **overrides)
        else:
            self.system = replace(system, **overrides)  # type: ignore[arg-type]
        self.num_envs, self.render_mode = num_envs, render_mode
        self._limit = self.system.steps or max_episode_steps
        bounds = [cell or (-np.inf, np.inf) for cell in self.system.state_cells]
        if self.system.steps:
            bounds.append((0.0, self.system.steps * self.system.dt))
        low, high = np.array(bounds).T
        force = ACTION_BOUND * self.system.noise_scale
        self.single_observation_space = Box(low, high, dtype=np.float64)
        self.single_action_space = Box(-force, force, dtype=np.float64)
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)
        self._trail: list[Array] = []  # the latest state, or all of them for rendering

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        super().reset(seed=seed)
        options = options or {}
        self._key = options.get("key", int(self.np_random.integers(2**63)))
        first = options.get("first_path", 0)
        self._paths = range(first, first + self.num_envs)
        self._heated = replace(self.system, kT=self.system.kT * options.get("heat", 1))
        state = np.empty((self.num_envs, len(self.system.start)))
        state[:] = options.get("state", self.system.start)
        self._trail, self._index = [self.system.wrap(state)], 0
        return self._observation(), {}

    def step(self, actions: Any) -> tuple[Array, Array, Any, Any, dict[str, Any]]:
        if not self._trail:
            raise ResetNeeded("Call reset() before step().")
        system, no = self._heated, np.zeros(self.num_envs, bool)
        if self._index == self._limit:
            return self.reset()[0], np.zeros(self.num_envs), no, no.copy(), {}
        force = np.asarray(actions, np.float64).reshape(self.num_envs, system.dimension)
        if self._index % _NOISE_BLOCK == 0:
            block = range(self._index, self._index + _NOISE_BLOCK)
            self._noises = normals(self._key, self._paths, block, system.dimension)
        noise = self._noises[self._index % _NOISE_BLOCK].T
        with np.errstate(all="ignore"):
            state, log_weight, observable = system.step(self._trail[-1], force, noise, self._index)
            reward = log_weight - (system.s or 0.0) * observable
        self._index += 1
        if not (np.isfinite(state).all() and np.isfinite(reward).all()):
            raise DivergenceError.at_step(self._index, system.dt)
        self._trail = [*self._trail, state] if self.render_mode else [state]
        info = {"noise": noise, "observable": observable}
        info["noise_scale"] = system.noise_scale[None].repeat(self.num_envs, 0)
        over = np.full(self.num_envs, self._index == self._limit)
        if over[0] and system.model.has_target:
            info["hit"] = observable > 0
        info |= {f"_{key}": ~no for key in info}
        terminated, truncated = (over, no) if system.steps else (no, over)
        return self._observation(), reward, terminated, truncated, info

    def render(self) -> Any:
        if self.render_mode is None:
            return None
        from rl_rare.envs.gym.render import frame  # matplotlib is slow to import

        return tuple(frame(Task.of(self.system), path) for path in np.stack(self._trail, axis=1))

    def _observation(self) -> Array:
        if self.system.steps is None:
            return self._trail[-1].copy()
        time = np.full((self.num_envs, 1), self._index * self.system.dt)
        return np.concatenate([self._trail[-1], time], axis=1)
