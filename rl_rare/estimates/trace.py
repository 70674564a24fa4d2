"""Long paths, kept only as sums over blocks of steps, so that memory does not grow with them."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from functools import partial
from typing import Any

import numpy as np

from rl_rare.agents.approximators.base import Approximator
from rl_rare.agents.rollouts.rollout import Rollout
from rl_rare.agents.walkers import Walkers
from rl_rare.agents.workers import Workers
from rl_rare.envs.arrays import Array, Mask
from rl_rare.envs.numerics.jit import jit
from rl_rare.envs.numerics.noise import noise_key
from rl_rare.envs.storage import stored
from rl_rare.estimates.partial import PartialSums, Pieces

Cells = Sequence[tuple[float, float] | None]

_PIECE_STEPS = 2**25  # of all paths and variables, which a stopped estimate may lose: seconds
_LAGS = 64
_HARMONICS = 8  # of a drive, in which the mean response to it is fitted


@stored("Trace")
@dataclass(frozen=True)
class Trace:
    states: Array  # (blocks + 1, state, paths), at the blocks' edges
    values: Array  # (blocks + 1, paths)
    log_weights: Array  # (blocks, paths)
    observables: Array  # (blocks, paths)
    alive: Mask  # (blocks + 1, paths)

    def errors(self, s: float) -> Array:
        """Each block's reward plus its change in value: constant under the best force."""
        return self.log_weights - s * self.observables + np.diff(self.values, axis=0)

    def part(self, first_block: int = 0, paths: Any = slice(None)) -> Trace:
        return Trace(*(getattr(self, f.name)[first_block:, ..., paths] for f in fields(self)))

    @staticmethod
    def joined(traces: list[Trace]) -> Trace:
        """Of traces that each begin where the one before ends."""

        def column(first: Any, *later: Any) -> Any:
            edge = len(first) - len(traces[0].log_weights)  # which two pieces share
            return np.concatenate([first, *(each[edge:] for each in later)])

        return Trace(*map(column, *(vars(trace).values() for trace in traces)))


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
        draw = partial(self._group, approximator, key, start, blocks, length)
        traces = self.workers.map_shared(lambda job: draw(*job), jobs)
        return Trace(
            *(np.concatenate([getattr(t, f.name) for t in traces], -1) for f in fields(Trace))
        )

    def in_pieces(
        self,
        approximator: Approximator,
        key: int,
        start: Array,
        blocks: int,
        length: int,
        partial_sums: PartialSums,
    ) -> Trace:
        """As `follow`, for paths that never end. A stopped run goes on from the last piece."""
        pieces: Pieces[Trace] = Pieces()
        most = math.ceil(_PIECE_STEPS / (length * start.size))

        def drawn(done: int) -> Iterator[Trace]:
            for first in range(done * most, blocks, most):
                states = pieces.parts[-1].states[-1] if first else start
                own = noise_key(key, first, 0) if first else key
                yield self.follow(approximator, own, states, min(most, blocks - first), length)

        partial_sums.add_up(f"{key} {start.shape} {blocks} {length}", pieces, drawn)
        return Trace.joined(pieces.parts)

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
        rollout, walkers, living = self.rollout, Walkers.at(start[:, paths]), np.arange(len(paths))
        shape = blocks + 1, len(paths)
        trace = Trace(
            np.repeat(walkers.states[None], blocks + 1, axis=0),
            *(np.zeros(shape), np.zeros(shape)[1:], np.zeros(shape)[1:], np.ones(shape, bool)),
        )
        total = min(blocks * length, rollout.task.steps or math.inf)
        edges = np.minimum(np.arange(blocks + 1) * length, total).astype(np.intp)
        cached = max(16, rollout.batch_steps(approximator) // len(paths))
        most = cached if rollout.can_pause else edges[-1]
        for first in range(0, edges[-1], most):
            self.workers.heed_stop()
            steps, noise = min(most, edges[-1] - first), noise_key(key, first)
            batch, walkers = rollout.advance(approximator, noise, walkers, steps, heat, paths.start)
            touched = np.arange(first // length, math.ceil((first + steps) / length))[:, None]
            starts = np.maximum(0, touched[:, 0] * length - first)
            trace.log_weights[touched, living] += _block_sums(batch.log_weights, starts)
            trace.observables[touched, living] += _block_sums(batch.observables, starts)
            # A path that has ended keeps its last state to the end of the trace.
            last = edges[-1] if batch.over.any() else first + steps
            (rows,) = np.nonzero((first <= edges) & (edges <= last))
            moments = np.minimum(edges[rows] - first, steps)
            trace.states[rows[:, None], :, living] = batch.states[moments].transpose(0, 2, 1)
            trace.values[rows[:, None], living] = batch.values[moments]
            trace.alive[rows[:, None], living] = ~batch.over | (moments[:, None] < batch.lived)
            living, walkers = living[walkers.alive], walkers[walkers.alive]
            if not len(living):
                break
        return trace


@jit
def _block_sums(terms: Array, starts: Array) -> Array:
    sums, block = np.zeros((len(starts), terms.shape[1])), 0
    for j in range(len(terms)):
        block += block + 1 < len(starts) and j == starts[block + 1]
        for p in range(terms.shape[1]):
            sums[block, p] += terms[j, p]
    return sums


def unrolled(cells: Cells, states: Array) -> Array:
    """States laid out as in a batch, with each periodic variable as a point on a circle."""
    rows = []
    for x, cell in zip(states.swapaxes(0, 1), cells, strict=True):
        angle = 2 * math.pi * x / (cell[1] - cell[0]) if cell else None
        rows.append(x + 0j if angle is None else np.exp(1j * angle))
    return np.stack(rows, axis=1)


def _without_drive(points: Array) -> Array:
    """If the last variable is the phase of a drive: the others, less their mean at that phase.

    Neither the phase nor the mean response is ever forgotten, but neither fluctuates.
    """
    phase, rest = points[:, -1], points[:, :-1]
    ticks = phase[1:] * phase[:-1].conj()
    if not (rest.size and phase.imag.any() and np.abs(ticks - ticks[0, 0]).max() < 1e-6):
        return points
    modes = phase.reshape(-1, 1) ** np.arange(-_HARMONICS, _HARMONICS + 1)
    rows = rest.transpose(0, 2, 1).reshape(len(modes), -1)
    rows = rows - modes @ np.linalg.lstsq(modes, rows, 1e-6)[0]
    return np.asarray(rows.reshape(len(rest), -1, rest.shape[1]).transpose(0, 2, 1))


@dataclass(frozen=True)
class CorrelationTimes:
    """After how many blocks each variable has made 1 − 1/e of its mean squared move."""

    within_wells: Array  # of a typical path; at most about half the trace
    between_wells: Array  # with the hops between wells; the whole trace if paths do not mix

    @classmethod
    def of(cls, cells: Cells, states: Array) -> CorrelationTimes:
        points, count = _without_drive(unrolled(cells, states[..., :128])), len(states) - 1
        lags = np.unique(np.geomspace(1, count, _LAGS).round().astype(int))
        stride = max(1, count // _LAGS)
        gaps = (points[lag::stride] - points[:-lag:stride] for lag in lags)
        moves = np.array([(gap.real**2 + gap.imag**2).mean(0) for gap in gaps])

        def last_lag_short_of(squares: Array, limit: Array) -> Array:
            return np.asarray((lags[:, None] * (squares < (1 - 1 / math.e) * limit)).max(0) + 0.5)

        typical = np.median(moves, axis=2)
        early = lags <= count / 2
        plateau = np.median(moves[~early].mean(0), axis=1)
        local = last_lag_short_of(np.where(early[:, None], typical, np.inf), plateau)
        hopping = last_lag_short_of(moves.mean(2), 2 * points.var((0, 2)))
        return cls(local, np.maximum(local, hopping))

    @property
    def local(self) -> float:
        return float(self.within_wells.max())

    @property
    def slowest(self) -> float:
        return float(self.between_wells.max())
