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
from rl_rare.envs.divergence import diverged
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
    `terminated` at the horizon, or on touching `reach` or `avoid`. `truncated` after
    `max_episode_steps`, which by default is 10,000 where there is no horizon.

    ## Info
    `noise` (unit normals), `noise_scale` (the force of a unit normal) and `observable` (the change
    in O), and at an episode's end `hit` if the question is a probability or a rate.

    ## Options of reset
    `state` (paths, state) replaces the start, and `heat` multiplies kT. `key` and `first_path`
    pick the noise, which otherwise follows from the seed. The stepped rollout also gives the
    `clock` to go on from and its own `problem`, and turns `autoreset` off.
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
        max_episode_steps: int | None = -1,
        **overrides: float,
    ) -> None:
        if isinstance(system, str):
            self.system = builtin_system(system, **overrides)
        else:
            self.system = replace(system, **overrides)  # type: ignore[arg-type]
        self.num_envs, self.render_mode = num_envs, render_mode
        steps, self._limit = self.system.problem.steps, max_episode_steps
        if max_episode_steps == -1:
            self._limit = None if steps else LONG_TIME_EPISODE
        bounds = [cell or (-np.inf, np.inf) for cell in self.system.state_cells]
        if steps:
            bounds.append((0.0, steps * self.system.dt))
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
        self._heat, self._restarts = options.get("heat", 1), options.get("autoreset", True)
        self._scale = np.tile(self.system.noise_scale * self._heat**0.5, (self.num_envs, 1))
        self._problem = options.get("problem", self.system.problem)
        state = np.empty((self.num_envs, len(self.system.start)))
        state[:] = options["state"] if "state" in options else self._starts()
        self._clocks = np.full(self.num_envs, options.get("clock", 0))
        self._over = np.zeros(self.num_envs, bool)
        self._trail, self._index = [self.system.wrap(state)], 0
        return self._observation(), {}

    def step(self, actions: Any) -> tuple[Array, Array, Any, Any, dict[str, Any]]:
        if not self._trail:
            raise ResetNeeded("Call reset() before step().")
        system, problem, live = self.system, self._problem, ~self._over
        # NumPy's `any` and `all` cost several times a count, and a step has little else to do.
        living = np.count_nonzero(live)
        if self._restarts and not living:
            return self.reset()[0], np.zeros(self.num_envs), live, live.copy(), {}
        action = np.asarray(actions, np.float64).reshape(self.num_envs, len(system.noise_scale))
        noise, t = self._noise(), problem.time(self._clocks)
        t = t if np.count_nonzero(t != t[0]) else t[0]  # a torch function may expect one time
        with np.errstate(all="ignore"):
            state, reward, observable = system.move(self._trail[-1], action, noise, t, self._heat)
            _, terminated, hit = problem.settle(state.T[None], self._clocks, observable[None])
            reward -= (system.s or 0.0) * observable
        self._clocks = self._clocks + live
        if living < self.num_envs:
            reward[~live] = 0.0
            state[~live] = (self._starts() if self._restarts else self._trail[-1])[~live]
            self._clocks *= live | (not self._restarts)
        if any(np.count_nonzero(np.isfinite(x)) < x.size for x in (state, reward)):
            paths = np.flatnonzero(~(np.isfinite(state).all(1) & np.isfinite(reward))).tolist()
            error = diverged(system, int(self._clocks[p := paths[0]]), self._trail[-1][p], state[p])
            error.paths = paths
            raise error
        self._trail = [*self._trail, state] if self.render_mode else [state]
        terminated &= live
        truncated = (self._clocks == (self._limit or -1)) & live & ~terminated
        self._over = terminated | truncated | (self._over & (not self._restarts))
        info = {"noise": noise, "observable": observable, "noise_scale": self._scale.copy()}
        info |= {"_noise": live, "_observable": live, "_noise_scale": live}
        if problem.has_hits and np.count_nonzero(terminated):
            info |= {"hit": hit & terminated, "_hit": terminated}
        return self._observation(), reward, terminated, truncated, info

    def render(self) -> Any:
        if self.render_mode is None:
            return None
        from rl_rare.envs.gym.render import frame  # matplotlib is slow to import

        return tuple(frame(Task.of(self.system), path) for path in np.stack(self._trail, axis=1))

    def _starts(self) -> Array:
        rows = self.system.start_states
        return rows[self.np_random.integers(len(rows), size=self.num_envs)]

    def _noise(self) -> Array:
        if self._index % _NOISE_BLOCK == 0:
            block = range(self._index, self._index + _NOISE_BLOCK)
            self._noises = normals(self._key, self._paths, block, len(self.system.noise_scale))
        self._index += 1
        return self._noises[(self._index - 1) % _NOISE_BLOCK].T

    def _observation(self) -> Array:
        if self._problem.steps is None:
            return self._trail[-1].copy()
        observation = np.empty((self.num_envs, len(self.system.start) + 1))
        observation[:, :-1], observation[:, -1] = self._trail[-1], self._clocks * self.system.dt
        return observation
