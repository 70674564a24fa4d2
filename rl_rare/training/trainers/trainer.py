"""What every way of training one force has."""

from __future__ import annotations

import copy
import math
from abc import ABC, abstractmethod
from dataclasses import asdict
from typing import Any

from rl_rare.agents.approximators.base import Approximator
from rl_rare.agents.approximators.basis import ProductBasis
from rl_rare.agents.approximators.grid import Grid
from rl_rare.training.curricula.curriculum import Update
from rl_rare.training.setup import Setup


class Trainer(ABC):
    most_updates: float = math.inf  # unless `updates` is given

    def __init__(self, setup: Setup, approximator: Approximator) -> None:
        self.setup, self.task, self.settings = setup, setup.task, setup.settings
        self.steps = 0
        self.adopt(approximator)

    @abstractmethod
    def advance(self, numbers: range) -> list[Update]:
        """Make the updates that have these numbers."""

    @abstractmethod
    def stage(self, done: int) -> str:
        """The name of the stage, after so many updates."""

    @abstractmethod
    def updates_left(self, done: int) -> int:
        """Until the force is next worth a check."""

    def extend(self, done: int, check: float) -> bool:
        """Plan more training, after a failed `check` that took as many steps as so many updates.

        False if there is nothing left to try.
        """
        return False

    def inherit(self, state: dict[str, Any]) -> None:
        """Take over the force and the value from the state of a neighbouring system's trainer."""
        basis = state["basis"]
        if basis and isinstance(self.approximator, Grid):
            time = asdict(self.approximator.basis.time)  # the same knots, over this horizon
            if len(time["knots"]) != len(basis["time"]["knots"]):
                return
            basis = basis | {"time": time}
        Trainer.load_state_dict(self, state | {"steps": 0, "basis": basis})

    def adopt(self, approximator: Approximator) -> None:
        self.approximator = approximator

    def chosen(self) -> dict[str, Any]:
        if not isinstance(self.approximator, Grid) or self.task.directions:
            return {}
        basis = self.approximator.basis
        chosen: dict[str, Any] = {"basis.box": [[axis.low, axis.high] for axis in basis.axes]}
        chosen["basis.knots"] = list(basis.shape[1:])
        return chosen | ({"basis.time_knots": basis.shape[0]} if self.task.steps else {})

    def state_dict(self) -> dict[str, Any]:
        return {"steps": self.steps, **state_of_force(self.approximator)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.steps = state["steps"]
        if (approximator := force_from(state, self.approximator)) is not self.approximator:
            self.adopt(approximator)


def state_of_force(approximator: Approximator) -> dict[str, Any]:
    basis = approximator.basis.description() if isinstance(approximator, Grid) else None
    return {"basis": basis, "approximator": copy.deepcopy(dict(approximator.state_dict()))}


def force_from(state: dict[str, Any], approximator: Approximator) -> Approximator:
    """A new grid like the given one, or the given network with other parameters."""
    if state["basis"]:
        assert isinstance(approximator, Grid)
        approximator = approximator.on_basis(ProductBasis.from_description(state["basis"]))
    approximator.load_state_dict(state["approximator"])
    return approximator
