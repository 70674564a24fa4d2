"""A weighted sample of the states in which a leg's paths hit, for other paths to go on from."""

from __future__ import annotations

import numpy as np

from rl_rare.envs.arrays import Array, Indices
from rl_rare.envs.storage import stored
from rl_rare.estimates.mixture import Chunk

_KEPT = 512  # states of a chunk, whose walkers are often near copies of each other


@stored("Ends")
class Ends:
    def __init__(self) -> None:
        self._parts: list[tuple[Array, Array, Indices]] = []

    def add(self, chunk: Chunk, first: int) -> None:
        """Its populations are numbered from `first` on."""
        if np.isfinite(terms := chunk.walkers.terms(1.0)).any():
            picks = combed(terms, count := min(_KEPT, len(terms)), first)
            logs = np.full(count, np.logaddexp.reduce(terms) - np.log(count))
            states, populations = chunk.walkers.states[:, picks], chunk.populations[picks]
            self._parts.append((states, logs, first + populations))

    @classmethod
    def pooled(cls, samples: list[Ends], shares: Array) -> Ends:
        whole = cls()
        for ends, share in zip(samples, np.log(shares).astype(float), strict=True):
            total = np.logaddexp.reduce(np.concatenate([logs for _, logs, _ in ends._parts]))
            whole._parts += [(x, logs - total + share, own) for x, logs, own in ends._parts]
        return whole

    def drawn(self, count: int, key: int) -> tuple[Array, Indices]:
        """States (state, count) of equal weight, and the population that each comes from."""
        states, logs, populations = (np.concatenate(x, -1) for x in zip(*self._parts, strict=True))
        picks = combed(logs, count, key)
        return states[:, picks], populations[picks]


def combed(log_weights: Array, count: int, key: int) -> Indices:
    ladder = np.cumsum(np.exp(log_weights - log_weights.max()))
    teeth = (np.random.default_rng(key).random() + np.arange(count)) / count
    return np.searchsorted(ladder, teeth * ladder[-1])
