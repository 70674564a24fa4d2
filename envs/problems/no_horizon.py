"""The problems that set no limit on time, so that the best force does not depend on it."""

from __future__ import annotations

from rl_rare.envs.arrays import Array, Mask
from rl_rare.envs.problems.problem import Problem


class LongTime(Problem):
    """The scaled cumulant generating function. Paths never end."""

    kind, has_hits = "long", False


class Passage(Problem):
    """The probability of touching `reach` before `avoid`."""

    kind, stops_early = "passage", True

    def stops(self, states: Array, t: Array) -> Mask:
        return self.holds("reach", states, t) | self.holds("avoid", states, t)

    def hit(self, states: Array, t: Array) -> Mask:
        return self.holds("reach", states, t)


class Rate(Passage):
    """One over the mean time until a path touches `reach`."""
