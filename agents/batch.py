"""A batch of paths: all that an agent sees of the environment."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rl_rare.envs.arrays import Array
from rl_rare.envs.task import Task

# glibc hands freed memory back to the system until it has seen a block this large come and go.
# Every batch would otherwise start with page faults, which can take as long as its paths.
np.empty(30 * 2**20, np.uint8)


@dataclass(frozen=True)
class Batch:
    """Paths are the last axis of every array, so that loops over them vectorise."""

    times: Array  # (steps + 1,)
    states: Array  # (steps + 1, state, paths)
    values: Array  # (steps + 1, paths); zero at a finite horizon
    forces: Array  # (steps, force, paths)
    noises: Array  # (steps, force, paths): unit normals
    log_weights: Array  # (steps, paths): ln(original / driven density) of each step
    observables: Array  # (steps, paths): each step's change in O, the last one with `end`
    noise_scale: Array  # (force,)

    @classmethod
    def empty(cls, task: Task, noises: Array, heat: float) -> Batch:
        steps, _, paths = noises.shape
        return cls(
            times=np.arange(steps + 1) * task.dt,
            states=np.empty((steps + 1, task.state_size, paths)),
            values=np.empty((steps + 1, paths)),
            forces=np.empty_like(noises),
            noises=noises,
            log_weights=np.empty((steps, paths)),
            observables=np.empty((steps, paths)),
            noise_scale=task.noise_scale * heat**0.5,
        )

    @staticmethod
    def bytes_per_step(task: Task) -> int:
        """Memory for one step of one path, with the agent's rewards and errors."""
        return 8 * (task.state_size + 2 * task.force_size + 6)

    @property
    def paths(self) -> int:
        return int(self.values.shape[1])
