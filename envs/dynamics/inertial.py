"""The semi-implicit Euler step of m dv = (F − γv) dt + √(2γkT) dW: x moves with the new v."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from rl_rare.envs.arrays import Array
from rl_rare.envs.dynamics.control import Field


@dataclass(frozen=True)
class Inertial:
    noise_scale: Array  # the standard deviation of the thermal force over one step
    friction: Array
    dt_over_mass: Array
    dt: float

    @classmethod
    def of(cls, dt: float, kT: Array, friction: Array, mass: Array) -> Inertial:
        return cls(np.sqrt(2 * friction * kT / dt), friction, dt / mass, dt)

    def step(self, field: Field, state: Any, noise: Any, t: Any) -> Any:
        x, v = np.split(state, 2, axis=1)
        force = field("force", state, t) - self.friction * v + self.noise_scale * noise
        v = v + force * self.dt_over_mass
        return np.concatenate([x + v * self.dt, v], axis=1)

    def stiffness(self, restoring_rate: Array) -> Array:
        """The step is stable while (ω dt)² + 2 γ dt / m < 4."""
        damping = np.max(self.friction * self.dt_over_mass)
        return np.asarray((damping + np.sqrt(damping**2 + 4 * restoring_rate * self.dt**2)) / 2)
