"""What the learner asks of each kind of problem."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from rl_rare.envs.arrays import Array
from rl_rare.envs.errors import InputError
from rl_rare.envs.problems.legs import Region
from rl_rare.estimates.paths import Paths
from rl_rare.result import Result
from rl_rare.training import tuning
from rl_rare.training.budget import Budget
from rl_rare.training.curricula.curriculum import Update
from rl_rare.training.curricula.stages import Stages
from rl_rare.training.pilot import Pilot
from rl_rare.training.setup import Setup
from rl_rare.training.trainers.gradient import GradientTrainer
from rl_rare.training.trainers.trainer import Trainer


class Question(ABC):
    """Making one refuses bad settings. `updates` only tells one draw's noise from another's."""

    trainers: Sequence[Trainer]
    round_length: int  # updates between two reports of progress
    needs_training = True
    stages: Stages | None = None
    advice = ""  # for a run that ends at its cap

    def __init__(self, setup: Setup, budget: Budget) -> None:
        self.setup, self.budget = setup, budget
        self.task, self.settings = setup.task, setup.settings
        self.max_steps, self.forces = budget.max_steps, self.settings.training.forces or 1
        self.steps = 0  # of the pilot and the checks

    @abstractmethod
    def prepare(self, pilot: Pilot) -> None:
        """Make the trainers."""

    def warm_start(self, state: dict[str, Any], s: float | None) -> bool:
        """Make the trainers from those of the same system at this s, if that needs no pilot."""
        return False

    @abstractmethod
    def inherit(self, state: dict[str, Any]) -> None:
        """After `prepare`, take over the forces of a system that differs a little."""

    @abstractmethod
    def review(self, updates: int, may_mend: bool) -> str | None:
        """What fresh paths find wrong with the forces, if anything. Mend what can be mended."""

    @abstractmethod
    def estimate(self, updates: int) -> Result: ...

    @abstractmethod
    def sample(self, paths: int, seed: int, updates: int) -> Paths: ...

    @abstractmethod
    def state_dict(self) -> dict[str, Any]: ...

    @abstractmethod
    def load_state_dict(self, state: dict[str, Any]) -> None: ...

    def shorten(self, updates: int) -> None:
        """Fit the stages of training, if it has any, into so many updates."""
        if self.stages and updates < self.stages.ends[-1]:
            self.stages.shorten(updates)
            for trainer in self.trainers:
                assert isinstance(trainer, GradientTrainer)
                trainer.curriculum.planned = self.stages.ends[-1]

    def subdivide(self, factor: int) -> None:
        """Rescale what is counted in steps, for a time step that is so many times finer."""
        return

    @property
    def learning(self) -> Sequence[Trainer]:
        """The trainers that make the next updates."""
        return self.trainers

    @property
    def trained(self) -> int:
        """The steps of all the updates so far."""
        return sum(trainer.steps for trainer in self.trainers)

    def first_heats(self, heat: float) -> list[float]:
        """One for each force, from the heat at which the event is common."""
        is_network = self.settings.approximator == "mlp"
        powers = tuning.NETWORK_HEAT_POWERS if is_network else tuning.HEAT_POWERS
        return [float(heat**power) for power in np.resize(powers, self.forces)]

    def chosen(self) -> dict[str, Any]:
        return self.trainers[0].chosen()

    def running_estimate(self, rounds: list[list[Update]]) -> dict[str, float]:
        """TensorBoard scalars that need the paths of all trainers."""
        return {}

    def specimens(self, count: int) -> Paths:
        """A few paths that are quick to draw at any stage, to be looked at."""
        return self.sample(count, self.settings.seed, 0)

    def field(self, states: Array, t: float) -> tuple[Array, Array]:
        """The first force's action (rows, force) and value (rows,) at states (rows, state)."""
        approximator, layout = self.trainers[0].approximator, (states.T[None], np.array([t]))
        return approximator.forces(*layout)[0].T, approximator.values(*layout)[0]

    @property
    def basin(self) -> Region | None:
        """The set that the transitions of a rate begin from."""
        return None

    def committor(self, states: Array, updates: int) -> Array:
        raise InputError("A committor belongs to a system with reach and no horizon.")

    @contextmanager
    def explaining_divergence(self, updates: int) -> Iterator[None]:
        yield
