"""The problems that set no limit on time, so that the best force does not depend on it."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from rl_rare.envs.arrays import Array, Mask
from rl_rare.envs.problems.problem import Problem


class LongTime(Problem):
    """The scaled cumulant generating function. Paths never end."""

    kind, has_hits = "long", False


@dataclass(frozen=True, eq=False)
class Passage(Problem):
    """The probability of touching `reach` before `avoid`."""

    farthest: float = math.inf  # a path that runs off beyond it has missed

    kind, stops_early = "passage", True

    def stops(self, states: Array, t: Array) -> Mask:
        stopped = self.holds("reach", states, t) | self.holds("avoid", states, t)
        if self.farthest < math.inf:
            stopped |= np.abs(states).max(1) > self.farthest
        return stopped

    def hit(self, states: Array, t: Array) -> Mask:
        return self.holds("reach", states, t)


class Rate(Passage):
    """One over the mean time until a path touches `reach`."""
