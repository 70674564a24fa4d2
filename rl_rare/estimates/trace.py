"""Long paths, kept only as sums over blocks of steps, so that memory does not grow with them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from rl_rare.agents.approximators.base import Approximator
from rl_rare.agents.rollouts import Rollout
from rl_rare.agents.workers import Workers
from rl_rare.envs.arrays import Array
from rl_rare.envs.errors import DivergenceError
from rl_rare.envs.numerics.jit import jit
from rl_rare.envs.numerics.noise import noise_key
from rl_rare.envs.task import Task

_BATCH_STEPS = 2**16  # of all paths in one call of the rollout: about the size of the cache
_LAGS = 64


@dataclass(frozen=True)
class Trace:
    states: Array  # (blocks + 1, state, paths), at the blocks' edges
    values: Array  # (blocks + 1, paths)
    log_weights: Array  # (blocks, paths)
    observables: Array  # (blocks, paths)

    def errors(self, s: float) -> Array:
        """Each block's reward plus its change in value: constant under the best force."""
        return self.log_weights - s * self.observables + np.diff(self.values, axis=0)

    def part(self, first_block: int = 0, paths: slice = slice(None)) -> Trace:
        return Trace(*(getattr(self, f.name)[first_block:, ..., paths] for f in fields(self)))


@dataclass(frozen=True)
class Tracer:
    rollout: Rollout
    workers: Workers
    group: int  # paths drawn together; fixed, so that threads and ranks change no bits

    def follow(
        self,
        approximator: Approximator,
        key: int,
        start: Array,
        blocks: int,
        length: int,
        heats: Sequence[float] = (1.0,),
    ) -> Trace:
        """Go on from `start` (state, paths) for `blocks` × `length` steps. All ranks get it all.

        The paths are shared evenly among the `heats`, which multiply kT.
        """
        paths = start.shape[1]
        edges = [paths * level // len(heats) for level in range(len(heats) + 1)]
        jobs = [
            (range(first, min(first + self.group, high)), heat)
            for low, high, heat in zip(edges, edges[1:], heats, strict=False)
            for first in range(low, high, self.group)
        ]

        def draw(index: int) -> Trace | str:
            try:
                return self._group(approximator, key, start, blocks, length, *jobs[index])
            except DivergenceError as error:  # the other ranks must hear of it too
                return str(error)

        mine = self.workers.map(draw, self.workers.share(len(jobs)))
        traces = [trace for part in self.workers.gather(mine) for trace in part]
        for trace in traces:
            if isinstance(trace, str):
                raise DivergenceError(trace)
        return Trace(
            *(np.concatenate([getattr(t, f.name) for t in traces], -1) for f in fields(Trace))
        )

    def _group(
        self,
        approximator: Approximator,
        key: int,
        start: Array,
        blocks: int,
        length: int,
        paths: range,
        heat: float,
    ) -> Trace:
        state, sheet = start[:, paths], (blocks, len(paths))
        states, values = np.empty((blocks + 1, *state.shape)), np.empty((blocks + 1, len(paths)))
        trace = Trace(states, values, np.zeros(sheet), np.zeros(sheet))
        most, total = max(16, _BATCH_STEPS // len(paths)), blocks * length
        for first in range(0, total, most):
            steps = min(most, total - first)
            batch = self.rollout(
                approximator, noise_key(key, first), paths, heat=heat, start=state, steps=steps
            )
            touched = np.arange(first // length, math.ceil((first + steps) / length))
            starts = np.maximum(0, touched * length - first)
            trace.log_weights[touched] += _block_sums(batch.log_weights, starts)
            trace.observables[touched] += _block_sums(batch.observables, starts)
            edges = np.arange(math.ceil(first / length), (first + steps) // length + 1)
            states[edges] = batch.states[edges * length - first]
            values[edges] = batch.values[edges * length - first]
            state = batch.states[-1]
        return trace


@jit
def _block_sums(terms: Array, starts: Array) -> Array:
    sums, block = np.zeros((len(starts), terms.shape[1])), 0
    for j in range(len(terms)):
        block += block + 1 < len(starts) and j == starts[block + 1]
        for p in range(terms.shape[1]):
            sums[block, p] += terms[j, p]
    return sums


def unrolled(task: Task, states: Array) -> Array:
    """States laid out as in a batch, with each periodic variable as a point on a circle."""
    rows = []
    for x, cell in zip(states.swapaxes(0, 1), task.cells, strict=True):
        angle = 2 * math.pi * x / (cell[1] - cell[0]) if cell else None
        rows.append(x + 0j if angle is None else np.exp(1j * angle))
    return np.stack(rows, axis=1)


@dataclass(frozen=True)
class CorrelationTimes:
    """After how many blocks the slowest variable has made 1 − 1/e of its mean squared move."""

    local: float  # of a typical path, within its well; at most about half the trace
    slowest: float  # with the hops between wells; the whole trace if paths do not mix

    @classmethod
    def of(cls, task: Task, states: Array) -> CorrelationTimes:
        points, count = unrolled(task, states[..., :128]), len(states) - 1
        lags = np.unique(np.geomspace(1, count, _LAGS).round().astype(int))
        stride = max(1, count // _LAGS)
        gaps = (points[lag::stride] - points[:-lag:stride] for lag in lags)
        moves = np.array([(gap.real**2 + gap.imag**2).mean(0) for gap in gaps])

        def last_lag_short_of(squares: Array, limit: Array) -> float:
            return float(lags[(squares < (1 - 1 / math.e) * limit).any(1)].max(initial=0) + 0.5)

        typical = np.median(moves, axis=2)
        early = lags <= count / 2
        plateau = np.median(moves[~early].mean(0), axis=1)
        local = last_lag_short_of(np.where(early[:, None], typical, np.inf), plateau)
        return cls(local, max(local, last_lag_short_of(moves.mean(2), 2 * points.var((0, 2)))))
