"""Transition paths of a molecule, by shooting forwards and backwards in time from biased states.

Langevin dynamics under a potential is reversible. So a state from the Boltzmann density, followed
both ways, is a piece of one endless plain path, and it is a transition if its two ends differ.
States are drawn with the density times h = e^W × aim, so a transition is found in proportion to
∫h dt along it, and counts with the inverse of that (Hummer, J. Chem. Phys. 120, 516, 2004; Menzl,
Singraber and Dellago, Faraday Discuss. 195, 345, 2016). The sum is the flux of transitions,
whatever the bias and the aim.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from itertools import compress
from typing import TYPE_CHECKING

import numpy as np

from rl_rare.agents.approximators.kernels import KernelShares
from rl_rare.agents.approximators.umbrellas import Umbrellas
from rl_rare.agents.rollouts.population import Path
from rl_rare.envs.arrays import Array, Indices
from rl_rare.envs.molecules.basin import NOWHERE, Wells
from rl_rare.envs.storage import stored

if TYPE_CHECKING:
    from rl_rare.envs.molecules.engine import Engine

_AHEAD = 0.1  # of its length so far, by which a path goes on before it is judged, which is quicker
_MOST_ATOMS = 20_000  # in all the snapshots of such a stretch, which bounds the memory


@stored("Aim")
@dataclass(frozen=True)
class Aim:
    """Which states are shot from."""

    wells: Wells
    umbrellas: Umbrellas
    committors: KernelShares | None  # the chance of each end; with None, all states are alike
    groups: Indices  # of the ends; in one group they are in quick exchange, and shots ignore that
    frequency: float  # the chance of a shot from a state at the top of a barrier
    least: float  # beside that, the chance anywhere, so that no transition is out of range
    keeps_atoms: bool = False

    def chances(self, variables: Array) -> Array:
        """They go as the chance that the two halves of a shot end in different groups."""
        if self.committors is None:
            return np.full(len(variables), self.frequency)
        shares = self.committors(variables) @ np.eye(len(self.groups))[self.groups]
        differ = 2 * (1 - (shares**2).sum(1))
        return np.asarray(self.frequency * differ.clip(self.least, 1.0))


@stored("Shots")
@dataclass
class Shots:
    """The flux is Σ path weights / Σ e^−W over all the states that could have been shot from."""

    paths: list[Path] = field(default_factory=list)
    outcomes: list[Array] = field(default_factory=list)  # of a half: first variables, and its end
    owners: list[int] = field(default_factory=list)  # the walker of each outcome
    origins: list[Array] = field(default_factory=list)  # of a shot: ends, variables and motions
    count: int = 0
    steps: int = 0
    stuck: list[Array] = field(default_factory=list)  # the variables along halves that were cut off
    stuck_weight: float = 0.0  # the most that they could have added

    def __add__(self, other: Shots) -> Shots:
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Shots(*(ours + theirs for ours, theirs in pairs))


@stored("Half")
@dataclass
class Half:
    variables: list[Array] = field(default_factory=list)
    frames: list[Array] = field(default_factory=list)
    end: int = NOWHERE
    last: Array | None = None  # its snapshot there


def shoot(
    engine: Engine, aim: Aim, snapshots: Array, owners: list[int], random: np.random.Generator
) -> Shots:
    molecule, count, before = engine.molecule, len(snapshots), engine.steps
    both = np.concatenate([snapshots, engine.reversed(snapshots)])
    halves = follow(engine, aim, both, random)
    shots = Shots(count=count, steps=engine.steps - before)
    for half, owner in zip(halves, owners * 2, strict=True):
        if half.end == NOWHERE:
            shots.stuck.append(np.array(half.variables))
        else:
            shots.outcomes.append(np.append(half.variables[0], half.end))
            shots.owners.append(owner)
    variables, ends = molecule.observe(snapshots), np.reshape([h.end for h in halves], (2, -1)).T
    origins = np.hstack([ends, variables, molecule.motions.measure(snapshots)])
    shots.origins = list(origins[(ends != NOWHERE).all(1)])
    for row, place in enumerate(aim.wells.ends(molecule, variables, random)):
        pairs = [(halves[row], halves[row + count])]
        if place != NOWHERE:  # one piece of the endless path ends here, and the next begins
            pairs = [
                (Half(half.variables[:1], half.frames[:1], place, both[other]), half)
                for half, other in zip(pairs[0], (row + count, row), strict=True)
            ]
        for pair in pairs:
            back, on = sorted(pair, key=lambda half: half.end)
            _count(engine, aim, back, on, owners[row], shots)
    return shots


def _count(engine: Engine, aim: Aim, back: Half, on: Half, owner: int, shots: Shots) -> None:
    """Add the piece that two halves make, if it is a transition or might have become one."""
    if back.end == on.end != NOWHERE:
        return
    if back.end in aim.wells.home and on.end == len(aim.wells) and _rebounds(engine, back):
        return
    molecule, course = engine.molecule, np.array(back.variables[::-1] + on.variables[1:])
    exposed = course[~molecule.stops(course)]
    heights = np.exp(aim.umbrellas.bias(exposed[:, : molecule.feature_count]))
    # The endless path makes this transition as often backwards as forwards.
    weight = 0.5 / float(aim.chances(exposed) @ heights * molecule.reading_time)
    if back.end == NOWHERE:
        shots.stuck_weight += weight
        return
    kept = aim.wells.between(molecule, course, back.end, on.end)
    frames = np.array((back.frames[::-1] + on.frames[1:])[kept]) if aim.keeps_atoms else None
    shots.paths.append(Path(course[kept], weight, owner, frames, (int(back.end), int(on.end))))


def _rebounds(engine: Engine, back: Half) -> bool:
    """Whether it came from reach just before. Under weak friction such a path can fly through the
    basin and out again, which a path that has settled there would not do."""
    molecule = engine.molecule
    readings = int(1 / (molecule.collision_rate * molecule.reading_time))
    assert back.last is not None
    snapshot, stretch = back.last, _MOST_ATOMS // engine.atoms + 1
    for done in range(0, readings, stretch):
        path = engine.follow(snapshot, min(stretch, readings - done))
        if molecule.stops(molecule.observe(path)).any():
            return True
        snapshot = path[-1]
    return False


def follow(engine: Engine, aim: Aim, snapshots: Array, random: np.random.Generator) -> list[Half]:
    """Plain paths, each until it ends in a well or in reach."""
    molecule, reading = engine.molecule, 0
    halves = [Half([variables]) for variables in molecule.observe(snapshots)]
    for half, snapshot in zip(halves, snapshots, strict=True):
        half.frames += [engine.frame(snapshot)] * aim.keeps_atoms
    alive = halves
    while alive:
        readings = 1 + min(int(reading * _AHEAD), _MOST_ATOMS // engine.atoms)
        paths = np.array([engine.follow(snapshot, readings) for snapshot in snapshots])
        rows = molecule.observe(np.concatenate(list(paths)))
        ends = aim.wells.ends(molecule, rows, random).reshape(-1, readings)
        going = np.asarray((ends == NOWHERE).all(1))
        lengths = np.where(going, readings, (ends != NOWHERE).argmax(1) + 1)
        for row, (half, length) in enumerate(zip(alive, lengths, strict=True)):
            half.variables += list(rows[row * readings :][:length])
            half.frames += map(engine.frame, paths[row, : length * aim.keeps_atoms])
            half.end, half.last = int(ends[row, length - 1]), paths[row, length - 1].copy()
        reading += readings
        if reading >= aim.wells.longest:
            going &= [_awaits_mark(engine, aim.wells, half) for half in alive]
        alive, snapshots = list(compress(alive, going)), paths[going, -1]
    return halves


def _awaits_mark(engine: Engine, wells: Wells, half: Half) -> bool:
    """Whether it was in a known well lately. Only chance has kept such a path from ending."""
    lately = np.array(half.variables[-(wells.longest // 3 + 1) :])
    return bool((wells.places(engine.molecule, lately) != NOWHERE).any())
