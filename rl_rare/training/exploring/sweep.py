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
from rl_rare.training.exploring.pushing import Pusher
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

    def __init__(self, pilot: Pilot, lattice: Lattice, lag: int, depth: float, heat: float) -> None:
        self.depth, self.heat, self.slices = depth, heat, list[Slice]()
        bias, pushes = pilot.task.problem.bias(pilot.task.s) / heat, len(tuning.PUSH_COSTS)
        push, random = Pusher(pilot, heat), np.random.default_rng([pilot.next_key(), 1])
        walkers = Walkers.at(pilot.starts(tuning.PILOT_PATHS), -math.log(tuning.PILOT_PATHS))
        while len(walkers):
            clock = int(walkers.clocks[0])
            pilot.tell(
                f"Exploring: {heat * depth:.0f} kT deep, at step {clock} of {pilot.task.steps}."
            )
            lattice, homes = _located(lattice, walkers.states)
            totals = _log_totals(homes, walkers.log_weights)
            each = pushes * math.ceil(tuning.PILOT_PATHS / pushes / len(totals))
            cells = np.repeat(np.arange(len(totals)), each)
            # Light walkers are those on a cell's high side, whose climb must not be lost.
            shares = walkers.log_weights - totals[homes]
            chances = tuning.PARENT_POWER * shares
            chances -= _log_totals(homes, chances)[homes]
            parents = _drawn(cells, homes, np.exp(chances), random)
            first = Walkers.at(walkers.states.take(parents, 1), (shares - chances)[parents], clock)
            moved = push(first, lag, depth + totals[cells] - totals.max()).walkers
            reaches = np.abs(moved.states - first.states) / lattice.widths[:, None]
            moved.log_weights[(reaches > tuning.RUNAWAY).any(0)] = -np.inf
            # The shares add up to 1 on average, and making them do so removes much noise.
            gains = moved.log_weights - _log_totals(cells, moved.log_weights)[cells]
            gains -= bias * moved.observables
            later, ended = totals[cells] + gains, ~moved.alive
            going = moved.alive & (later > later[moved.alive].max(initial=_NOTHING) - depth)
            usual = _drawn(cells[::each], homes, np.exp(shares), random)
            own = walkers.states.take(usual, 1), totals, homes, gains, going, ended, moved[ended]
            self.slices.append(Slice(clock, *own))
            walkers = replace(moved, log_weights=later)[going]

    @property
    def hits(self) -> Array:
        """The states (state, walkers) in which paths hit."""
        return np.hstack([each.ends.states[:, each.ends.hit] for each in self.slices])

    @property
    def has_enough_hits(self) -> bool:
        return self.hits.shape[1] >= tuning.LEAST_ARRIVALS

    def valued(self, reward: Callable[[Walkers], Array]) -> Values:
        """With this reward for the end of a path."""
        values, ends, onward = list[Array](), list[Array](), np.zeros(0)
        for own in reversed(self.slices):
            worths = np.full(len(own.gains), -np.inf)
            worths[own.going] = onward
            if len(own.ends):
                worths[own.ended] = reward(own.ends)
            cells = np.arange(len(worths)) // (len(worths) // len(own.log_weights))
            values.append(_log_totals(cells, worths + own.gains))
            ends.append((worths + own.gains + own.log_weights[cells])[own.ended])
            onward = values[-1][own.homes]
        return Values(self, values[::-1], np.concatenate(ends[::-1]))


@dataclass(frozen=True)
class Values:
    sweep: Sweep
    by_slice: list[Array]  # the log of what a path from each cell is worth
    of_ends: Array  # and of all that ends as each of the sweep's walkers did

    @property
    def last_states(self) -> Array:
        """(state, walkers), of the paths that matter at all."""
        states = np.hstack([each.ends.states for each in self.sweep.slices])
        return states[:, self.of_ends > self.log_total - tuning.DEPTH]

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
    def spare_depth(self) -> float:
        """By which the sweep went further than the paths that matter."""
        if self.log_total == -math.inf:
            return 0.0
        pairs = zip(self.sweep.slices, self.log_shares, strict=True)
        needed = max(np.exp(x) @ (own.log_weights.max() - own.log_weights) for own, x in pairs)
        return self.sweep.depth - float(needed)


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
    order = np.argsort(homes.astype(np.min_scalar_type(homes.max())), kind="stable")
    marks = cells + random.uniform(1e-9, 1 - 1e-9, len(cells))  # clear of rounding in the sums
    return np.asarray(order[np.searchsorted(np.cumsum(shares[order]), marks)])
