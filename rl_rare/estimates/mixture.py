"""Fresh paths from several forces in turn, each weighted against all of them.

A route that only one force takes then keeps its full weight, and a force that seldom takes a route
gives it no huge weights. With equal numbers of paths from each force the mean weight is unbiased.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from rl_rare.agents.approximators.base import Approximator
from rl_rare.agents.batch import Batch
from rl_rare.agents.rollouts import Rollout
from rl_rare.agents.workers import Workers
from rl_rare.envs.arrays import Array
from rl_rare.envs.dynamics import control as dynamics
from rl_rare.envs.numerics.jit import inline, jit

Steps = NDArray[np.intp] | slice
_CHUNK_STEPS = 200_000
_log_weight = inline(dynamics.log_weight)


@dataclass(frozen=True)
class Chunk:
    force: int  # which force drew these paths
    log_weights: Array  # ln(original / mixture density)
    own_log_weights: Array  # ln(original / that force's density)
    observables: Array
    states: Array  # at the times that were asked for, as in a batch


@dataclass(frozen=True)
class Mixture:
    rollout: Rollout
    forces: Sequence[Approximator]
    workers: Workers

    def draw(self, key: int, paths: int, times: Steps) -> Iterator[Chunk]:
        """All ranks get every chunk, in an order that does not depend on threads or ranks."""
        count = len(self.forces)
        # Forces take turns, so shares are unequal only where `paths` is no multiple of the count.
        shares = [len(range(force, paths, count)) for force in range(count)]
        log_shares = [math.log(share / paths) if share else -math.inf for share in shares]
        size = min(1024, max(16, _CHUNK_STEPS // (self.rollout.task.steps or 1) // 16 * 16))
        jobs = (
            (force, range(force * paths + first, force * paths + min(first + size, share)))
            for first in range(0, shares[0], size)
            for force, share in enumerate(shares)
            if first < share
        )
        workers = self.workers
        while these := list(islice(jobs, 4 * workers.threads * workers.ranks)):
            mine = [these[index] for index in workers.share(len(these))]
            chunks = workers.map(lambda job: self._chunk(key, *job, log_shares, times), mine)
            for part in workers.gather(chunks):
                yield from part

    def _chunk(
        self, key: int, force: int, paths: range, log_shares: list[float], times: Steps
    ) -> Chunk:
        batch = self.rollout(self.forces[force], key, paths)
        own = batch.log_weights.sum(0)
        densities = [
            log_share - (own if index == force else log_weights_under(other, batch))
            for index, (other, log_share) in enumerate(zip(self.forces, log_shares, strict=True))
        ]
        log_weights = -np.logaddexp.reduce(densities, axis=0)
        return Chunk(force, log_weights, own, batch.observables.sum(0), batch.states[times])


def log_weights_under(other: Approximator, batch: Batch) -> Array:
    """The log-weights that the batch's paths would have, had `other` drawn them."""
    forces = other.task.applied(other.forces(batch.states[:-1], batch.times[:-1]))
    return _reweigh(forces, batch.forces, batch.noises, 1 / batch.noise_scale)


@jit
def _reweigh(forces: Array, drawn_with: Array, noises: Array, inverse_scale: Array) -> Array:
    steps, components, paths = forces.shape
    totals = np.zeros(paths)
    for j in range(steps):
        for c in range(components):
            for p in range(paths):
                shift = forces[j, c, p] * inverse_scale[c]
                # The noise that gives the same step under the other force.
                noise = noises[j, c, p] + drawn_with[j, c, p] * inverse_scale[c] - shift
                totals[p] += _log_weight(shift, noise)
    return totals
