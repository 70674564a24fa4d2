"""A batch of paths: all that an agent sees of the environment."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from rl_rare.envs.arrays import Array, Indices, Mask
from rl_rare.envs.numerics.jit import jit
from rl_rare.envs.task import Task

# glibc hands freed memory back to the system until it has seen a block this large come and go.
# Every batch would otherwise start with page faults, which can take as long as its paths.
np.empty(30 * 2**20, np.uint8)


@dataclass(frozen=True)
class Batch:
    """Paths are the last axis of every array, so that loops over them vectorise.

    One that is `plain` keeps less.
    """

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

    @classmethod
    def plain(cls, task: Task, steps: int, paths: int, heat: float, clock: int = 0) -> Batch:
        """With room for states and observables alone. The rest are zeros that take no memory."""
        batch = cls.empty(task, np.broadcast_to(0.0, (steps, task.force_size, paths)), heat, clock)
        zeros = np.broadcast_to(0.0, batch.values.shape)
        # Each variable is contiguous, as a problem's tests need it.
        states = np.empty((task.state_size, steps + 1, paths)).swapaxes(0, 1)
        return replace(
            batch, states=states, forces=batch.noises, values=zeros, log_weights=zeros[1:]
        )

    @property
    def is_plain(self) -> bool:
        """Its zeros are broadcast, and so cannot be written."""
        return not self.noises.flags.writeable

    def discard_after_ends(self) -> None:
        rows = [self.observables[:, None]]
        if not self.is_plain:
            self.values[-1, self.over] = 0.0
            rows += [self.forces, self.noises, self.log_weights[:, None], self.values[:-1, None]]
        if (early := np.flatnonzero(self.lived < len(self.forces))).size:
            _freeze(self.states, self.lived, early)
            for each in rows:
                _clear(each, self.lived, early)

    @property
    def scores(self) -> tuple[Array, Array]:
        """The two factors of ∂ ln(a step's density) / ∂force, which is ξ / noise_scale."""
        return self.noises, 1 / self.noise_scale

    @staticmethod
    def bytes_per_step(task: Task) -> int:
        """Memory for one step of one path, with the agent's rewards and errors."""
        return 8 * (task.state_size + 2 * task.force_size + 6)

    @property
    def paths(self) -> int:
        return int(self.values.shape[1])


@jit
def _freeze(states: Array, lived: Indices, early: Indices) -> None:
    for j in range(lived.min(), len(states) - 1):
        for i in range(states.shape[1]):
            for p in early:
                if j >= lived[p]:
                    states[j + 1, i, p] = states[j, i, p]


@jit
def _clear(rows: Array, lived: Indices, early: Indices) -> None:
    for j in range(lived.min(), len(rows)):
        for i in range(rows.shape[1]):
            for p in early:
                if j >= lived[p]:
                    rows[j, i, p] = 0.0
