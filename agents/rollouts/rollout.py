"""Advancing walkers by some steps. A horizon, a stretch of a long run and a first passage are all
calls of this."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np

from rl_rare.agents.approximators.base import Approximator
from rl_rare.agents.approximators.undriven import Undriven
from rl_rare.agents.batch import Batch
from rl_rare.agents.starts import Starts
from rl_rare.agents.walkers import Walkers
from rl_rare.envs.arrays import Array
from rl_rare.envs.errors import DivergenceError
from rl_rare.envs.problems.problem import Problem
from rl_rare.envs.system import System
from rl_rare.envs.task import Task

_CACHE_BYTES, _FEWEST_STEPS = 10**7, 2**13  # a larger batch takes up to twice as long for each step
_PLAIN_FACTOR = 3  # by which a plain batch is lighter


class Rollout(ABC):
    task: Task

    def __call__(
        self,
        approximator: Approximator,
        key: int,
        paths: range,
        *,
        heat: float = 1.0,
        start: Array | None = None,
        steps: int | None = None,
        clock: int = 0,
    ) -> Batch:
        """Draw the numbered paths of this noise key, at `heat` times the system's kT.

        They go on from `start` (state, paths), where they have taken `clock` steps, for `steps`
        or to the horizon. Raises DivergenceError, and may be called from several threads at once.
        """
        task = self.task
        if task.steps is not None:
            steps = min(steps or task.steps, task.steps - clock)
        if start is None and task.system is not None:
            start = self.first_walkers([], key + paths.start, len(paths)).states
        assert steps is not None
        return self._draw(approximator, key, paths, heat, start, steps, clock)

    def advance(
        self,
        approximator: Approximator,
        key: int,
        walkers: Walkers,
        steps: int | None,
        heat: float = 1.0,
        first_path: int = 0,
    ) -> tuple[Batch, Walkers]:
        """The next steps of living walkers, which under a horizon all show the same time."""
        clock = int(walkers.clocks[0]) if self.task.steps else 0
        paths = range(first_path, first_path + len(walkers))
        start = None if np.isnan(walkers.states[0, 0]) else walkers.states
        batch = self(approximator, key, paths, heat=heat, start=start, steps=steps, clock=clock)
        return batch, walkers.after(batch)

    def advance_from_afar(
        self, force: Approximator, key: int, walkers: Walkers, *options: Any
    ) -> tuple[Batch, Walkers]:
        """As `advance`, for walkers that were put where paths hardly ever go.

        A formula may fail out there, so one that diverges is put at the system's start instead.
        """
        assert self.task.system is not None
        start, states = self.task.system.start_states[0, :, None], walkers.states.copy()
        while True:
            try:
                return self.advance(force, key, replace(walkers, states=states), *options)
            except DivergenceError as error:
                if (states[:, list(error.paths)] == start).all():
                    raise
                states[:, list(error.paths)] = start

    def first_walkers(
        self, forces: list[Approximator], key: int, count: int, starts: Array | None = None
    ) -> Walkers:
        """At the start. Of several, those are favoured whose value is high under the `forces`."""
        system = self.task.system
        if system is None:  # an outside env chooses its own, and NaN stands for that
            return Walkers.at(np.full((self.task.state_size, count), np.nan))
        return Starts(system.start_states if starts is None else starts, forces).draw(key, count)[0]

    def batch_steps(self, approximator: Approximator) -> int:
        """Of all paths in a call that stays in the cache, and yet outweighs Python's share."""
        cached = max(_FEWEST_STEPS, _CACHE_BYTES // Batch.bytes_per_step(self.task))
        return cached * (_PLAIN_FACTOR if isinstance(approximator, Undriven) else 1)

    @property
    def can_pause(self) -> bool:
        """Whether paths can be stopped and carried on. An outside env's episode cannot."""
        return self.task.system is not None or self.task.steps is None

    def asking(self, problem: Problem) -> Rollout:
        """The same dynamics, with paths that end and earn as another problem says."""
        other = copy.copy(self)
        other.task = replace(self.task, problem=problem)
        return other

    @abstractmethod
    def on(self, system: System) -> Rollout:
        """The same kind of rollout, for another system."""

    @abstractmethod
    def _draw(
        self,
        approximator: Approximator,
        key: int,
        paths: range,
        heat: float,
        start: Array | None,
        steps: int,
        clock: int,
    ) -> Batch: ...
