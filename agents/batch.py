"""A batch of paths: all that an agent sees of the environment."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rl_rare.envs.arrays import Array, Indices, Mask
from rl_rare.envs.numerics.jit import jit
from rl_rare.envs.task import Task

# glibc hands freed memory back to the system until it has seen a block this large come and go.
# Every batch would otherwise start with page faults, which can take as long as its paths.
np.empty(30 * 2**20, np.uint8)
_CACHE_BYTES = 5 * 10**6  # a larger batch takes up to twice as long for each step


@dataclass(frozen=True)
class Batch:
    """Paths are the last axis of every array, so that loops over them vectorise."""

    times: Array  # (steps + 1,)
    states: Array  # (steps + 1, state, paths)
    values: Array  # (steps + 1, paths); zero from the end of a path
    forces: Array  # (steps, force, paths)
    noises: Array  # (steps, force, paths): unit normals
    log_weights: Array  # (steps, paths): ln(original / driven density) of each step
    observables: Array  # (steps, paths): each step's change in O, the last one with `end`
    noise_scale: Array  # (force,)
    lived: Indices  # (paths,): the steps before a path ended. In later ones it stands still.
    over: Mask  # (paths,): whether it has ended
    hit: Mask  # (paths,): whether it has ended, and counts

    @classmethod
    def empty(cls, task: Task, noises: Array, heat: float, clock: int = 0) -> Batch:
        steps, _, paths = noises.shape
        return cls(
            times=np.arange(clock, clock + steps + 1) * task.dt,
            states=np.empty((steps + 1, task.state_size, paths)),
            values=np.empty((steps + 1, paths)),
            forces=np.empty_like(noises),
            noises=noises,
            log_weights=np.empty((steps, paths)),
            observables=np.empty((steps, paths)),
            noise_scale=task.noise_scale * heat**0.5,
            lived=np.full(paths, steps),
            over=np.zeros(paths, bool),
            hit=np.zeros(paths, bool),
        )

    def discard_after_ends(self) -> None:
        self.values[-1, self.over] = 0.0
        if (early := np.flatnonzero(self.lived < len(self.forces))).size:
            arrays = self.states, self.forces, self.noises
            _freeze(*arrays, self.values, self.log_weights, self.observables, self.lived, early)

    @property
    def scores(self) -> tuple[Array, Array]:
        """The two factors of ∂ ln(a step's density) / ∂force, which is ξ / noise_scale."""
        return self.noises, 1 / self.noise_scale

    @staticmethod
    def bytes_per_step(task: Task) -> int:
        """Memory for one step of one path, with the agent's rewards and errors."""
        return 8 * (task.state_size + 2 * task.force_size + 6)

    @staticmethod
    def cached_steps(task: Task) -> int:
        """Of all paths in a batch that stays in the cache, and yet outweighs Python's share."""
        return max(2**13, _CACHE_BYTES // Batch.bytes_per_step(task))

    @property
    def paths(self) -> int:
        return int(self.values.shape[1])


@jit
def _freeze(
    states: Array,
    forces: Array,
    noises: Array,
    values: Array,
    log_weights: Array,
    observables: Array,
    lived: Indices,
    early: Indices,
) -> None:
    for j in range(lived.min(), len(forces)):
        for p in early:
            if j >= lived[p]:
                values[j, p] = log_weights[j, p] = observables[j, p] = 0.0
                for i in range(states.shape[1]):
                    states[j + 1, i, p] = states[j, i, p]
                for c in range(forces.shape[1]):
                    forces[j, c, p] = noises[j, c, p] = 0.0
