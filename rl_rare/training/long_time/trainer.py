"""What the ways of training in the long-time limit share: paths that never end, and a force."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import asdict
from typing import Any, ClassVar

import numpy as np
import torch

from rl_rare.agents.approximators.base import Approximator
from rl_rare.agents.approximators.basis import ProductBasis
from rl_rare.agents.approximators.grid import Grid
from rl_rare.envs.arrays import Array
from rl_rare.estimates.trace import Tracer
from rl_rare.training import grids
from rl_rare.training.finite.candidate import make_approximator
from rl_rare.training.long_time.pilot import Pilot
from rl_rare.training.parts import Parts


class Trainer(ABC):
    """Make one, then call `begin` or `load_state_dict`."""

    usual_paths: ClassVar[int]
    most_updates: ClassVar[float] = math.inf  # unless `updates` is given
    plan_type: ClassVar[type]
    plan: Any  # a dataclass of plain values: where training stands

    def __init__(self, parts: Parts, tracer: Tracer, pilot: Pilot, wells: Array) -> None:
        self.parts, self.tracer, self.pilot, self.wells = parts, tracer, pilot, wells
        self.task, self.settings = parts.task, parts.settings
        self.s = self.task.s or 0.0
        self.paths = self.settings.training.paths or self.usual_paths
        self.states = spread_over(wells, self.paths)
        self.correlation = pilot.correlation  # in steps, within a well
        self.steps = 0
        box = with_margin(grids.extent(wells[None]), 0.5)
        self.adopt(make_approximator(parts, box, visited=wells.T))

    @classmethod
    @abstractmethod
    def check(cls, parts: Parts) -> None:
        """Refuse settings that do not suit this way of training."""

    @abstractmethod
    def begin(self, s: float) -> None:
        """Plan the training, from a force that suits this other s."""

    @abstractmethod
    def advance(self, done: int, most: float) -> tuple[int, dict[str, float]]:
        """Make a few updates, and return how many and their scalars."""

    @abstractmethod
    def stage(self, done: int) -> str: ...

    @abstractmethod
    def updates_left(self, done: int) -> int:
        """Until the force is next worth a check."""

    def try_harder(self, done: int) -> bool:
        """Plan more training, after a check that failed. False if there is nothing left to try."""
        return False

    def adopt(self, approximator: Approximator) -> None:
        self.approximator = approximator

    @property
    def typical_states(self) -> Array:
        """Of paths at the system's own kT."""
        return self.states

    @property
    def is_fair_start(self) -> bool:
        """For another s. A force that has shut paths out of a well would go on doing so."""
        if isinstance(self.approximator, Grid):
            centre = np.median(self.wells, axis=1)
            if any(
                not a.low <= x <= a.high
                for a, x in zip(self.approximator.basis.axes, centre, strict=True)
            ):
                return False
        return not self.pilot.other_wells

    def chosen(self) -> dict[str, Any]:
        chosen: dict[str, Any] = {"approximator": self.settings.approximator}
        if isinstance(self.approximator, Grid):
            axes = self.approximator.basis.axes
            chosen["basis.box"] = [[axis.low, axis.high] for axis in axes]
            chosen["basis.knots"] = [axis.count for axis in axes]
        return chosen | {"training.paths": self.paths}

    def unfinished(self, done: int) -> bool:
        """Whether paths may yet move to other states, which fresh paths cannot show."""
        return False

    def state_dict(self) -> dict[str, Any]:
        grid = self.approximator if isinstance(self.approximator, Grid) else None
        return {
            "pilot": asdict(self.pilot),
            "wells": torch.tensor(self.wells),
            "states": torch.tensor(self.states),
            "correlation": self.correlation,
            "steps": self.steps,
            "plan": asdict(self.plan),
            "basis": grid and grid.basis.description(),
            "approximator": {k: v.clone() for k, v in self.approximator.state_dict().items()},
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.states, self.correlation = state["states"].numpy().copy(), state["correlation"]
        self.steps, self.plan = state["steps"], self.plan_type(**state["plan"])
        if state["basis"]:
            self.adopt(Grid(self.task, ProductBasis.from_description(state["basis"])))
        self.approximator.load_state_dict(state["approximator"])

    def rates(self, log_weight: float, observable: float, error: float) -> dict[str, float]:
        """Scalars from the means of one step."""
        return {
            "estimate/scgf": error / self.task.dt,
            "paths/kl_rate": -log_weight / self.task.dt,
            "paths/mean_observable": observable / self.task.dt,
        }


def spread_over(states: Array, paths: int) -> Array:
    """So many of the states, such that any run of them draws on every part of the list."""
    golden = np.arange(paths) * (math.sqrt(5) - 1) / 2 % 1
    return states[:, (golden * states.shape[1]).astype(int)]


def fittest(states: Array, log_weights: Array) -> Array | None:
    """Copies of the states in proportion to their weights, or None while those are fairly even."""
    weights = np.exp(log_weights - log_weights.max())
    if weights.mean() ** 2 > 0.9 * (weights**2).mean():
        return None
    marks = (np.arange(len(weights)) + 0.5) * weights.mean()
    return states[:, np.searchsorted(np.cumsum(weights), marks)]


def with_margin(box: Array, share: float) -> Array:
    return np.asarray(box + share * np.diff(box) * [-1, 1])


def box_around(grid: Grid, visited: Array) -> Array:
    """The grid's box, but for the axes that these states overflow or mostly leave empty."""
    box, needed = np.array([[a.low, a.high] for a in grid.basis.axes]), grids.extent(visited)
    outgrown = ((with_margin(needed, 0.02) - box) * [-1, 1] > 0).any(1, keepdims=True)
    slack = np.diff(box) > 1.6 * np.diff(needed)
    return np.where(outgrown | slack, with_margin(needed, 0.12), box)
