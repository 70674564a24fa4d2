"""Learning the value of a molecule's features alone, from short plain paths.

On a steep slope the value rests on the rare paths that go uphill, which a sample hardly shows. So
it is that of a diffusion with the sample's own drift and spread, found by temporal differences.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.sparse import csr_array
from scipy.stats import norm, qmc

from rl_rare.agents.approximators.kernels import Kernels, KernelValue, local_means
from rl_rare.agents.windows import Windows
from rl_rare.envs.arrays import Array
from rl_rare.envs.molecules.geometry import shortest

_MISS_SHARE = 0.3  # of the start's e^V that a miss earns, so that no walker's weight grows large
_SWEEPS = 2000  # at most; each looks one window further ahead
_SETTLED = 1e-3  # a change in V, at any centre, after which sweeps may stop
_MOST_TIMES = 300  # rows in the table under a horizon; so far from it V hardly changes shape
_NOISES, _WIDER = 64, 1.6  # that stand for a Gaussian, drawn wider since its tails matter most
_LEAST = 1e-40  # a chance that is as good as none


def diffusion_value(
    kernels: Kernels, windows: Windows, start: Array, windows_in_all: float | None
) -> KernelValue:
    """`start` (features,) is where paths begin, and `windows_in_all` measures any horizon."""
    near, at_start = kernels.design(windows.starts), kernels.design(start[None])
    stopped = np.stack([windows.counts, ~windows.counts], axis=1) & ~windows.alive[:, None]
    hit, missed = local_means(near, stopped.astype(float)).T
    ends, shares = _gaussian_steps(kernels, windows, near)
    at_ends = kernels.design(ends)

    def earlier(later: Array, miss: float) -> Array:
        """V at the centres, if e^V at the ends of their steps is `later`."""
        goes_on = (1 - hit - missed) * (later.reshape(len(hit), -1) @ shares)
        return np.log(np.clip(hit * (1 + miss) + missed * miss + goes_on, miss, 1 + miss))

    def miss_for(values: Array) -> float:
        return max(_LEAST, _MISS_SHARE * float(np.exp(at_start @ values)[0]))

    table = [np.full(len(hit), math.log(_LEAST))]
    if windows_in_all is None:  # from too low a value, since chances spread from the hits
        for _ in range(_SWEEPS):
            miss = miss_for(before := table[0])
            table = [earlier(np.exp(at_ends @ before), miss)]
            if np.abs(table[0] - before).max() < _SETTLED:
                break
        return KernelValue(kernels, np.array(table), miss)
    counts = (
        at_ends
        @ local_means(kernels.design(windows.ends), windows.counts[:, None].astype(float))[:, 0]
    )
    for _ in range(2):  # once to find what a miss should earn, and once with that
        miss = miss_for(table[-1])
        table = [earlier(counts + miss, miss)]
        while len(table) < min(windows_in_all, _MOST_TIMES):
            table.append(earlier(np.exp(at_ends @ table[-1]), miss))
    return KernelValue(kernels, np.array(table), miss)


def _gaussian_steps(kernels: Kernels, windows: Windows, near: csr_array) -> tuple[Array, Array]:
    """Points (centres × noises, features) and shares (noises,) that stand for a window's move."""
    steps, size = shortest(windows.ends - windows.starts, kernels.periods), len(kernels.periods)
    drifts = local_means(near, steps)
    scatter = steps - near @ drifts
    covariance = scatter.T @ scatter / len(steps) + np.diag((kernels.spacings / 100) ** 2)
    half = _WIDER * norm.ppf(qmc.Sobol(size, seed=0).random(_NOISES // 2))
    noises = np.vstack([half, -half])
    shares = np.exp((noises**2).sum(1) * (_WIDER**-2 - 1) / 2)
    ends = (kernels.centres + drifts)[:, None] + noises @ np.linalg.cholesky(covariance).T
    return ends.reshape(-1, size), shares / shares.sum()
