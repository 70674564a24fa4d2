"""A mean first-passage time from sums over independent walkers: of transitions, and of states.

The rate from a well to another, or to reach, is the flux of transitions between them over the
weight of the well's states. With one well that is the answer, and several make a Markov chain.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse.csgraph import connected_components

from rl_rare.envs.arrays import Array, Mask
from rl_rare.envs.storage import stored
from rl_rare.estimates.chain import Chain

_MISSED = 0.1  # of a known flux; a few light paths may be all that was seen of it
_FEW = 0.25  # of the walkers, in the second half of a run
_IMPORTANT = 0.1  # the share of the mean time from which a well must be sampled soundly


@stored("Stretch")
@dataclass(frozen=True)
class Stretch:
    """What the walkers found in a stretch of time. The ends are the wells, and last reach."""

    fluxes: Array  # (walkers, ends, ends), the same both ways
    masses: Array  # (walkers, wells)
    visited: Mask  # (walkers, wells)
    sums: Array  # (3, ends, ends): the transitions' number, squared weights and weighted durations
    lost: float  # the most that the paths which were cut off could have weighed
    starts: Array  # (paths, 2): where paths from the start ended, and after what time

    @classmethod
    def of(cls, paths: Array, masses: Array, visited: Mask, lost: float, starts: Array) -> Stretch:
        """A row of `paths` has a transition's walker, its two ends, its weight and its duration."""
        (walkers, first, last), (weights, durations) = paths.T[:3].astype(int), paths.T[3:]
        shape = (masses.shape[1] + 1,) * 2
        fluxes, sums = np.zeros((len(masses), *shape)), np.zeros((3, *shape))
        for ends in (first, last), (last, first):
            np.add.at(fluxes, (walkers, *ends), weights)
            for total, terms in zip(sums, [1.0, weights**2, weights * durations], strict=True):
                np.add.at(total, ends, terms)
        return cls(fluxes, masses, visited, sums, lost, starts)


