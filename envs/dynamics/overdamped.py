"""The Euler-Maruyama step of γ dx = F dt + √(2γkT) dW."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from rl_rare.envs.arrays import Array
from rl_rare.envs.dynamics.control import Field


@dataclass(frozen=True)
class Overdamped:
    noise_scale: Array  # the standard deviation of the thermal force over one step
    dt_over_friction: Array
    dt: float

    @classmethod
    def of(cls, dt: float, kT: Array, friction: Array) -> Overdamped:
        return cls(np.sqrt(2 * friction * kT / dt), dt / friction, dt)

    def step(self, field: Field, state: Any, noise: Any, t: Any) -> Any:
        force = field("force", state, t) + self.noise_scale * noise
        return state + force * self.dt_over_friction

    def added_force(self, field: Field, state: Array, action: Array, t: Any) -> Array:
        return action

    def stiffness(self, restoring_rate: Array) -> Array:
        return self.dt * restoring_rate
