"""The pilot of a molecule: plain paths show its scales, its basin and how rare the event is."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from rl_rare.agents.rollouts.population import WINDOW, Path
from rl_rare.envs.arrays import Array, Mask
from rl_rare.envs.errors import InputError
from rl_rare.envs.molecules.basin import Basin
from rl_rare.envs.molecules.geometry import periods_of, shortest
from rl_rare.envs.molecules.molecule import Molecule
from rl_rare.settings import Settings
from rl_rare.training import tuning
from rl_rare.training.molecules.exploring import Exploring
from rl_rare.training.molecules.flooding import Flooding
from rl_rare.training.molecules.pilot import Survey
from rl_rare.training.molecules.stage import Goal, Scalars, Stage, Work, traces
from rl_rare.training.molecules.waiting import Waiting

_LEAST_UPDATES = 2


@dataclass
class Settling(Stage):
    name = "settling"

    walkers: list[Array | None] = field(default_factory=lambda: [None] * tuning.MOLECULE_WALKERS)
    recent: list[Path] = field(default_factory=list)  # each walker's whole path
    updates: int = 0

    def advance(self, work: Work, settings: Settings) -> tuple[Stage, Scalars]:
        molecule = work.molecule
        courses = [path.variables for path in self.recent] or [np.array([molecule.start])] * len(
            self.walkers
        )
        arrived = self._arrived(molecule, courses)
        looks, going = (
            max(4 * WINDOW * molecule.stride, tuning.SETTLING_STEPS // molecule.interval),
            np.flatnonzero(~arrived),
        )
        outputs = work.map("settle", [(self.walkers[row], looks) for row in going])
        for row, (variables, last) in zip(going, outputs, strict=True):
            courses[row], self.walkers[row] = np.concatenate([courses[row], variables]), last
        self.recent, self.updates = traces(courses), self.updates + 1
        arrived = self._arrived(molecule, courses)
        scalars = {"paths/hit_fraction": float(arrived.mean())}
        if arrived.mean() >= tuning.COMMON_ARRIVALS:
            late = np.concatenate([course[(len(course) - 1) // 2 : -1] for course in courses])
            basin, warnings = _basin(molecule, late, _deviations(molecule, late).std(0))
            return Waiting(basin, warnings, self.updates * looks), scalars
        staying = np.array(
            [course for course, gone in zip(courses, arrived, strict=True) if not gone]
        )
        length, late = staying.shape[1], staying[:, staying.shape[1] // 2 :]
        correlation = _correlation(_deviations(molecule, late))
        thermal = length * molecule.look_time * molecule.collision_rate >= tuning.SETTLING_FRICTION
        settled = thermal and length >= tuning.SETTLED_TIMES * correlation
        if molecule.is_rate and self.updates < (
            _LEAST_UPDATES if settled else tuning.MOST_SETTLING
        ):
            return self, scalars
        walkers = np.array(
            [each for each, gone in zip(self.walkers, arrived, strict=True) if not gone]
        )
        walkers = walkers[np.arange(len(arrived)) % len(walkers)]
        survey = _survey(molecule, late, correlation, settled)
        survey.early = int(arrived.sum()), sum(map(len, courses)) * molecule.look_time
        rows = late[:, :: molecule.stride].reshape(-1, late.shape[2])
        rows = np.vstack([molecule.start, rows[~molecule.stops(rows)]])
        flooding = Flooding.around(molecule, rows, survey.scales[: molecule.feature_count])
        return Exploring(survey, flooding, walkers, self.recent), scalars

    @staticmethod
    def _arrived(molecule: Molecule, courses: list[Array]) -> Mask:
        return np.asarray(
            molecule.stops(np.array([each[-1] for each in courses])) & molecule.is_rate
        )

    def updates_left(self, goal: Goal) -> int:
        return tuning.USUAL_MOLECULE_UPDATES


def _survey(molecule: Molecule, late: Array, correlation: float, settled: bool) -> Survey:
    """From the later halves (paths, looks, variables) of the paths that have not arrived."""
    lag, rows = WINDOW * molecule.stride, late.reshape(-1, late.shape[2])
    scales = shortest(late[:, lag:] - late[:, :-lag], periods_of(molecule.cells)).std((0, 1))
    for name, scale, values in zip(molecule.variables, scales, rows.T, strict=True):
        if not scale > 1e-4 * np.abs(values).mean():
            raise InputError(
                f"features: {name} does not move, or is not a number, along plain paths. If it is "
                "a bond that is constrained, choose another."
            )
    times, least = tuning.LONGEST_SHOT
    survey = Survey(scales, math.ceil(max(times * correlation, least / molecule.interval)))
    if molecule.is_rate:
        moves, spreads = tuning.BASIN_RADII
        radii = np.minimum(moves * scales, spreads * _deviations(molecule, rows).std(0))
        survey.basin, survey.warnings = _basin(molecule, rows, radii)
    if molecule.is_rate and not settled:
        survey.warnings.append(
            f"Plain paths had not settled after {2 * late.shape[1] * molecule.look_time:.3g} ps. "
            "The rate is that from equilibrium on the start's side of the barrier, which the start "
            "may be slow to reach. Start from a relaxed structure, or give equilibrate."
        )
    return survey


def _basin(molecule: Molecule, rows: Array, radii: Array) -> tuple[Basin, list[str]]:
    size, warnings = molecule.feature_count, []
    given = molecule.problem.holds("basin", rows, np.zeros(1))
    within = bool(given.mean() >= tuning.LEAST_BASIN_SHARE)
    if molecule.model.has("basin") and not within:
        warnings.append(
            "Plain paths are seldom inside basin, so one was chosen in its place for the "
            "transitions and their time. The rate is not affected."
        )
    features = (rows[given] if within else rows)[:, :size]
    basin = Basin.holding(
        tuning.MOLECULE_BASIN_SHARE, features, radii[:size] + 1e-12, molecule.periods
    )
    return replace(basin, within_given=within), warnings


def _deviations(molecule: Molecule, variables: Array) -> Array:
    """From the mean, which for a dihedral is taken on the circle."""
    periods, rows = periods_of(molecule.cells), variables.reshape(-1, variables.shape[-1])
    centre = np.where(periods > 0, np.angle(np.exp(1j * rows).mean(0)), rows.mean(0))
    return shortest(variables - centre, periods)


def _correlation(deviations: Array) -> float:
    """The longest correlation time in looks, from how far the paths' own means scatter."""
    shares = deviations.mean(1).var(0) / (deviations.var((0, 1)) + 1e-300)
    return float(deviations.shape[1] / 2 * (shares / np.maximum(1 - shares, 0.05)).max())
