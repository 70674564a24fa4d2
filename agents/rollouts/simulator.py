"""The pieces of work that a process does with a molecule. Each follows from its key alone."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from rl_rare.agents.approximators.umbrellas import Umbrellas
from rl_rare.agents.rollouts.population import Outcome, Path, Plan, Population, Wait, windows_from
from rl_rare.agents.rollouts.shooting import Aim, Half, Shots, follow, shoot
from rl_rare.agents.windows import Windows
from rl_rare.envs.arrays import Array
from rl_rare.envs.molecules.basin import Basin
from rl_rare.envs.molecules.engine import Engine
from rl_rare.envs.molecules.molecule import Molecule
from rl_rare.envs.numerics.noise import noise_key

_STRETCH, _PICKED_AT_ONCE = 50, 25  # looks and strides that are judged together, which is quicker


@dataclass
class Tour:
    """A stretch of some walkers under the bias."""

    variables: Array  # (strides, walkers, variables)
    last: Array  # their snapshots
    arrived: bool  # whether any got to the goal


class Simulator:
    def __init__(self, molecule: Molecule, platform: str) -> None:
        self.molecule, self.engine = molecule, Engine(molecule, platform)

    def settle(self, key: int, snapshot: Array | None, looks: int) -> tuple[Array, Array]:
        """The variables along a plain path, and its last snapshot. None stands for the start."""
        self.engine.seed(key)
        snapshot, seen = self.engine.starts(1)[0] if snapshot is None else snapshot, []
        for path, variables in self._plain(snapshot, looks):
            seen.append(variables)
            snapshot = path[-1].copy()
        return np.concatenate(seen), snapshot

    def wait(self, key: int, basin: Basin, longest: int, atoms: bool) -> Wait:
        engine, molecule, first = self.engine, self.molecule, 0
        engine.seed(key)
        start = engine.starts(1)
        seen, frames, looks = [molecule.observe(start)], [engine.frame(start[0])], 1
        for path, variables in self._plain(start[0], longest):
            seen.append(variables)
            frames += map(engine.frame, path if atoms else ())
            inside = basin.as_asked(molecule, variables) & ~molecule.stops(variables)
            if inside.any():
                earlier, first = first, looks + int(np.flatnonzero(inside)[-1])
                del frames[: first - earlier]
            looks += len(path)
        course = np.concatenate(seen)
        if not molecule.stops(course[-1:])[0]:
            return Wait(looks - 1, None, np.zeros((0, course.shape[1] + 1)))
        outcomes = np.column_stack([course, np.arange(looks) > first])
        outcomes = outcomes[~basin.as_asked(molecule, course)][:: molecule.stride]
        transition = Path(course[first:].copy(), 1.0, 0, np.array(frames) if atoms else None)
        return Wait(looks - 1, transition, outcomes.copy())

    def set_out(self, key: int, aim: Aim, count: int) -> list[Half]:
        """Plain paths from the start, until they end in a well or in reach."""
        self.engine.seed(key)
        return follow(self.engine, aim, self.engine.starts(count), _random(key, 1))

    def flood(self, key: int, umbrellas: Umbrellas, snapshots: Array, strides: int) -> Tour:
        return self._tour(key, umbrellas, snapshots, strides, lambda variables: 0.0)[0]

    def shoot(self, key: int, aim: Aim, snapshots: Array, strides: int) -> tuple[Tour, Shots]:
        """Flood, and shoot from some of the states on the way."""
        tour, picked, owners = self._tour(key, aim.umbrellas, snapshots, strides, aim.chances)
        return tour, shoot(self.engine, aim, picked, owners, _random(key, 2))

    def survey(
        self, key: int, umbrellas: Umbrellas, snapshots: Array, strides: int, chance: float
    ) -> tuple[Tour, Windows]:
        """Flood, and follow some of the states on the way for a window."""
        tour, picked, _ = self._tour(key, umbrellas, snapshots, strides, lambda variables: chance)
        return tour, windows_from(self.engine, picked)

    def branch(self, key: int, plan: Plan, starts: int) -> Outcome:
        self.engine.seed(key, driven=bool(plan.gain))
        return Population(self.engine, plan, noise_key(key, 1)).run(self.engine.starts(starts))

    def _plain(self, snapshot: Array, looks: int) -> Iterator[tuple[Array, Array]]:
        """Stretches of a path, as snapshots and variables. For a rate it ends where it arrives."""
        molecule = self.molecule
        for first in range(0, looks, _STRETCH):
            path = self.engine.follow(snapshot, min(_STRETCH, looks - first))
            variables, snapshot = molecule.observe(path), path[-1]
            arrived = molecule.stops(variables) & molecule.is_rate
            end = arrived.argmax() + 1 if arrived.any() else None
            yield path[:end], variables[:end]
            if end:
                return

    def _tour(
        self,
        key: int,
        umbrellas: Umbrellas,
        snapshots: Array,
        strides: int,
        chances: Callable[[Array], Array | float],
    ) -> tuple[Tour, Array, list[int]]:
        """With the snapshots that were picked on the way, and the walker of each."""
        engine, molecule, random = self.engine, self.molecule, _random(key, 1)
        engine.seed(key, held=True)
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
        return Tour(np.array(seen[1:]), snapshots, arrived), np.concatenate(kept), owners


def _random(key: int, use: int) -> np.random.Generator:
    return np.random.default_rng(noise_key(key, use))
