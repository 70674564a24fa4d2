"""Transition paths of a molecule, by shooting forwards and backwards in time from biased states.

Langevin dynamics under a potential is reversible. So a state from the Boltzmann density, followed
both ways, is a piece of one endless plain path, and it is a transition if it ends once in the basin
and once in `reach`. States are drawn with the density times h = e^W × aim, so a transition is found
in proportion to ∫h dt along it, and counts with the inverse of that (Hummer, J. Chem. Phys. 120,
516, 2004; Menzl, Singraber and Dellago, Faraday Discuss. 195, 345, 2016). The sum is the flux of
transitions, whatever the bias and the aim.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from rl_rare.agents.approximators.kernels import KernelValue
from rl_rare.agents.approximators.umbrellas import Umbrellas
from rl_rare.agents.rollouts.population import Path
from rl_rare.envs.arrays import Array, Mask
from rl_rare.envs.molecules.basin import Basin

if TYPE_CHECKING:
    from rl_rare.envs.molecules.engine import Engine

_BASIN, _STUCK, _REACH = range(3)  # how a half of a shot ends


@dataclass(frozen=True)
class Aim:
    """Which states are shot from."""

    basin: Basin
    umbrellas: Umbrellas
    committor: KernelValue | None  # of all the variables; with None, all states are alike
    frequency: float  # the chance of a shot from a state at the top of the barrier
    least: float  # beside that, the chance anywhere, so that no transition is out of range
    longest: int  # looks, after which a shot is cut off
    keeps_atoms: bool = False

    def chances(self, variables: Array) -> Array:
        q = 0.5 if self.committor is None else np.exp(self.committor(variables))
        return self.frequency * np.maximum(4 * q * (1 - q), np.full(len(variables), self.least))


@dataclass
class Shots:
    """The flux is Σ path weights / Σ e^−W over all the states that could have been shot from."""

    paths: list[Path] = field(default_factory=list)  # from their last look in the user's basin
    points: list[Array] = field(default_factory=list)  # the variables of each shot's state
    arrivals: list[float] = field(default_factory=list)  # the share of its halves that hit reach
    steps: int = 0
    stuck: list[Array] = field(default_factory=list)  # the last variables of those cut off
    stuck_weight: float = 0.0  # the most that they could have added


def shoot(engine: Engine, aim: Aim, snapshots: Array, owners: list[int]) -> Shots:
    """A transition includes its last look in the basin, in case it has no other before `reach`."""
    molecule, shots, count = engine.molecule, Shots(), len(snapshots)
    variables = molecule.observe(snapshots)
    shots.steps -= engine.steps
    halves = _follow(engine, aim, np.concatenate([snapshots, engine.reversed(snapshots)]))
    shots.steps += engine.steps
    inside = aim.basin.holds(molecule, variables)
    for row in range(count):
        pair = halves[row], halves[row + count]
        trials: list[Any] = [sorted(pair, key=lambda half: half.end)]
        if inside[row]:  # each half is a trial of its own
            trials = [(None, half) for half in pair]
        for back, on in trials:
            ends = (_BASIN if back is None else back.end), on.end
            if ends[0] == _REACH or ends[1] == _BASIN:
                continue
            course = np.array((back.variables[:0:-1] if back else []) + on.variables)
            features = course[:-1, : molecule.feature_count]
            exposure = aim.chances(course[:-1]) @ np.exp(aim.umbrellas.bias(features))
            weight = 0.5 / float(exposure * molecule.look_time)  # half of them run backwards
            if _STUCK in ends:
                shots.stuck.append(course[0 if ends[0] == _STUCK else -1])
                shots.stuck_weight += weight
                continue
            first = aim.basin.last_visit(molecule, course[:-1])
            frames = ((back.frames[:0:-1] if back else []) + on.frames)[first:]
            atoms = np.array(frames) if aim.keeps_atoms else None
            shots.paths.append(Path(course[first:], weight, owners[row], atoms))
        if known := [half.end == _REACH for half in pair if half.end != _STUCK]:
            shots.points.append(variables[row])
            shots.arrivals.append(float(np.mean(known)))
    return shots


@dataclass
class _Half:
    variables: list[Array] = field(default_factory=list)
    frames: list[Array] = field(default_factory=list)
    end: int = _STUCK


def _follow(engine: Engine, aim: Aim, snapshots: Array) -> list[_Half]:
    """Plain paths, each until it is in the basin or in reach."""
    molecule, halves = engine.molecule, [_Half() for _ in snapshots]
    alive = np.arange(len(halves))
    for look in range(aim.longest + 1):
        variables = molecule.observe(snapshots)
        arrived = molecule.model.holds("reach", variables, 0.0)
        ended: Mask = (arrived | aim.basin.holds(molecule, variables)) & (look > 0)
        for row, half in enumerate(halves[number] for number in alive):
            half.variables.append(variables[row])
            if aim.keeps_atoms:
                half.frames.append(engine.frame(snapshots[row]))
            if ended[row]:
                half.end = _REACH if arrived[row] else _BASIN
        alive, snapshots = alive[~ended], snapshots[~ended]
        if not len(alive):
            break
        engine.advance(snapshots)
    return halves
