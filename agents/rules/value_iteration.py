"""Learning the value of a molecule's features alone, from short plain paths.

On a steep slope the value rests on the rare paths that go uphill, which a sample hardly shows. But
it shows those that go downhill, and detailed balance gives the others from them. The value then
follows by temporal differences among the centres.
"""

from __future__ import annotations

import math

import numpy as np

from rl_rare.agents.approximators.kernels import Kernels, KernelValue, local_means
from rl_rare.agents.windows import Windows
from rl_rare.envs.arrays import Array

_MISS_SHARE = 0.3  # of the start's chance that a miss earns, so that no walker's weight grows large
_MOST_TIMES = 300  # rows in the table under a horizon; so far from it V hardly changes shape
_SQUARINGS = 30  # of the moves, with no horizon: enough windows for any path to end
_LEAST = 1e-40  # a chance that is as good as none


def value_from(
    kernels: Kernels, windows: Windows, masses: Array, start: Array, windows_in_all: float | None
) -> KernelValue:
    """`masses` are the centres' Boltzmann weights, `start` (features,) is where paths begin, and
    `windows_in_all` measures any horizon."""
    stopped = np.stack([windows.counts, ~windows.counts], axis=1) & ~windows.alive[:, None]
    hit, missed = local_means(kernels.design(windows.starts), stopped.astype(float)).T
    moves = (1 - hit - missed).clip(0)[:, None] * _moves(kernels, windows, masses)
    if windows_in_all is None:
        for _ in range(_SQUARINGS):
            hit, moves = hit + moves @ hit, moves @ moves
        table = [hit]
    else:
        counted = (windows.counts & windows.alive)[:, None].astype(float)
        table = [hit + moves @ local_means(kernels.design(windows.ends), counted)[:, 0]]
        while len(table) < min(math.ceil(windows_in_all), _MOST_TIMES):
            table.append(hit + moves @ table[-1])
    miss = _MISS_SHARE * math.exp(kernels(np.log(table[-1] + _LEAST), start[None])[0])
    return KernelValue(kernels, np.log(np.clip(table, 0, 1) + miss), miss)


def _moves(kernels: Kernels, windows: Windows, masses: Array) -> Array:
    """The chance of going from each centre to each in a window, among paths that are not stopped.

    Both directions estimate one flux, and each counts by how well it has been sampled.
    """
    starts, ends = (kernels.design(each[windows.alive]) for each in (windows.starts, windows.ends))
    counts, effort = (starts.T @ ends).toarray(), starts.sum(0) / (masses + 1e-200)
    fluxes = (counts + counts.T) / (effort + effort[:, None] + 1e-200)
    return np.asarray(fluxes / (fluxes.sum(1, keepdims=True) + 1e-300))
