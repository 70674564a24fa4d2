"""What the plain pilot paths of a molecule have shown."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from rl_rare.agents.rollouts.population import WINDOW
from rl_rare.envs.arrays import Array
from rl_rare.envs.cells import periods_of, shortest
from rl_rare.envs.molecules.basin import Basin
from rl_rare.envs.molecules.molecule import Molecule
from rl_rare.envs.storage import stored
from rl_rare.estimates.trace import CorrelationTimes
from rl_rare.training import tuning

_PIECES = 8  # of one path, which stand for as many paths


@stored("Survey", without=("early",))  # a field of format 2 that nothing reads
@dataclass
class Survey:
    scales: Array  # how far each variable moves in a window
    longest: int  # readings, after which a path that has not ended is cut off
    basin: Basin | None = None  # of a rate
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def scales_of(molecule: Molecule, courses: list[Array]) -> Array:
    """How far each variable moves in a window, or in as much of one as the paths have."""
    lag = min(WINDOW * molecule.stride, max(map(len, courses)) - 1)
    moves = np.concatenate([course[lag:] - course[:-lag] for course in courses])
    return np.sqrt((shortest(moves, periods_of(molecule.cells)) ** 2).mean(0))


def core_of(molecule: Molecule, rows: Array, scales: Array) -> Basin:
    """Boxes around most of these states (rows, variables)."""
    moves, spreads = tuning.BASIN_RADII
    radii = np.minimum(moves * scales, spreads * _deviations(molecule, rows).std(0)) + 1e-12
    return Basin.holding(molecule, tuning.MOLECULE_BASIN_SHARE, rows, radii)


def correlation_of(molecule: Molecule, course: Array) -> float:
    """The readings in which a path in a well forgets its variables, and its energy."""
    damping = 1 / (molecule.collision_rate * molecule.reading_time)
    pieces = np.stack(np.split(course[len(course) % _PIECES :], _PIECES), axis=2)
    return max(CorrelationTimes.of(molecule.cells, pieces).slowest, damping)


def _deviations(molecule: Molecule, variables: Array) -> Array:
    """From the mean, which for a dihedral is taken on the circle."""
    periods, rows = periods_of(molecule.cells), variables.reshape(-1, variables.shape[-1])
    centre = np.where(periods > 0, np.angle(np.exp(1j * rows).mean(0)), rows.mean(0))
    return shortest(variables - centre, periods)
