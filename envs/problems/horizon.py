"""The problems in which every path has ended by the horizon."""

from __future__ import annotations

from rl_rare.envs.arrays import Array, Mask
from rl_rare.envs.problems.problem import Problem


class Target(Problem):
    """The probability that the last state is in the target."""

    def hit(self, states: Array, t: Array) -> Mask:
        return self.holds("target", states, t)


class Observable(Problem):
    """The cumulant generating function ln⟨exp(−sO)⟩."""

    has_hits = False

    def earned(self, states: Array, t: Array, hit: Mask) -> Array:
        assert self.model is not None
        return self.model.end(states, t)


class Touch(Problem):
    """The probability of touching `reach` by the horizon, and before `avoid` if there is one."""

    stops_early = True

    def stops(self, states: Array, t: Array) -> Mask:
        return self.holds("reach", states, t) | self.holds("avoid", states, t)

    def hit(self, states: Array, t: Array) -> Mask:
        return self.holds("reach", states, t)


class Survival(Problem):
    """The probability of never touching `avoid`, and of ending in the target if there is one."""

    stops_early = True

    def stops(self, states: Array, t: Array) -> Mask:
        return self.holds("avoid", states, t)

    def hit(self, states: Array, t: Array) -> Mask:
        assert self.model is not None
        survived = ~self.stops(states, t)
        return survived & self.holds("target", states, t) if self.model.has_target else survived
