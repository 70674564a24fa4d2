"""The legs of a long passage, which lead from one well to another or to the end.

A path in the core of a well is marked at random, at a rate slow enough for it to forget its past.
A leg runs from the path's last mark, so its probability is that of arriving with no further mark.
Summing over the marks turns them into a price on time in the cores, which leaves the value smooth.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rl_rare.envs.arrays import Array, Mask
from rl_rare.envs.problems.no_horizon import Passage

Region = Callable[[Array], Mask]  # tests states (rows, state)


@dataclass(frozen=True, eq=False)
class LegPassage(Passage):
    """O is minus the log of the chance of no mark."""

    goal: str = "reach"  # or "avoid", "well" for the `absorbing` cores, or "any"
    absorbing: tuple[Region, ...] = ()
    shunned: tuple[Region, ...] = ()  # cores in which a path misses, since other legs end there
    marking: tuple[tuple[Region, float], ...] = ()  # each with the chance of a mark in one step

    def stops(self, states: Array, t: Array) -> Mask:
        stopped = super().stops(states, t)
        for core in self.absorbing + self.shunned:
            stopped |= core(states)
        return stopped

    def hit(self, states: Array, t: Array) -> Mask:
        if self.goal == "any":
            return np.asarray(np.abs(states).max(1) <= self.farthest)
        if self.goal == "well":
            return self.absorbing[0](states) & ~super().stops(states, t)
        return self.holds(self.goal, states, t)

    def earned(self, states: Array, t: Array, hit: Mask) -> Array:
        return np.zeros(len(states))

    def running(self, states: Array) -> Array | None:
        prices = np.zeros(len(states))
        for core, chance in self.marking:
            if (inside := core(states)).any():
                prices -= np.log1p(-chance) * inside
        return prices if self.marking else None

    def bias(self, s: float | None) -> float:
        return 1.0
