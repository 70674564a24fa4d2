"""Paths that are under way, each with its own clock, weight and alive flag."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from rl_rare.agents.batch import Batch
from rl_rare.envs.arrays import Array, Indices, Mask


@dataclass(frozen=True)
class Walkers:
    """Walkers are the last axis of every array, as paths are in a batch."""

    states: Array  # (state, walkers)
    clocks: Indices  # the steps that each has taken
    log_weights: Array  # ln(original / sampling density) so far
    observables: Array  # O so far
    alive: Mask
    hit: Mask

    @classmethod
    def at(cls, states: Array, log_weights: Array | float = 0.0, clock: int = 0) -> Walkers:
        zeros, clocks = np.zeros(states.shape[1]), np.full(states.shape[1], clock, np.intp)
        return cls(states, clocks, zeros + log_weights, zeros, zeros == 0, zeros > 0)

    @classmethod
    def joined(cls, parts: list[Walkers]) -> Walkers:
        names = (each.name for each in fields(cls))
        return cls(*(np.concatenate([getattr(p, name) for p in parts], -1) for name in names))

    def __len__(self) -> int:
        return len(self.clocks)

    def __getitem__(self, index: Any) -> Walkers:
        return Walkers(*(array[..., index] for array in vars(self).values()))

    def after(self, batch: Batch) -> Walkers:
        """These walkers at the end of a batch that began from them."""
        return Walkers(
            batch.states[-1].copy(),
            self.clocks + batch.lived,
            self.log_weights + (0.0 if batch.is_plain else batch.log_weights.sum(0)),
            self.observables + batch.observables.sum(0),
            ~batch.over,
            batch.hit,
        )

    def terms(self, bias: float) -> Array:
        """The log of each one's term in the estimate, which is −inf unless it has hit."""
        return np.where(self.hit, self.log_weights - bias * self.observables, -np.inf)
