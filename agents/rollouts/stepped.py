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
from rl_rare.agents.rollouts.rollout import Rollout
from rl_rare.envs.arrays import Array
from rl_rare.envs.dynamics.control import log_weight
from rl_rare.envs.gym.outside.adapter import OutsideVectorEnv
from rl_rare.envs.gym.outside.checker import open_env
from rl_rare.envs.gym.vector_env import DiffusionVectorEnv
from rl_rare.envs.system import System
from rl_rare.envs.task import Task


class SteppedRollout(Rollout):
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

    def on(self, system: System) -> Rollout:
        return SteppedRollout.of(system)

    def _draw(
        self,
        approximator: Approximator,
        key: int,
        paths: range,
        heat: float,
        start: Array | None,
        steps: int,
        clock: int,
    ) -> Batch:
        task, width = self.task, self.most_paths or len(paths)
        batch = Batch.empty(task, np.zeros((steps, task.force_size, len(paths))), heat, clock)
        options: dict[str, Any] = {"key": key, "heat": heat, "clock": clock}
        options |= {"problem": task.problem, "autoreset": False}
        for first in range(0, len(paths), width):
            turn, options["first_path"] = slice(first, first + width), paths[first]
            if start is not None:
                options["state"] = start[:, turn].T
            with closing(self._make_env(len(paths[turn]))) as env:
                batch.states[0, :, turn] = env.reset(options=options)[0][:, : task.state_size].T
                self._drive(env, approximator, batch, turn)
        batch.values[:] = approximator.values(batch.states, batch.times)
        batch.discard_after_ends()
        shifts = batch.forces / batch.noise_scale[:, None]
        log_weight(shifts, batch.noises).sum(1, out=batch.log_weights)
        return batch

    def _drive(self, env: Any, approximator: Approximator, batch: Batch, turn: slice) -> None:
        states, forces, noises = (x[..., turn] for x in (batch.states, batch.forces, batch.noises))
        lived, over, hit = batch.lived[turn], batch.over[turn], batch.hit[turn]
        wanted = approximator.stepwise_forces(batch.times)
        for j in range(len(forces)):
            forces[j] = self.task.applied(wanted(states[j], j))
            observation, _, ended, _, info = env.step(forces[j].T)
            states[j + 1] = observation[:, : self.task.state_size].T
            noises[j], batch.observables[j, turn] = info["noise"].T, info["observable"]
            if np.count_nonzero(ended):
                lived[ended], over[ended] = j + 1, True
                hit[ended] = info["hit"][ended] if self.task.has_target else True
                if over.all():
                    states[j + 2 :] = states[j + 1]
                    return
