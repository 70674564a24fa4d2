"""One population of a molecule's walkers, which branch on a value until all have ended.

It needs nothing from the engine but stepping and copying snapshots. The force is optional.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from rl_rare.agents.approximators.kernels import KernelValue
from rl_rare.agents.rollouts.branching import Populations
from rl_rare.agents.windows import Windows
from rl_rare.envs.arrays import Array
from rl_rare.envs.molecules.molecule import Molecule
from rl_rare.envs.storage import stored

if TYPE_CHECKING:
    from rl_rare.envs.molecules.engine import Engine

WINDOW = 3  # strides over which the value's temporal differences are taken


@stored("Plan")
@dataclass(frozen=True)
class PopulationSettings:
    longest: int  # readings, after which walkers are cut off, unless there is a horizon
    value: KernelValue | None = None  # with None, walkers do not branch
    size: int = 1  # the number of walkers that branching aims at
    gain: float = 0.0  # the added force, in units of kT ∇V
    keeps_paths: int = 0  # the most that are kept, of those that hit
    keeps_atoms: bool = False


@stored("Path")
@dataclass
class Path:
    variables: Array  # (readings, variables)
    weight: float
    origin: int  # the walker or the population that it came from; only those are independent
    frames: Array | None = None  # (readings, atoms + 3, 3), with the box vectors last
    ends: tuple[int, int] = 0, 1  # of a transition: the places that it goes between
    waited: float = 0.0  # in wells on the way, which the readings leave out

    def duration(self, molecule: Molecule) -> float:
        return (len(self.variables) - 1) * molecule.reading_time + self.waited

    def reversed(self) -> Path:
        frames = None if self.frames is None else self.frames[::-1]
        return replace(self, variables=self.variables[::-1], frames=frames, ends=self.ends[::-1])


@stored("Outcome")
@dataclass
class Outcome:
    term: float = 0.0  # in the estimate: the weight of the hits
    hits: int = 0
    cut_off: float = 0.0  # the weight that walkers who were cut off were expected to add
    paths: list[Path] = field(default_factory=list)


@dataclass
class _Walkers:
    snapshots: Array
    variables: Array
    trails: Any  # objects: each a pair of the latest reading and the trail before it

    def __getitem__(self, index: Any) -> _Walkers:
        return _Walkers(*(array[index] for array in vars(self).values()))

    def __len__(self) -> int:
        return len(self.snapshots)


class Population:
    def __init__(self, engine: Engine, plan: PopulationSettings, starts: Array, key: int) -> None:
        """The engine must have been seeded. The snapshots of the `starts` share a weight of 1."""
        self.engine, self.molecule, self.plan = engine, engine.molecule, plan
        self._random, self._reading = np.random.default_rng(key), 0
        self._arrivals: list[tuple[Any, float]] = []  # trails with their weights
        count, variables = len(starts), self.molecule.observe(starts)
        self._walkers = _Walkers(starts.copy(), variables, np.empty(count, object))
        self._weights = Populations(np.zeros(count, np.intp), plan.size, -math.log(count))

    def run(self) -> Outcome:
        molecule, value = self.molecule, self.plan.value
        self._extend_trails()
        while len(self._walkers) and self._reading < (molecule.readings or self.plan.longest):
            if value is not None and self._reading % molecule.stride == 0:
                values = value(self._features, self._windows_left)
                self._walkers = self._walkers[self._weights.branch(values, self._random)]
            self._advance()
            self._drop_ended()
        values = np.zeros(1) if value is None else value(self._features)
        cut_off = float(np.exp(self._weights.log_weights + values).sum())
        term = math.fsum(weight for _, weight in self._arrivals)
        return Outcome(term, len(self._arrivals), cut_off, self._paths())

    @property
    def _features(self) -> Array:
        return self._walkers.variables[:, : self.molecule.feature_count]

    @property
    def _windows_left(self) -> float:
        readings = (self.molecule.readings or math.inf) - self._reading
        return readings / (WINDOW * self.molecule.stride)

    def _advance(self) -> None:
        plan, walkers, forces = self.plan, self._walkers, None
        if plan.gain and plan.value is not None and len(walkers):
            slopes = plan.value.gradient(self._features, self._windows_left)
            forces = plan.gain * np.asarray(self.molecule.kT) * slopes
        self._weights.log_weights += self.engine.advance(walkers.snapshots, forces)
        walkers.variables = self.molecule.observe(walkers.snapshots)
        self._reading += 1
        self._extend_trails()

    def _drop_ended(self) -> None:
        molecule, walkers, value = self.molecule, self._walkers, self.plan.value
        ended = molecule.stops(walkers.variables) | (self._reading == molecule.readings)
        if ended.any():
            hit = ended & molecule.counts(walkers.variables)
            weights = np.exp(self._weights.log_weights[hit])
            self._arrivals += zip(walkers.trails[hit], weights, strict=True)
            values = np.log(hit + (1.0 if value is None else value.miss))
            self._walkers = walkers[self._weights.keep(~ended, values)]

    def _extend_trails(self) -> None:
        """Copies of a walker share the trail behind them, and one that nobody holds is freed."""
        walkers = self._walkers
        for row, snapshot in enumerate(walkers.snapshots if self.plan.keeps_paths else ()):
            frame = self.engine.frame(snapshot) if self.plan.keeps_atoms else None
            walkers.trails[row] = walkers.variables[row], frame, walkers.trails[row]

    def _paths(self) -> list[Path]:
        """Drawn by their weights with one comb, so that they share the weight of all hits."""
        count = min(self.plan.keeps_paths, len(self._arrivals))
        if not count:
            return []
        totals = np.cumsum([weight for _, weight in self._arrivals])
        teeth = (self._random.random() + np.arange(count)) * totals[-1] / count
        paths, drawn = [], np.unique(totals.searchsorted(teeth), return_counts=True)
        for index, times in zip(*drawn, strict=True):
            trail, readings = self._arrivals[index][0], []
            while trail is not None:
                *reading, trail = trail
                readings.append(reading)
            variables, frames = zip(*reversed(readings), strict=True)
            atoms = np.array(frames) if self.plan.keeps_atoms else None
            paths.append(Path(np.array(variables), float(times * totals[-1] / count), 0, atoms))
        return paths


def windows_from(engine: Engine, snapshots: Array) -> Windows:
    """One plain window from each snapshot, with no regard to the horizon."""
    molecule, snapshots = engine.molecule, snapshots.copy()
    variables, size = molecule.observe(snapshots), molecule.feature_count
    starts, alive = variables[:, :size].copy(), np.ones(len(snapshots), bool)
    for _ in range(WINDOW * molecule.stride):
        engine.advance(moving := snapshots[alive])
        snapshots[alive], variables[alive] = moving, molecule.observe(moving)
        alive &= ~molecule.stops(variables)
    return Windows(starts, variables[:, :size], alive, molecule.counts(variables))
