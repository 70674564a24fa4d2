"""The wells of a map: sets of cells that hold a path for far longer than it takes to cross them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from rl_rare.envs.arrays import Array, Mask
from rl_rare.estimates.chain import START, Chain
from rl_rare.training import tuning
from rl_rare.training.exploring.cell_map import AVOIDED, DIVERGED, REACHED, CellMap


@dataclass(frozen=True)
class Basins:
    """How paths go between some sets of cells. Times are in moves."""

    map: CellMap
    sets: Mask  # (sets, cells)
    chances: Array  # (sets + 2, cells): that each set is entered next, or else reach or avoid
    lost: Array  # (cells,): that a path ends in some other way first
    times: Array  # (cells,): until any of those

    @classmethod
    def of(cls, found: CellMap, sets: Mask) -> Basins:
        inside = np.asarray(sets.any(0))
        chain, ends = found.chain(inside), found.ends[[REACHED, AVOIDED]] * ~inside
        chances = np.array([chain.expected(each) for each in (*sets, *ends)])
        lost = chain.expected(np.where(inside, 0.0, found.ends[DIVERGED] + found.leak))
        return cls(found, sets, chances, lost, chain.expected(np.where(inside, 0.0, 1.0)))

    def without(self, index: int) -> Basins:
        """Paths go on through this set, which must be one cell. That needs no new elimination."""
        found, ((cell,),) = self.map, np.nonzero(self.sets[index])
        moves, through = found.moves[[cell]], self.chances[index]
        chances = np.delete(self.chances, index, 0)
        onward = (moves @ chances.T)[0]
        onward[-2:] += found.ends[[REACHED, AVOIDED], cell]
        lost = moves @ self.lost + found.ends[DIVERGED, cell] + found.leak
        visits = through / (onward.sum() + lost)
        return Basins(
            found,
            np.delete(self.sets, index, 0),
            chances + np.outer(onward, visits),
            self.lost + lost * visits,
            self.times + (1 + moves @ self.times) * visits,
        )

    @property
    def weights(self) -> Array:
        """(sets, cells): the visits that belong to each set."""
        return np.asarray(self.chances[:-2] * self.map.visits)

    @property
    def crossing_times(self) -> Array:
        """In which a typical state of each set's basin gets to the set."""
        weights = self.weights / self.weights.sum(1, keepdims=True)
        return np.asarray(1 + weights @ self.times)

    def chain(self) -> Chain:
        found, onward = self.map, self.map.moves @ self.chances.T
        onward[:, -2:] += found.ends[[REACHED, AVOIDED]].T
        rates = (self.sets * found.visits / self.weights.sum(1, keepdims=True)) @ onward
        rates[:, -2] += found.leak
        rates = np.vstack([rates * (1 - np.eye(*rates.shape)), self.chances @ found.source])
        with np.errstate(divide="ignore"):
            return Chain(np.log(rates), np.zeros(rates.shape))


def find_wells(
    found: CellMap, needs_one: bool, longest: float, holds: Callable[[Basins, int], bool]
) -> Basins:
    """With the likeliest cell of each well as its set, and the start's well first.

    A basin that holds a path for over `longest` steps is a well however slow it is to cross.
    `holds` asks plain paths whether one of the basins is more than noise in the map.
    """
    times = found.chain(order=np.argsort(-found.visits)).escape_times()
    order = np.argsort(-times * (found.visits > 0))[: tuning.MOST_WELLS]
    floors = [cell for cell in order if times[cell] * found.mean_lag > tuning.LEAST_LIFETIME]
    floors = floors or [int(found.visits.argmax())] * needs_one
    every = Basins.of(found, np.arange(len(found.cells)) == np.array(floors, int)[:, None])
    close = _merged(every, tuning.LEAST_SEPARATION, needs_one, longest)
    basins = _merged(close, tuning.SEPARATION, needs_one, longest)
    # Wells that are hardly apart are worth their legs only if one leg would wait long in them.
    waits = _waits(close.chain(), needs_one) * ~(close.sets & basins.sets.any(0)).any(1)
    if waits.sum() * found.mean_lag > tuning.LONGEST_DURATION and holds(close, int(waits.argmax())):
        basins = close
    order = np.argsort(-basins.chain().log_rates[START, :-2], kind="stable")
    return replace(basins, sets=basins.sets[order], chances=basins.chances[[*order, -2, -1]])


def _merged(basins: Basins, separation: float, needs_one: bool, longest: float) -> Basins:
    """Of two floors with no such separation between them, the later one goes."""
    while True:
        chain, count = basins.chain(), len(basins.sets)
        lifetimes = chain.lifetimes.astype(float)
        merged = lifetimes < separation * basins.crossing_times
        (failing,) = np.nonzero(merged & (lifetimes * basins.map.lag < longest))
        if not len(failing) or count == needs_one:
            return basins
        partner = int(chain.jumps[failing[-1]].argmax())
        basins = basins.without(max(failing[-1], partner if partner < count else 0))


def _waits(chain: Chain, is_rate: bool) -> Array:
    """The moves that a path which arrives spends in each well, once it has left a rate's first."""
    first = chain.log_rates[START, : chain.wells]
    committors = chain.committors((first == first.max(initial=-np.inf)) & is_rate)
    moves = chain.visits * chain.lifetimes * committors[: chain.wells]
    return np.asarray(moves / np.exp(np.longdouble(chain.log_probability())), np.float64)
