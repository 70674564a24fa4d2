"""Cells under a horizon, where time is one more coordinate.

The horizon is cut into slices. At the start of each, every occupied cell sends out a few walkers,
however unlikely it is. Going back through their moves then gives each cell's value.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from rl_rare.agents.walkers import Walkers
from rl_rare.envs.arrays import Array, Indices, Mask
from rl_rare.training import tuning
from rl_rare.training.exploring.lattice import Lattice, distinct
from rl_rare.training.exploring.pushing import pushed
from rl_rare.training.pilot import Pilot

_NOTHING = -1e300  # as a log, which unlike −inf can be subtracted from itself


@dataclass(frozen=True)
class Slice:
    """Its moves are in the order of their cells, of which each has as many."""

    clock: int
    states: Array  # (state, cells): one in each, drawn by weight
    log_weights: Array  # (cells,), with what paths have earned
    homes: Indices  # the cell of each walker that went on from the slice before
    gains: Array  # (moves,): the log of each one's share of its cell, with what it earned
    going: Mask  # the moves whose walkers went on
    ended: Mask  # and those whose paths ended
    ends: Walkers  # of the latter


class Sweep:
    """It follows the walkers whose weight is within e^−depth of the largest at their time.

    Its weights can be off by several factors of e, so no estimate rests on them.
    """

    def __init__(self, pilot: Pilot, lattice: Lattice, lag: int, depth: float) -> None:
        self.depth, self.slices = depth, list[Slice]()
        bias, each = pilot.task.problem.bias(pilot.task.s), len(tuning.PUSH_COSTS)
        random = np.random.default_rng([pilot.next_key(), 1])
        walkers = Walkers.at(pilot.starts(tuning.PILOT_PATHS), -math.log(tuning.PILOT_PATHS))
        while len(walkers):
            clock = int(walkers.clocks[0])
            pilot.tell(f"Exploring: {depth:.0f} kT deep, at step {clock} of {pilot.task.steps}.")
            lattice, homes = _located(lattice, walkers.states)
            totals = _log_totals(homes, walkers.log_weights)
            cells = np.repeat(np.arange(len(totals)), each)
            parents = _drawn(cells, homes, np.exp(walkers.log_weights - totals[homes]), random)
            first = Walkers.at(walkers.states.take(parents, 1), clock=clock)
            moved = pushed(pilot, first, lag, depth + totals[cells] - totals.max())
            # The shares add up to 1 on average, and making them do so removes much noise.
            gains = moved.log_weights - _log_totals(cells, moved.log_weights)[cells]
            gains -= bias * moved.observables
            later, ended = totals[cells] + gains, ~moved.alive
            going = moved.alive & (later > later[moved.alive].max(initial=_NOTHING) - depth)
            own = first.states[:, ::each].copy(), totals, homes, gains, going, ended, moved[ended]
            self.slices.append(Slice(clock, *own))
            walkers = replace(moved, log_weights=later)[going]

    @property
    def hits(self) -> Array:
        """The states (state, walkers) in which paths hit."""
        return np.hstack([each.ends.states[:, each.ends.hit] for each in self.slices])

    def valued(self, reward: Callable[[Walkers], Array]) -> Values:
        """With this reward for the end of a path."""
        values, onward = list[Array](), np.zeros(0)
        for own in reversed(self.slices):
            worths = np.full(len(own.gains), -np.inf)
            worths[own.going] = onward
            if len(own.ends):
                worths[own.ended] = reward(own.ends)
            cells = np.arange(len(worths)) // len(tuning.PUSH_COSTS)
            values.append(_log_totals(cells, worths + own.gains))
            onward = values[-1][own.homes]
        return Values(self, values[::-1])


@dataclass(frozen=True)
class Values:
    sweep: Sweep
    by_slice: list[Array]  # the log of what a path from each cell is worth

    @property
    def log_total(self) -> float:
        """Of what all paths are worth. It is −inf if none of them counted."""
        total = float(np.logaddexp.reduce(self.sweep.slices[0].log_weights + self.by_slice[0]))
        return total if total > _NOTHING / 2 else -math.inf

    @property
    def log_shares(self) -> list[Array]:
        """Of that total, which goes through each cell."""
        total, pairs = self.log_total, zip(self.sweep.slices, self.by_slice, strict=True)
        return [own.log_weights + values - total for own, values in pairs]

    @property
    def needed_depth(self) -> float:
        """To which the paths that matter go."""
        if self.log_total == -math.inf:
            return self.sweep.depth
        pairs = zip(self.sweep.slices, self.log_shares, strict=True)
        return max(float(np.exp(x) @ (own.log_weights.max() - own.log_weights)) for own, x in pairs)


def _located(lattice: Lattice, states: Array) -> tuple[Lattice, Indices]:
    """A number for the cell of each state, once the cells are wide enough to be few."""
    while True:
        cells, homes = distinct(lattice.locate(states)[0])
        if len(cells) <= tuning.SLICE_CELLS[len(states)]:
            return lattice, homes
        levels = np.array([len(np.unique(row)) for row in lattice.places(cells)])
        widened = np.arange(len(levels)) == levels.argmax()
        lattice = lattice.scaled(np.where(widened, tuning.COARSENING**0.5, 1.0))


def _log_totals(groups: Indices, logs: Array) -> Array:
    tops = np.full(groups.max() + 1, _NOTHING)
    np.maximum.at(tops, groups, logs)
    return np.asarray(tops + np.log(np.bincount(groups, np.exp(logs - tops[groups])) + 1e-300))


def _drawn(cells: Indices, homes: Indices, shares: Array, random: np.random.Generator) -> Indices:
    """A walker from each of the `cells`, by the shares that walkers have in their `homes`."""
    order = np.argsort(homes.astype(np.int16), kind="stable")
    marks = cells + random.uniform(1e-9, 1 - 1e-9, len(cells))  # clear of rounding in the sums
    return np.asarray(order[np.searchsorted(np.cumsum(shares[order]), marks)])
