"""The states from which a molecule's paths start: relaxed, equilibrated, and not yet arrived."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from rl_rare.envs.arrays import Array
from rl_rare.envs.errors import InputError
from rl_rare.envs.molecules.engine import Engine
from rl_rare.envs.storage import stored

_MOST_ATTEMPTS = 2000  # for one start; enough where one path in a hundred gets through
_STRETCH = 50  # readings that are judged together, which is quicker


@stored("Start")
@dataclass(frozen=True)
class Start:
    """One start on its way, which can be put down and taken up again."""

    snapshot: Array | None = None
    steps: int = 0  # of `relax` and then of `equilibrate`
    attempts: int = 0
    ready: bool = False


def starts_from(engine: Engine, count: int) -> Array:
    """Independent snapshots, after any `relax` and `equilibrate`."""
    return np.array([prepared(engine, Start()).snapshot for _ in range(count)])


def prepared(engine: Engine, start: Start, steps: float = math.inf) -> Start:
    """The start when it is ready, or after about so many more steps.

    With no horizon, a path that ends during `equilibrate` is dropped, and another takes its place.
    """
    molecule, end = engine.molecule, engine.steps + steps
    held = round(molecule.relax / molecule.dt)
    total = held + round(molecule.equilibrate / molecule.dt)
    while engine.steps < end:
        snapshot = engine.thermalised() if start.snapshot is None else start.snapshot
        if start.steps >= total:
            return Start(snapshot, ready=True)
        relaxing, left = start.steps < held, total - start.steps
        if relaxing:
            taken = int(min(held - start.steps, end - engine.steps))
            path = engine.relaxed(snapshot, taken)[None]
        else:
            readings, each = left // molecule.interval, molecule.interval
            readings, each = (min(_STRETCH, readings), each) if readings else (1, left)
            path, taken = engine.follow(snapshot, readings, each), readings * each
        start = replace(start, snapshot=path[-1].copy(), steps=start.steps + taken)
        tested = molecule.horizon is None and start.steps >= held
        if tested and molecule.stops(molecule.observe(path)).any():
            start = _again(start, "relax" if relaxing else "equilibrate")
    return start


def _again(start: Start, key: str) -> Start:
    if start.attempts >= _MOST_ATTEMPTS:
        raise InputError(
            f"{key}: {_MOST_ATTEMPTS} paths in a row ended in reach or avoid during it, and the "
            f"clock starts only for those that do not. Give a shorter {key}."
        )
    return Start(attempts=start.attempts + 1)