class Flux:
    def __init__(
        self, stretches: list[Stretch], known: Array | float = 0.0, heavy: Sequence[int] = ()
    ) -> None:
        """`known` fluxes, for a unit of mass in all wells, stand in for any that were missed. The
        `heavy` wells are known to count."""
        self.stretches, self._heavy = stretches, heavy
        # Noise can take the mass of a well that hardly counts below zero.
        self.masses = np.abs(self._sum("masses", stretches).sum(0)) + 1e-300
        found, known = self._sum("fluxes", stretches).sum(0), known * self.masses.sum()
        self.missed = found < _MISSED * known
        self.fluxes = np.where(self.missed, known, found)
        self.counts, self._squares, self._durations = self._sum("sums", stretches)
        self.paths = int(self.counts.sum() / 2)
        starts = np.concatenate([each.starts for each in stretches])
        self._first_ends, self._first_times = starts[:, 0].astype(int), starts[:, 1]
        self.components = connected_components(self.fluxes > 0)[1]
        self._linked = self.components == self.components[-1]  # to reach
        self.is_known = bool(self._linked[0] and self._linked[self._first_ends].all())

    @staticmethod
    def _sum(name: str, stretches: list[Stretch]) -> Array:
        return np.asarray(np.sum([getattr(each, name) for each in stretches], axis=0))

    @cached_property
    def chain(self) -> Chain:
        wells = len(self.masses)
        logs = np.full((wells + 1, wells + 2), -np.inf)
        with np.errstate(divide="ignore"):
            logs[:wells, :-1] = np.log(self.fluxes[:wells]) - np.log(self.masses)[:, None]
        logs[np.flatnonzero(~self._linked), wells] = 0.0  # no path gets there, so any exit will do
        return Chain(logs, np.zeros(logs.shape))

    def _waits(self, chain: Chain) -> Array:
        """The mean time that is in store for each path from the start."""
        times = np.append(chain.mean_steps(), 0.0).astype(float)
        return np.asarray(self._first_times + times[self._first_ends])

    @cached_property
    def log_rate(self) -> float:
        return -math.log(self._waits(self.chain).mean()) if self.is_known else math.nan

    @cached_property
    def _slopes(self) -> Array:
        """Of ln k in the log of each rate, (wells, ends)."""
        return self.chain.sensitivities(lambda chain: -math.log(self._waits(chain).mean()))[
            :-1, :-1
        ]

    @property
    def effects(self) -> Array:
        """The slope of ln k in the log of each flux, (ends, ends)."""
        slopes = np.vstack([self._slopes, np.zeros(len(self.fluxes))])
        return np.asarray(slopes + slopes.T)

    @cached_property
    def _halves(self) -> list[list[Stretch]]:
        middle = len(self.stretches) // 2
        return [self.stretches[:middle], self.stretches[middle:]] if middle else [self.stretches]

    @cached_property
    def _parts(self) -> Array:
        """What each half of each walker adds to the error of ln k, (halves, walkers)."""
        fluxes, masses = (
            np.array([self._sum(name, half) for half in self._halves])
            for name in ("fluxes", "masses")
        )
        shares = (fluxes / (self.fluxes + 1e-300))[:, :, :-1] - (masses / self.masses)[..., None]
        return np.asarray((shares * self._slopes).sum((2, 3)))

    @cached_property
    def stderr(self) -> float:
        """From the scatter of the walkers, or of their halves if that is wider.

        A few walkers can agree by chance.
        """
        if not self.is_known:
            return math.inf
        walkers = max(_error(self._parts.sum(0)), _error(self._parts.ravel()), self.effective**-0.5)
        waits = self._waits(self.chain)
        return math.hypot(walkers, float(waits.std() / waits.mean()) / math.sqrt(len(waits)))

    @property
    def drift(self) -> float:
        """Between the halves of the run, in standard errors."""
        change = self._parts[-1] - self._parts[0]
        return abs(float(change.sum())) / (_error(change) + 1e-300)

    @cached_property
    def effective(self) -> float:
        """The number of equal transitions that would leave as much noise in the rate."""
        spreads = np.sqrt(self._squares) / (self.fluxes + 1e-300)
        return 2 / float(((self.effects * spreads) ** 2).sum())

    @property
    def shares(self) -> Array:
        """Of the mean time, that is spent in each well."""
        return np.asarray(self._slopes.sum(1))

    @cached_property
    def mixed(self) -> float:
        """The share of walkers that came by the basin, the wells that count and a last transition,
        in each half of the run."""
        if not self.is_known:
            return 0.0
        needed = (self.shares > _IMPORTANT) | (np.arange(len(self.masses)) == 0)
        done = [
            self._sum("visited", half)[:, needed].all(1) & self._sum("fluxes", half)[:, -1].any(1)
            for half in self._halves
        ]
        return float(np.all(done, axis=0).mean())

    @property
    def left_out(self) -> list[int]:
        """Heavy wells that no transitions have joined to the rest, or that few walkers came by."""
        callers = self._sum("visited", self._halves[-1]).astype(bool).mean(0)
        return [well for well in self._heavy if not self._linked[well] or callers[well] < _FEW]

    def committors(self, basin: Mask) -> Array:
        """For each end, the chance of reach before the `basin` wells."""
        return self.chain.committors(basin)[:-1].astype(float)

    def currents(self, basin: Mask) -> Array:
        """The net flux (ends, ends) of the paths that are on their way from the basin to reach."""
        committors = self.committors(basin)
        return np.asarray(self.fluxes * (committors - committors[:, None]).clip(0))

    def durations(self, basin: Mask) -> tuple[float, float]:
        """The mean time that a transition spends between wells, and that it waits in them."""
        currents, committors = self.currents(basin), self.committors(basin)[:-1]
        moving = (currents * self._durations / (self.fluxes + 1e-300)).sum()
        waiting = self.masses @ (committors * (1 - committors))
        total = currents[:-1][basin].sum()
        return float(moving / total), float(waiting / total)

    @property
    def cut_off(self) -> float:
        """The most that the paths which were cut off could be of the transitions."""
        lost = sum(each.lost for each in self.stretches)
        found = self.currents(np.arange(len(self.masses)) == 0)[0].sum() if self.is_known else 0.0
        return float(lost / (lost + found)) if lost else 0.0


def _error(parts: Array) -> float:
    """Of a sum of independent parts."""
    return float(np.std(parts, ddof=1) * math.sqrt(len(parts)))
