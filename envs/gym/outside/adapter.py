"""An outside env with the reset options and the info of `DiffusionVectorEnv`."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from gymnasium.vector import VectorEnv

from rl_rare.envs.arrays import Array
from rl_rare.envs.errors import DivergenceError, InputError
from rl_rare.envs.gym.outside.episodes import (
    UNEQUAL_LENGTHS,
    VARYING_SCALE,
    excess_reward,
    seeds_of,
)
from rl_rare.envs.gym.outside.groups import EnvPool, Transition
from rl_rare.envs.numerics.noise import noise_key
from rl_rare.envs.task import Task


class OutsideVectorEnv(VectorEnv[Any, Any, Any]):
    """Takes forces that have been through `task.applied`, and lasts for one batch.

    Heat is a further random force, which is reported as part of the noise. What the checker may
    have missed, because only rare paths show it, is checked again at each step.
    """

    def __init__(self, pool: EnvPool, task: Task, num_envs: int) -> None:
        self._pool, self._task, self.num_envs = pool, task, num_envs
        self._group = pool.take(num_envs)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        assert options is not None
        self._key, first, self._heat = options["key"], options["first_path"], options["heat"]
        self._paths, self._index = range(first, first + self._group.size), 0
        self._kicks = self._heaters()
        return self._restart(options.get("state"))[: self.num_envs], {}

    def step(self, actions: Any) -> tuple[Array, Array, Any, Any, dict[str, Any]]:
        task, wanted, mine = self._task, self._padded(actions), slice(self.num_envs)
        applied = task.applied((wanted + self._kick()).T).T if self._kicks else wanted
        with np.errstate(all="ignore"):
            step = self._group.step(applied.astype(self._group.action_space.dtype, order="C"))
            excess = excess_reward(step, applied)
        self._index += 1
        if not (np.isfinite(step.observation).all() and np.isfinite(excess).all()):
            raise DivergenceError.at_step(self._index, task.dt)
        self._check(step)
        if task.has_target:
            observable = step.hit != 0 if self._index == task.steps else np.zeros(len(excess))
        else:
            observable = excess / -task.s if task.s else np.zeros(len(excess))
        if task.steps is None and step.truncated.any():
            self._restart(step.observation)
        noise = (step.noise + (applied - wanted) / task.noise_scale) / math.sqrt(self._heat)
        info = {"noise": noise[mine], "observable": observable[mine], "hit": observable[mine] > 0}
        ends = step.terminated[mine], np.zeros(self.num_envs, bool)
        return step.observation[mine], step.reward[mine], *ends, info

    def close_extras(self, **kwargs: Any) -> None:
        self._pool.give_back(self._group)

    def _restart(self, states: Array | None) -> Array:
        seeds = seeds_of(noise_key(self._key, self._index), self._paths)
        return self._group.reset(seeds, None if states is None else self._padded(states))

    def _padded(self, rows: Array) -> Array:
        """An env of a fixed size may have more paths than are wanted."""
        return np.resize(rows, (self._group.size, rows.shape[1]))

    def _heaters(self) -> list[np.random.Generator]:
        space, scale = self._group.action_space, self._task.noise_scale
        if self._heat < 1:
            raise InputError("An outside env can be heated but not cooled: training.heat >= 1.")
        if (2.5 * scale * math.sqrt(self._heat - 1) > np.minimum(-space.low, space.high)).any():
            raise DivergenceError("The action's bounds are too narrow for this heat.")
        self._drawn = np.empty((0, len(self._paths), len(scale)))
        return [np.random.default_rng([self._key, p]) for p in self._paths if self._heat > 1]

    def _kick(self) -> Array:
        if not len(self._drawn):
            shape = 32, self._task.force_size
            self._drawn = np.stack([kicks.standard_normal(shape) for kicks in self._kicks], 1)
        normals, self._drawn = self._drawn[0], self._drawn[1:]
        return np.asarray(normals * self._task.noise_scale * math.sqrt(self._heat - 1))

    def _check(self, step: Transition) -> None:
        task, last = self._task, self._index == self._task.steps
        early = step.terminated.any() or (task.steps is not None and step.truncated.any())
        breaches = {
            UNEQUAL_LENGTHS: not step.terminated.all() if last else early,
            VARYING_SCALE: (step.noise_scale != task.noise_scale).any(),
            'info["hit"] must be given at the end of every episode, or of none.': (
                last and (step.hit is not None) != task.has_target
            ),
        }
        for message, applies in breaches.items():
            if applies:
                raise InputError(f"{task.name}: {message}")
