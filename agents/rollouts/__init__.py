"""Two ways to draw the same batch: `stepped` through Gymnasium, and `compiled`."""

from __future__ import annotations

from typing import Protocol

from rl_rare.agents.approximators.base import Approximator
from rl_rare.agents.batch import Batch
from rl_rare.envs.arrays import Array
from rl_rare.envs.task import Task


class Rollout(Protocol):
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
    ) -> Batch:
        """Draw the numbered paths of this noise key, at `heat` times the system's kT.

        A long-time system needs `steps`, and goes on from `start` (state, paths) if given.
        Raises DivergenceError, and may be called from several threads at once.
        """
