"""Copying the walkers that are worth much, and thinning those that are worth little.

A walker's worth is its weight times e^V: what it is expected to add to the estimate. The number
of its copies is random, and its weight is divided by their mean number. So the estimate stays
unbiased for any force and any value.
"""

from __future__ import annotations

import math

import numpy as np

from rl_rare.envs.arrays import Array, Indices
from rl_rare.envs.numerics.jit import jit

_TOLERANCE = 2.0  # a walker within this factor of the unit is left alone, which adds no noise


@jit
def branch(
    log_worths: Array, populations: Indices, log_banked: Array, size: int, uniforms: Array
) -> tuple[Indices, Array]:
    """The parent of each new walker, and the change in its log-weight.

    `populations` numbers each walker's, in ascending order. For each population, `log_banked` is
    what its ended walkers hold and `uniforms` is one random number.
    """
    copies, changes = np.ones(len(log_worths), np.intp), np.zeros(len(log_worths))
    first = 0
    while first < len(log_worths):
        population = populations[first]
        last = np.searchsorted(populations, population, "right")
        top = max(log_worths[first:last].max(), log_banked[population])
        worths = np.exp(log_worths[first:last] - top)
        unit = (worths.sum() + math.exp(log_banked[population] - top)) / size
        comb = uniforms[population]
        for walker in range(first, last):
            mean = worths[walker - first] / unit
            if not 1 / _TOLERANCE <= mean <= _TOLERANCE:
                comb += mean
                copies[walker] = int(comb)
                comb -= copies[walker]
                changes[walker] = -math.log(mean)
        first = last
    parents = np.repeat(np.arange(len(copies)), copies)
    return parents, changes[parents]
