"""The Euler-Maruyama step of dx = drift dt + noise dW, where both may depend on the state."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from rl_rare.envs.arrays import Array, Indices
from rl_rare.envs.dynamics.control import Field


@dataclass(frozen=True)
class Ito:
    """The field `noise` holds each row's entries that are not zero, padded to one width."""

    noise_scale: Array  # the standard deviation of each noise's drift over one step, at the start
    sources: Indices  # (variables, width): the noise that each entry multiplies
    dt: float
    root_dt: float

    @classmethod
    def of(cls, dt: float, sources: Indices, entries_at_start: Array) -> Ito:
        sizes = np.sqrt(np.bincount(sources.ravel(), entries_at_start.ravel() ** 2))
        return cls(np.where(sizes > 0, sizes, 1.0) / dt**0.5, sources, dt, dt**0.5)

    def step(self, field: Field, state: Any, noise: Any, t: Any) -> Any:
        kick = self._spread(field, state, noise, t)
        return state + field("drift", state, t) * self.dt + kick * self.root_dt

    def added_force(self, field: Field, state: Array, action: Array, t: Any) -> Array:
        """The added drift, one for each variable."""
        return np.asarray(self._spread(field, state, action / self.noise_scale, t) / self.root_dt)

    def stiffness(self, restoring_rate: Array) -> Array:
        return self.dt * restoring_rate

    def _spread(self, field: Field, state: Any, noise: Any, t: Any) -> Any:
        """The noise matrix times the noises."""
        entries = field("noise", state, t).reshape(len(state), *self.sources.shape)
        return (entries * noise[:, self.sources]).sum(2)


@dataclass(frozen=True)
class Diffusive(Ito):
    """The drift is D F / kT + ∇·D, and the noise is the triangular L for which L Lᵀ = 2D."""

    kT: Array

    @classmethod
    def like(cls, ito: Ito, kT: Array) -> Diffusive:
        """Scaled so that the action is the added force where D is diagonal and as at the start."""
        return cls(2 * kT / (ito.noise_scale * ito.dt), ito.sources, ito.dt, ito.root_dt, kT)

    def added_force(self, field: Field, state: Array, action: Array, t: Any) -> Array:
        """kT D⁻¹ times the added drift, which is 2 kT L⁻ᵀ times the shift over √dt."""
        entries = field("noise", state, t).reshape(len(state), *self.sources.shape)
        shift = action / self.noise_scale
        if self.sources.shape[1] == 1:
            return np.asarray(2 * self.kT * shift / entries[..., 0] / self.root_dt)
        upper = np.einsum("piw,iwj->pji", entries, np.eye(len(self.kT))[self.sources])
        return 2 * self.kT * np.linalg.solve(upper, shift[..., None])[..., 0] / self.root_dt
