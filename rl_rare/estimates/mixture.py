"""Fresh paths from several forces in turn, each weighted against all of them.

A route that only one force takes then keeps its full weight, and a force that seldom takes a route
gives it no huge weights. With equal numbers of paths from each force the mean weight is unbiased.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count
from typing import NamedTuple

import numpy as np

from rl_rare.agents.approximators.base import Approximator
from rl_rare.agents.batch import Batch
from rl_rare.agents.rollouts.branching import Populations
from rl_rare.agents.rollouts.rollout import Rollout
from rl_rare.agents.starts import Starts
from rl_rare.agents.walkers import Walkers
from rl_rare.agents.workers import Workers
from rl_rare.envs.arrays import Array, Indices, Mask
from rl_rare.envs.dynamics.control import log_weight
from rl_rare.envs.errors import DivergenceError
from rl_rare.envs.numerics.jit import inline, jit
from rl_rare.envs.numerics.noise import noise_key
from rl_rare.envs.problems.no_horizon import Passage

_CHUNK_STEPS = 200_000  # of all its walkers in one window
_MOST_WALKERS = 2048  # that are advanced together
_BRANCHINGS = 32  # in a typical path: often enough that weights never drift far apart
_LONGEST = 200  # typical paths' lengths, after which a walker with no horizon is cut off
_MOST_WORK = 10  # the same for the mean of a chunk's walkers, which bounds the time of a bad force
_FARTHEST = 1e30  # beyond any unit's scale, and yet a runaway's next step seldom overflows
_log_weight = inline(log_weight)


class Generation(NamedTuple):
    """The walkers of a chunk at their start, or after one of its windows."""

    seen: Array  # (walkers, columns): what is kept of their states
    log_weights: Array  # with what they have earned
    alive: Mask
    hit: Mask
    parents: Indices  # of the next generation, whose log-weights begin with these `changes`
    changes: Array | float


@dataclass(frozen=True)
class _Lines:
    """What a walker hands down to its copies. Walkers are the last axis."""

    walkers: Walkers  # their weights are ln(original / own force's density), without branching
    ratios: Array  # ln(each force's density / their own force's)
    departures: Indices
    numbers: Indices  # of the first walkers that they descend from

    def __getitem__(self, rows: Indices) -> _Lines:
        return _Lines(
            self.walkers[rows], self.ratios[:, rows], self.departures[rows], self.numbers[rows]
        )

    def mixed(self, log_shares: Array) -> Walkers:
        """Weighted against all forces."""
        shift = np.logaddexp.reduce(log_shares + self.ratios, axis=0)
        return replace(self.walkers, log_weights=self.walkers.log_weights - shift)


@dataclass(frozen=True)
class Chunk:
    """The walkers of some populations, each as it ended or was cut off while still alive."""

    force: int  # which force drew them
    size: int  # the number of populations
    walkers: Walkers  # their weights are ln(original / mixture density)
    own_log_weights: Array  # ln(original / that force's density)
    populations: Indices
    rows: Indices  # of the starts that they descend from
    departures: Indices  # each one's clock when it was last in the basin
    cut_off: float  # ln of the total worth of those that are still alive
    steps: int
    paths: list[Array]  # each one's states (times, state), if they were kept
    generations: list[Generation]  # if the mixture `sees` them

    def terms(self, bias: float, own: bool = False) -> Array:
        """The log of each population's total in the estimate."""
        walkers = replace(self.walkers, log_weights=self.own_log_weights) if own else self.walkers
        totals = np.full(self.size, -np.inf)
        np.logaddexp.at(totals, self.populations, walkers.terms(bias))
        return totals


