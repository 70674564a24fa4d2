"""An inertial step whose friction is a field: at each state it is a step with constant friction."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

from rl_rare.envs.arrays import Array
from rl_rare.envs.dynamics.control import Dynamics, Field


@dataclass(frozen=True)
class VaryingFriction(ABC):
    noise_scale: Array  # as at the start
    kT: Array
    mass: Array
    dt: float

    @abstractmethod
    def _at(self, field: Field, state: Any, t: Any) -> Dynamics: ...

    def step(self, field: Field, state: Any, noise: Any, t: Any) -> Any:
        return self._at(field, state, t).step(field, state, noise, t)

    def added_force(self, field: Field, state: Array, action: Array, t: Any) -> Array:
        return action * self._at(field, state, t).noise_scale / self.noise_scale
