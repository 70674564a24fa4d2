"""A trained force and what it found."""

from __future__ import annotations

from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rl_rare.envs.arrays import Array
from rl_rare.envs.errors import InputError
from rl_rare.estimates.paths import Paths
from rl_rare.jobs.resources import one_torch_thread
from rl_rare.result import Result
from rl_rare.runs.record import Record
from rl_rare.schema import build, key
from rl_rare.settings import Settings
from rl_rare.training.learner import Learner


@dataclass
class _Draw:
    paths: int = key(1, "", least=1)
    seed: int = key(0, "", least=0, most=2**63 - 1)


class Run:
    """What `learn`, `resume` and `load` return.

    result    the estimates, or None if the run was loaded before it had finished
    history   one dict for every few updates: "update", "stage" and the TensorBoard scalars
    chosen    what was chosen from the system, under the keys that override it
    folder    where the run is kept, or None
    """

    def __init__(self, learner: Learner, record: Record, folder: Path | None) -> None:
        self._learner = learner
        self.task = learner.task
        self.settings = build(Settings, record.settings)
        self.versions = record.versions
        self.folder = folder
        self.chosen: dict[str, Any] = record.chosen
        self.history: list[dict[str, Any]] = record.history
        self.result: Result | None = None
        if record.result is not None:
            known = {each.name for each in fields(Result)} & record.result.keys()
            self.result = Result(**{name: record.result[name] for name in known})

    def __repr__(self) -> str:
        return f"<Run of {self.task.name} after {self._learner.updates} updates>"

    def sample(self, paths: int = 1000, seed: int | None = None) -> Paths:
        """Fresh paths under the learnt force, with their weights. The seed is the run's if None."""
        draw = build(_Draw, {"paths": paths, "seed": self.settings.seed if seed is None else seed})
        with one_torch_thread():
            return self._learner.sample(draw.paths, draw.seed)

    def force(self, states: ArrayLike, t: float = 0.0) -> Array:
        """The learnt added force: states (..., state) give (..., positions).

        For a system given by `drift` and `noise`, it is the added drift.
        """
        return self._field(states, t)[0]

    def value(self, states: ArrayLike, t: float = 0.0) -> Array:
        """The learnt value function: states (..., state) give (...)."""
        return self._field(states, t)[1]

    def committor(self, states: ArrayLike) -> Array:
        """The learnt probability of reach before the basin, or before avoid.

        States (..., state) give (...). It is learnt only where transition paths go.
        """
        points = self._points(states)
        with one_torch_thread():
            rows = points.reshape(-1, self.task.state_size)
            values = self._learner.committor(rows)
        return values.reshape(points.shape[:-1])

    def _field(self, states: ArrayLike, t: float) -> tuple[Array, Array]:
        points = self._points(states, t)
        shape, rows = points.shape[:-1], points.reshape(-1, self.task.state_size)
        with one_torch_thread():
            force, value = self._learner.field(rows, float(t))
            if system := self.task.system:
                force = system.added_force(rows, force, float(t))
        return force.reshape(*shape, force.shape[-1]), value.reshape(shape)

    def _points(self, states: ArrayLike, t: float = 0.0) -> Array:
        points = np.array(states, dtype=np.float64, ndmin=1, order="C")
        if points.shape[-1] != self.task.state_size:
            raise InputError(
                f"The last axis of states must hold {', '.join(self.task.state_names)}, "
                f"but their shape is {points.shape}."
            )
        if not (np.isfinite(points).all() and np.isfinite(t)):
            raise InputError("states and t must be finite.")
        return self.task.system.wrap(points) if self.task.system else points
