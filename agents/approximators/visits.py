"""The visit-normalised step of a grid: a diagonal natural gradient, whose rates have no units."""

from __future__ import annotations

import numpy as np
from torch import Tensor

from rl_rare.envs.arrays import Array
from rl_rare.envs.numerics.jit import inline, jit

_DECAY = 0.7  # of a neighbour's say, for each knot in time


def divide_by_visits(
    force: Tensor, value: Tensor, visits: Tensor, prior: float, noise_scale: Array
) -> None:
    """Turn sums over a batch, (channels, time, ...), into means over each function's visits.

    Each mean also counts `prior` visits at the mean of the same place at nearby times. A crossing
    that is learnt at one time then opens at the others; without this, paths cross on a schedule,
    their weights look healthy, and p comes out too low.
    """
    counts = visits.numpy().reshape(len(visits), -1)
    own, borrowed = _shares(counts, _pool(counts), prior)
    sheets = [*force.numpy(), *value.numpy()]
    for sheet, unit in zip(sheets, [*noise_scale**2, 1.0], strict=True):
        sums = sheet.reshape(counts.shape)
        _blend(sums, _pool(sums), own, borrowed, unit)


@inline
def accumulate(running: Array, decay: float, terms: Array, out: Array) -> None:
    """One step of a fading sum. As a function of its own, the loop is vectorised."""
    for m in range(len(running)):
        out[m] = running[m] = terms[m] + decay * running[m]


@jit
def _pool(sums: Array) -> Array:
    """Each time knot's sums plus those of earlier and later knots, fading with distance."""
    pooled = np.empty_like(sums)
    running = np.zeros(sums.shape[1])
    for k in range(len(sums)):
        accumulate(running, _DECAY, sums[k], pooled[k])
    running = np.zeros(sums.shape[1])
    for k in range(len(sums) - 1, 0, -1):
        for m in range(len(running)):
            running[m] = _DECAY * (sums[k, m] + running[m])
        for m in range(len(running)):
            pooled[k - 1, m] += running[m]
    return pooled


@jit
def _shares(counts: Array, pooled_counts: Array, prior: float) -> tuple[Array, Array]:
    own, borrowed = np.empty_like(counts), np.empty_like(counts)
    for k in range(len(counts)):
        for m in range(counts.shape[1]):
            own[k, m] = 1 / (counts[k, m] + prior)
            borrowed[k, m] = own[k, m] * prior / (pooled_counts[k, m] + prior)
    return own, borrowed


@jit
def _blend(sums: Array, pooled: Array, own: Array, borrowed: Array, unit: float) -> None:
    for k in range(len(sums)):
        for m in range(sums.shape[1]):
            sums[k, m] = unit * (own[k, m] * sums[k, m] + borrowed[k, m] * pooled[k, m])
