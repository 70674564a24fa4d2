"""The rollout that drives a Gymnasium vector env with any torch module."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import closing
from functools import partial
from typing import Any

import numpy as np
from gymnasium.vector import VectorEnv

from rl_rare.agents.approximators.base import Approximator
from rl_rare.agents.batch import Batch
from rl_rare.envs.arrays import Array
from rl_rare.envs.dynamics import control as dynamics
from rl_rare.envs.gym.outside.adapter import OutsideVectorEnv
from rl_rare.envs.gym.outside.checker import open_env
from rl_rare.envs.gym.vector_env import DiffusionVectorEnv
from rl_rare.envs.system import System
from rl_rare.envs.task import Task


class SteppedRollout:
    """`make_env(paths)` gives an env with the info and reset options of `DiffusionVectorEnv`.

    An env that has `most_paths` draws a larger batch in turns.
    """

    def __init__(
        self,
        task: Task,
        make_env: Callable[[int], VectorEnv[Any, Any, Any]],
        most_paths: int | None = None,
    ) -> None:
        self.task, self._make_env, self.most_paths = task, make_env, most_paths

    @classmethod
    def of(cls, source: System | str | Callable[..., Any]) -> SteppedRollout:
        """For a system, or for a Gymnasium id or env factory that passes the checker."""
        if isinstance(source, System):
            return cls(Task.of(source), partial(DiffusionVectorEnv, source, max_episode_steps=None))
        pool, task = open_env(source)
        return cls(task, partial(OutsideVectorEnv, pool, task), pool.most_paths)

    def __call__(
        self,
        approximator: Approximator,
        key: int,
        paths: range,
        *,
        heat: float = 1.0,
        start: Array | None = None,
        steps: int | None = None,
    ) -> Batch:
        task, steps, width = self.task, steps or self.task.steps or 0, self.most_paths or len(paths)
        batch = Batch.empty(task, np.empty((steps, task.force_size, len(paths))), heat)
        for first in range(0, len(paths), width):
            turn = slice(first, first + width)
            options: dict[str, Any] = {"key": key, "first_path": paths[first], "heat": heat}
            if start is not None:
                options["state"] = start[:, turn].T
            with closing(self._make_env(len(paths[turn]))) as env:
                batch.states[0, :, turn] = env.reset(options=options)[0][:, : task.state_size].T
                self._drive(env, approximator, batch, turn)
        shifts = batch.forces / batch.noise_scale[:, None]
        dynamics.log_weight(shifts, batch.noises).sum(1, out=batch.log_weights)
        batch.values[:] = approximator.values(batch.states, batch.times)
        if steps == task.steps:
            batch.values[-1] = 0.0
        return batch

    def _drive(self, env: Any, approximator: Approximator, batch: Batch, turn: slice) -> None:
        states, forces, noises = (x[..., turn] for x in (batch.states, batch.forces, batch.noises))
        for j in range(len(forces)):
            wanted = approximator.forces(states[j : j + 1], batch.times[j : j + 1])
            forces[j] = self.task.applied(wanted[0])
            observation, _, _, _, info = env.step(forces[j].T)
            states[j + 1] = observation[:, : self.task.state_size].T
            noises[j], batch.observables[j, turn] = info["noise"].T, info["observable"]
