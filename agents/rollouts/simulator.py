"""The pieces of work that a process does with a molecule. Each follows from its key alone."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rl_rare.agents.approximators.umbrellas import Umbrellas
from rl_rare.agents.rollouts.population import Outcome, Population, PopulationSettings, windows_from
from rl_rare.agents.rollouts.shooting import Aim, Half, Shots, follow, shoot
from rl_rare.agents.windows import Windows
from rl_rare.envs.arrays import Array
from rl_rare.envs.molecules.engine import Engine
from rl_rare.envs.molecules.molecule import Molecule
from rl_rare.envs.molecules.platforms import Platform
from rl_rare.envs.molecules.starts import Start, prepared, starts_from
from rl_rare.envs.numerics.noise import noise_key
from rl_rare.envs.storage import stored

_STRETCH, _PICKED_AT_ONCE = 50, 25  # readings and strides that are judged together, for speed


@stored("Tour")
@dataclass
class BiasedStretch:
    """A stretch of some walkers under the bias."""

    variables: Array  # (strides, walkers, variables)
    last: Array  # their snapshots
    arrived: bool  # whether any got to the goal


@stored("Course")
@dataclass
class Course:
    """A stretch of one plain path, with the reading that it began at."""

    variables: Array  # (readings, variables)
    frames: Array | None  # (readings, atoms + 3, 3)
    last: Array  # its snapshot


class Simulator:
    def __init__(self, molecule: Molecule, platform: str | Platform) -> None:
        self.molecule, self.engine = molecule, Engine(molecule, platform)

    def prepare(self, key: int, start: Start, steps: int) -> Start:
        self.engine.seed(key)
        return prepared(self.engine, start, steps)

    def go_on(self, key: int, snapshot: Array | None, readings: int, atoms: bool) -> Course:
        """From a snapshot, or with None from a new start. For a rate it ends where it arrives."""
        engine, molecule = self.engine, self.molecule
        engine.seed(key, starts=snapshot is None)
        path = starts_from(engine, 1) if snapshot is None else snapshot[None]
        seen, frames = [molecule.observe(path)], [engine.frame(path[0])]
        for first in range(0, readings, _STRETCH):
            path = engine.follow(path[-1], min(_STRETCH, readings - first))
            variables = molecule.observe(path)
            arrived = molecule.stops(variables) & molecule.is_rate
            path = path[: arrived.argmax() + 1 if arrived.any() else None]
            seen.append(variables[: len(path)])
            frames += map(engine.frame, path if atoms else ())
            if arrived.any():
                break
        return Course(np.concatenate(seen), np.array(frames) if atoms else None, path[-1].copy())

    def set_out(self, key: int, aim: Aim, snapshots: list[Array | None]) -> list[Half]:
        """Plain paths from the start, until they end in a well or in reach."""
        engine = self.engine
        engine.seed(key, starts=snapshots[0] is None)
        starts = (
            starts_from(engine, len(snapshots)) if snapshots[0] is None else np.array(snapshots)
        )
        return follow(engine, aim, starts, _random(key, 1))

    def flood(
        self, key: int, umbrellas: Umbrellas, snapshots: Array, strides: int
    ) -> BiasedStretch:
        return self._under_bias(key, umbrellas, snapshots, strides, lambda variables: 0.0)[0]

    def shoot(
        self, key: int, aim: Aim, snapshots: Array, strides: int
    ) -> tuple[BiasedStretch, Shots]:
        """Flood, and shoot from some of the states on the way."""
        biased, picked, owners = self._under_bias(
            key, aim.umbrellas, snapshots, strides, aim.chances
        )
        return biased, shoot(self.engine, aim, picked, owners, _random(key, 2))

    def survey(
        self, key: int, umbrellas: Umbrellas, snapshots: Array, strides: int, chance: float
    ) -> tuple[BiasedStretch, Windows]:
        """Flood, and follow some of the states on the way for a window."""
        biased, picked, _ = self._under_bias(
            key, umbrellas, snapshots, strides, lambda variables: chance
        )
        return biased, windows_from(self.engine, picked)

    def branch(self, key: int, plan: PopulationSettings, starts: int) -> Outcome:
        self.engine.seed(key, driven=bool(plan.gain))
        snapshots = starts_from(self.engine, starts)
        return Population(self.engine, plan, snapshots, noise_key(key, 1)).run()

    def _under_bias(
        self,
        key: int,
        umbrellas: Umbrellas,
        snapshots: Array,
        strides: int,
        chances: Callable[[Array], Array | float],
    ) -> tuple[BiasedStretch, Array, list[int]]:
        """With the snapshots that were picked on the way, and the walker of each."""
        engine, molecule, random = self.engine, self.molecule, _random(key, 1)
        engine.seed(key, held=True, starts=False)
        snapshots, seen = snapshots.copy(), [molecule.observe(snapshots)]
        kept, owners, arrived = [snapshots[:0]], list[int](), False
        for first in range(0, strides, _PICKED_AT_ONCE):
            recent = []
            for _ in range(min(_PICKED_AT_ONCE, strides - first)):
                centres = umbrellas.draw(seen[-1][:, : molecule.feature_count], random)
                before = snapshots.copy()
                engine.hold(snapshots, centres, umbrellas.widths)
                seen.append(variables := molecule.observe(snapshots))
                arrived |= bool(molecule.counts(variables).any())
                # Turning back from where paths end keeps the density, as in hybrid Monte Carlo.
                if (out := molecule.stops(variables)).any():
                    out &= ~molecule.stops(seen[-2])  # a pilot path may have left one there
                    snapshots[out], variables[out] = engine.reversed(before[out]), seen[-2][out]
                recent.append(snapshots.copy())
            rows = np.concatenate(seen[-len(recent) :])
            chosen = (random.random(len(rows)) < chances(rows)) & ~molecule.stops(rows)
            kept.append(np.concatenate(recent)[chosen])
            owners += (np.flatnonzero(chosen) % len(snapshots)).tolist()
        return BiasedStretch(np.array(seen[1:]), snapshots, arrived), np.concatenate(kept), owners


def _random(key: int, use: int) -> np.random.Generator:
    return np.random.default_rng(noise_key(key, use))
