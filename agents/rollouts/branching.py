"""Copying the walkers that are worth much, and thinning those that are worth little.

A walker's worth is its weight times e^V: what it is expected to add to the estimate. The number
of its copies is random, and its weight is divided by their mean number. So the estimate stays
unbiased for any force and any value.
"""

from __future__ import annotations

import math

import numpy as np

from rl_rare.envs.arrays import Array, Indices, Mask
from rl_rare.envs.numerics.jit import jit

_TOLERANCE = 2.0  # a walker within this factor of the unit is left alone, which adds no noise


class Populations:
    """Independent populations side by side, whatever their walkers are and whatever moves them.

    It holds only the walkers' weights. `keep` and `branch` give the rows of those that go on.
    """

    def __init__(self, members: Indices, size: int, log_weights: Array | float = 0.0) -> None:
        """`members` numbers each walker's population, in ascending order. Each aims at `size`."""
        self.members, self.size, self.count = members, size, int(members.max(initial=-1)) + 1
        self.log_weights = np.zeros(len(members)) + log_weights
        self._banked = np.full(self.count, -np.inf)

    @classmethod
    def of(cls, count: int, size: int) -> Populations:
        return cls(np.repeat(np.arange(count), size), size)

    def keep(self, going: Mask, values: Array) -> Indices:
        """The others end with these values, and the rest need fewer copies as that adds up."""
        np.logaddexp.at(self._banked, self.members[~going], (self.log_weights + values)[~going])
        self.members, self.log_weights = self.members[going], self.log_weights[going]
        return np.flatnonzero(going)

    def branch(self, values: Array | float, random: np.random.Generator) -> Indices:
        worths, combs = self.log_weights + values, random.random(self.count)
        parents, changes = _copies(worths, self.members, self._banked, self.size, combs)
        self.members, self.log_weights = self.members[parents], self.log_weights[parents] + changes
        return parents


@jit
def _copies(
    log_worths: Array, populations: Indices, log_banked: Array, size: int, uniforms: Array
) -> tuple[Indices, Array]:
    """The parent of each new walker, and the change in its log-weight."""
    count = len(log_worths)
    copies, changes, worths = np.ones(count, np.intp), np.zeros(count), np.empty(count)
    first = 0
    while first < count:
        population, last = populations[first], first
        top = log_banked[population]
        while last < count and populations[last] == population:
            top, last = max(top, log_worths[last]), last + 1
        total = math.exp(log_banked[population] - top)
        for walker in range(first, last):
            worths[walker] = math.exp(log_worths[walker] - top)
            total += worths[walker]
        comb = uniforms[population]
        for walker in range(first, last):
            mean = worths[walker] * size / total
            if not 1 / _TOLERANCE <= mean <= _TOLERANCE:
                comb += mean
                copies[walker] = int(comb)
                comb -= copies[walker]
                changes[walker] = -math.log(mean) if copies[walker] else 0.0
        first = last
    parents, child = np.empty(copies.sum(), np.intp), 0
    for walker in range(count):
        for _ in range(copies[walker]):
            parents[child], child = walker, child + 1
    return parents, changes[parents]
