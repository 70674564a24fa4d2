"""Long paths in populations that branch on the value, for a force whose own weights are uneven.

The product of a population's mean weights is unbiased, so each population stands for one path with
far evener weights. Their slope in time then has none of the bias of a single population's growth.
"""

from __future__ import annotations

import numpy as np

from rl_rare.agents.approximators.base import Approximator
from rl_rare.agents.rollouts.branching import branch
from rl_rare.envs.arrays import Array
from rl_rare.envs.numerics.noise import noise_key
from rl_rare.estimates.trace import Trace, Tracer


def follow_populations(
    tracer: Tracer,
    approximator: Approximator,
    key: int,
    start: Array,
    blocks: int,
    length: int,
    size: int,
) -> Trace:
    """Like `Tracer.follow`, with a population of `size` walkers from each of the states."""
    s, count, random = tracer.rollout.task.s or 0.0, start.shape[1], np.random.default_rng(key)
    walkers, populations = np.repeat(start, size, axis=1), np.arange(count * size) // size
    worths, states, rows = np.zeros(len(populations)), [start], []
    for block in range(blocks):
        step = tracer.follow(approximator, noise_key(key, block), walkers, 1, length)
        worths = worths + step.errors(s)[0]
        growth = np.logaddexp.reduceat(worths, np.searchsorted(populations, np.arange(count)))
        growth -= np.log(size)
        sizes = np.bincount(populations)
        means = [
            np.bincount(populations, x[0]) / sizes for x in (step.log_weights, step.observables)
        ]
        rows.append([*means, growth - means[0] + s * means[1]])
        worths -= growth[populations]
        parents, changes = branch(
            worths, populations, np.full(count, -np.inf), size, random.random(count)
        )
        walkers, worths = step.states[-1][:, parents], worths[parents] + changes
        populations = populations[parents]
        states.append(walkers[:, np.searchsorted(populations, np.arange(count))])
    log_weights, observables, changes = np.array(rows).transpose(1, 0, 2)
    # The values are whatever makes each block's error the log of its population's growth.
    values = np.vstack([np.zeros(count), np.cumsum(changes, axis=0)])
    return Trace(np.array(states), values, log_weights, observables, np.ones(values.shape, bool))
