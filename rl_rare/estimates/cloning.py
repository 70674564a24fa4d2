"""Long paths in populations that branch on the value, for a force whose own weights are uneven.

The product of a population's mean weights is unbiased, so each population stands for one path with
far evener weights. Their slope in time then has none of the bias of a single population's growth.
"""

from __future__ import annotations

import numpy as np
from scipy.special import logsumexp

from rl_rare.agents.approximators.base import Approximator
from rl_rare.envs.arrays import Array, Indices
from rl_rare.envs.numerics.noise import noise_key
from rl_rare.estimates.trace import Trace, Tracer


def resampled_indices(log_weights: Array, uniforms: Array) -> Indices:
    """For each row, as many picks as it has entries, in proportion to the weights, by one comb."""
    rows, size = log_weights.shape
    shares = np.exp(log_weights - logsumexp(log_weights, axis=1, keepdims=True))
    marks = (np.arange(size) + uniforms[:, None]) / size + np.arange(rows)[:, None]
    picks = np.searchsorted(np.cumsum(shares), marks)
    first = size * np.arange(rows)[:, None]
    return np.asarray(np.clip(picks, first, first + size - 1).ravel())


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
    walkers, states, rows = np.repeat(start, size, axis=1), [start], []
    for block in range(blocks):
        step = tracer.follow(approximator, noise_key(key, block), walkers, 1, length)
        errors = step.errors(s).reshape(count, size)
        means = [x.reshape(count, size).mean(1) for x in (step.log_weights, step.observables)]
        growth = logsumexp(errors, axis=1) - np.log(size)
        rows.append([*means, growth - means[0] + s * means[1]])
        walkers = step.states[-1][:, resampled_indices(errors, random.random(count))]
        states.append(walkers[:, ::size])
    log_weights, observables, changes = np.array(rows).transpose(1, 0, 2)
    # The values are whatever makes each block's error the log of its population's growth.
    values = np.vstack([np.zeros(count), np.cumsum(changes, axis=0)])
    return Trace(np.array(states), values, log_weights, observables, np.ones(values.shape, bool))