@dataclass(frozen=True)
class Mixture:
    """Walkers of one population branch on the value. A population of one is a plain path."""

    rollout: Rollout
    forces: list[Approximator]
    workers: Workers
    population: int = 1
    starts: Array | None = None  # (rows, state), in place of the system's
    duration: float | None = None  # of a typical path in steps, where there is no horizon
    basin: Callable[[Array], Mask] | None = None  # tests states (rows, state)
    longest: float = _LONGEST
    keeps_ends: bool = False  # whether a tally keeps some of the states in which paths hit
    sees: Callable[[Array], Array] | None = None  # what a critic keeps of states (state, walkers)

    @property
    def length(self) -> int:
        return self.rollout.task.steps or math.ceil(self.duration or 1)

    @cached_property
    def _starts(self) -> Starts | None:
        return None if self.starts is None else Starts(self.starts, self.forces)

    def _first_walkers(self, key: int, count: int) -> tuple[Walkers, Indices]:
        if self._starts is None:
            return self.rollout.first_walkers(self.forces, key, count), np.zeros(count, np.intp)
        return self._starts.draw(key, count)

    def draw(
        self, key: int, populations: int, skip: int = 0, keep: bool = False
    ) -> Iterator[Chunk]:
        """All ranks get every chunk but the first `skip`, in an order that is always the same."""
        forces, workers = len(self.forces), self.workers
        # Forces take turns, so shares are unequal only where their number does not divide evenly.
        shares = [len(range(force, populations, forces)) for force in range(forces)]
        with np.errstate(divide="ignore"):
            log_shares = np.log(np.array(shares) / populations)[:, None]
        size = max(1, self._chunk_walkers(shares[0] * self.population) // self.population)
        jobs = (
            (force, min(size, share - first), noise_key(key, force, first))
            for first in range(0, shares[0], size)
            for force, share in enumerate(shares)
            if first < share
        )
        return workers.stream(lambda job: self._chunk(*job, log_shares, keep), jobs, skip)

    def _chunk_walkers(self, total: int) -> int:
        """Chunks fill the vectors, and come in pairs, so that a second thread is not left idle."""
        most = min(_MOST_WALKERS, max(16, _CHUNK_STEPS // self._window // 16 * 16))
        if self.population > 1 or 2 * total <= most:
            return most
        return 16 * math.ceil(total / (2 * math.ceil(total / (2 * most))) / 16)

    @property
    def _window(self) -> int:
        """The steps between two tests of which walkers have ended, or should branch."""
        if self.population > 1:
            return max(min(4, self.length // 8 + 1), min(self.length // _BRANCHINGS, 512))
        if self.rollout.task.problem.stops_early:
            return int(np.clip(self.length // 8, 16, 512))
        return min(self.length, 4096) if self.rollout.can_pause else self.length

    def _batch_length(self, walkers: int) -> int:
        """A plain path's window can be cut to suit the cache, or grow to spare Python's time."""
        if self.population > 1 or not self.rollout.can_pause:
            return self._window
        for_few = min(self.length, _CHUNK_STEPS // 16 // walkers)
        longest = max(self._window, self.length // 8, for_few)
        return min(longest, max(16, self.rollout.batch_steps(self.forces[0]) // walkers))

    def _advanced(self, force: Approximator, key: int, walkers: Walkers) -> tuple[Batch, Walkers]:
        """With no horizon paths are so long that a few may run off to infinity. They miss."""
        rollout, own = self.rollout, (force, key, walkers, self._batch_length(len(walkers)))
        try:
            return rollout.advance(*own)
        except DivergenceError:
            if not isinstance(problem := rollout.task.problem, Passage):
                raise
            return rollout.asking(replace(problem, farthest=_FARTHEST)).advance(*own)

    def _moved(self, force: int, key: int, lines: _Lines) -> tuple[Batch, _Lines]:
        before, ratios, departures = lines.walkers, lines.ratios.copy(), lines.departures
        batch, after = self._advanced(self.forces[force], key, before)
        for index, other in enumerate(self.forces):
            if index != force:
                ratios[index] += after.log_weights - before.log_weights
                ratios[index] -= log_weights_under(other, batch)
        if self.basin is not None:
            departures = _last_inside(self.basin, batch, before.clocks, departures)
        return batch, _Lines(after, ratios, departures, lines.numbers)

    def _chunk(self, force: int, size: int, key: int, log_shares: Array, keep: bool) -> Chunk:
        task, random = self.rollout.task, np.random.default_rng([key, 1])
        bias, steps = task.problem.bias(task.s), 0
        walkers, rows = self._first_walkers(key, size * self.population)
        populations, numbers = Populations.of(size, self.population), np.arange(len(walkers))
        lines = _Lines(walkers, np.zeros((len(self.forces), len(numbers))), 0 * numbers, numbers)
        pieces: list[list[Array]] = [[] for _ in numbers if keep]
        ended, generations = [], self._generation(walkers, numbers, 0.0)
        for turn in count():
            self.workers.heed_stop()
            batch, lines = self._moved(force, noise_key(key, turn), lines)
            steps += int(batch.lived.sum())
            for column, number in enumerate(lines.numbers if keep else ()):
                stretch = batch.states[min(turn, 1) : batch.lived[column] + 1, :, column]
                pieces[number].append(stretch.copy())
            mixed, copied = lines.mixed(log_shares), populations.log_weights
            worths = mixed.log_weights - bias * mixed.observables
            worths += self.forces[force].last_values(batch)
            going = mixed.alive & (mixed.clocks < self.longest * self.length)
            going &= steps < _MOST_WORK * size * self.population * self.length
            weighed = replace(mixed, log_weights=mixed.log_weights + copied)
            own = lines.walkers.log_weights + copied
            arrays = own, populations.members, lines.departures, worths + copied, lines.numbers
            ended.append((weighed[~going], *(array[~going] for array in arrays)))
            parents = populations.keep(going, mixed.terms(bias))
            if self.population > 1:
                parents = parents[populations.branch(worths[going], random)]
            changes = populations.log_weights - copied[parents]
            generations += self._generation(weighed, parents, changes)
            if not len(parents):
                break
            lines = lines[parents]
        parts, *columns = zip(*ended, strict=True)
        own, members, departures, worths, numbers = map(np.concatenate, columns)
        walkers = Walkers.joined(list(parts))
        cut_off = float(np.logaddexp.reduce(worths[walkers.alive], initial=-np.inf))
        paths = [np.concatenate(pieces[number]) for number in numbers if keep]
        origins = members, rows[numbers], departures
        return Chunk(force, size, walkers, own, *origins, cut_off, steps, paths, generations)

    def _generation(
        self, walkers: Walkers, parents: Indices, changes: Array | float
    ) -> list[Generation]:
        if self.sees is None:
            return []
        task, seen = self.rollout.task, self.sees(walkers.states)
        log_weights = walkers.log_weights - task.problem.bias(task.s) * walkers.observables
        return [Generation(seen, log_weights, walkers.alive, walkers.hit, parents, changes)]


def _last_inside(
    basin: Callable[[Array], Mask], batch: Batch, clocks: Indices, before: Indices
) -> Indices:
    """Looking back from the batch's end, since most walkers were inside a moment ago."""
    latest, pending, end, span = before.copy(), np.arange(batch.paths), len(batch.states), 8
    while end > 1 and len(pending):
        first = max(1, end - span)
        inside = basin(_picked(batch.states[first:end], pending).T).reshape(end - first, -1)
        found, steps = inside.any(0), end - 1 - inside[::-1].argmax(0)
        latest[pending[found]] = (clocks[pending] + np.minimum(steps, batch.lived[pending]))[found]
        pending, end, span = pending[~found], first, 4 * span
    return latest


@jit
def _picked(states: Array, paths: Indices) -> Array:
    """(state, steps × paths). NumPy would first copy all paths, if they are not contiguous."""
    picked = np.empty((states.shape[1], len(states) * len(paths)))
    for i in range(states.shape[1]):
        for j in range(len(states)):
            for p in range(len(paths)):
                picked[i, j * len(paths) + p] = states[j, i, paths[p]]
    return picked


def log_weights_under(other: Approximator, batch: Batch) -> Array:
    """The log-weights that the batch's paths would have, had `other` drawn them."""
    assert not batch.is_plain, "a plain batch has kept no noise"
    forces = other.task.applied(other.forces(batch.states[:-1], batch.times[:-1]))
    return _reweigh(forces, batch.forces, *batch.scores, batch.lived)


@jit
def _reweigh(
    forces: Array, drawn_with: Array, noises: Array, inverse_scale: Array, lived: Indices
) -> Array:
    steps, components, paths = forces.shape
    totals = np.zeros(paths)
    for j in range(steps):
        for c in range(components):
            for p in range(paths):
                shift = forces[j, c, p] * inverse_scale[c]
                # The noise that gives the same step under the other force.
                noise = noises[j, c, p] + drawn_with[j, c, p] * inverse_scale[c] - shift
                totals[p] += _log_weight(shift, noise) if j < lived[p] else 0.0
    return totals
