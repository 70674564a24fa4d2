"""What the gradient trainer asks of a curriculum. Each force has one of its own."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from rl_rare.agents.approximators.base import Approximator
from rl_rare.agents.batch import Batch
from rl_rare.agents.rules.policy_gradient import Step
from rl_rare.agents.walkers import Walkers
from rl_rare.envs.arrays import Array
from rl_rare.training import tuning


@dataclass(frozen=True)
class Conditions:
    """What holds at one update."""

    step: Step
    length: int | None = None  # of the batch; None is the whole horizon
    cooling: float = 0.0  # the power of the starting heat: 1 at first, and 0 at the system's kT
    box: Literal["follows", "grows", "stays"] = "follows"  # as paths leave states or find others
    from_afar: bool = False  # whether paths begin in states that they would hardly ever visit
    evens_weights: bool = False  # whether the aim is the mean weight, and not the mean return
    sharpens: bool = False  # whether the last hits are sought, which needs a finer grid


class Update(NamedTuple):
    """What one update has to show."""

    scalars: dict[str, float]  # by their TensorBoard tags
    # The logs of the terms in an estimate, from each origin, if the paths had the system's kT.
    terms: list[Array] | None = None


class Curriculum(ABC):
    planned: int  # the updates until the next check
    most_updates: float = math.inf
    refinement = 1.0  # the factor on a grid's usual number of knots
    regrid_updates = tuning.REGRID_UPDATES

    @abstractmethod
    def conditions(self, number: int) -> Conditions: ...

    @abstractmethod
    def walkers(self, number: int, approximator: Approximator, key: int) -> Walkers:
        """Those of all ranks, from which the next batch goes on."""

    @abstractmethod
    def rewards(
        self, number: int, batch: Batch, walkers: Walkers, heat: float
    ) -> tuple[Array, Update]:
        """For each step of this rank's batch. `walkers` are those of all ranks after it."""

    @abstractmethod
    def stage(self, done: int) -> str: ...

    @abstractmethod
    def chosen(self, heat: float) -> dict[str, Any]: ...

    @abstractmethod
    def state_dict(self) -> dict[str, Any]: ...

    @abstractmethod
    def load_state_dict(self, state: dict[str, Any]) -> None: ...
