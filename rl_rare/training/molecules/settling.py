"""The pilot of a molecule: plain paths show its scales, its basin and how rare the event is."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from rl_rare.agents.rollouts.population import WINDOW, Path
from rl_rare.envs.arrays import Array, Mask
from rl_rare.envs.errors import InputError
from rl_rare.envs.molecules.basin import Basin
from rl_rare.envs.molecules.molecule import Molecule
from rl_rare.envs.storage import stored
from rl_rare.estimates.diagnostics import FEW_HITS
from rl_rare.settings import Settings
from rl_rare.training import tuning
from rl_rare.training.molecules.exploring import Exploring
from rl_rare.training.molecules.flooding import Flooding
from rl_rare.training.molecules.length import Goal, least_steps
from rl_rare.training.molecules.pilot import Survey, core_of, scales_of
from rl_rare.training.molecules.stage import Scalars, Stage, traces
from rl_rare.training.molecules.waiting import Waiting
from rl_rare.training.molecules.work import Work

_AT_ONCE = 0.1  # of the pilot's length: an arrival so early may only show that the start is high
_LEAST_ARRIVALS = 4  # which give the mean wait to a factor of two


@stored("Settling")
@dataclass
class Settling(Stage):
    name = "settling"

    walkers: list[Array | None] = field(default_factory=lambda: [None] * tuning.MOLECULE_WALKERS)
    recent: list[Path] = field(default_factory=list)  # each walker's whole path
    updates: int = 0

    def advance(self, work: Work, settings: Settings) -> tuple[Stage, Scalars]:
        molecule, start = work.molecule, np.array([work.molecule.start])
        courses = [path.variables for path in self.recent] or [start] * len(self.walkers)
        if not self.updates:
            self.walkers = work.starts(len(self.walkers))
        readings = max(4 * WINDOW * molecule.stride, tuning.SETTLING_STEPS // molecule.interval)
        for piece in work.pieces(readings, molecule.interval):
            going = np.flatnonzero(~_arrived(molecule, courses))
            outputs = work.map("go_on", [(self.walkers[row], piece, False) for row in going])
            for row, course in zip(going, outputs, strict=True):
                courses[row] = np.concatenate([courses[row][:-1], course.variables])
                self.walkers[row] = course.last
        self.recent, self.updates = traces(courses), self.updates + 1
        arrived, length = _arrived(molecule, courses), self.updates * readings
        scalars = {"paths/hit_fraction": float(arrived.mean())}
        lasted = np.array([len(course) > _AT_ONCE * length for course in courses])
        common = (~arrived).sum() < 2 or arrived[lasted].mean() >= tuning.COMMON_ARRIVALS
        followed = sum(
            len(course) for course, counts in zip(courses, lasted, strict=True) if counts
        )
        if common or _waiting_is_cheaper(molecule, settings, int(arrived[lasted].sum()), followed):
            rows = np.concatenate([course[(len(course) - 1) // 2 : -1] for course in courses])
            scales = scales_of(molecule, courses)
            survey = Survey(scales, length, *_basin(molecule, rows, scales))
            return Waiting.after(molecule, survey, self.walkers, courses), scalars
        late = np.array([courses[row][length // 2 :] for row in np.flatnonzero(~arrived)])
        collisions = length * molecule.reading_time * molecule.collision_rate
        thermal = collisions >= tuning.SETTLING_FRICTION
        if molecule.is_rate and self.updates < tuning.SETTLING_UPDATES[not thermal]:
            return self, scalars
        survey = _survey(molecule, late)
        rows = late[:, :: molecule.stride].reshape(-1, late.shape[2])
        rows = np.vstack([courses[0][:1], rows[~molecule.stops(rows)]])
        flooding = Flooding.around(molecule, rows, survey.scales[: molecule.feature_count])
        staying = np.resize(np.flatnonzero(~arrived), len(arrived))
        walkers = np.array([self.walkers[row] for row in staying])
        return Exploring(survey, flooding, walkers, self.recent), scalars


def _arrived(molecule: Molecule, courses: list[Array]) -> Mask:
    return np.asarray(molecule.stops(np.array([each[-1] for each in courses])) & molecule.is_rate)


def _waiting_is_cheaper(
    molecule: Molecule, settings: Settings, arrivals: int, readings: int
) -> bool:
    """Than even the shortest run with shots, for the error bar that is asked for."""
    if arrivals < _LEAST_ARRIVALS:
        return False
    preparing = (molecule.relax + molecule.equilibrate) / molecule.dt
    # A lucky pilot must not commit the run to waits that are several times as long.
    goal, steps = Goal.of(settings), preparing + readings * molecule.interval / (arrivals - 1)
    return steps * (goal.paths or max(FEW_HITS, goal.stderr**-2)) < least_steps(molecule)


def _survey(molecule: Molecule, late: Array) -> Survey:
    """From the later halves (paths, readings, variables) of the paths that have not arrived."""
    scales, rows = scales_of(molecule, list(late)), late.reshape(-1, late.shape[2])
    for name, scale, values in zip(molecule.variables, scales, rows.T, strict=True):
        if not scale > 1e-4 * np.abs(values).mean():
            raise InputError(
                f"features: {name} does not move, or is not a number, along plain paths. If it is "
                "a bond that is constrained, choose another."
            )
    times, least = tuning.FIRST_PATIENCE
    longest = math.ceil(
        max(times / molecule.collision_rate / molecule.dt, least) / molecule.interval
    )
    if molecule.is_rate:
        return Survey(scales, longest, *_basin(molecule, rows, scales))
    return Survey(scales, tuning.MOST_PATIENCE * longest)


def _basin(molecule: Molecule, rows: Array, scales: Array) -> tuple[Basin, list[str]]:
    given = molecule.problem.holds("basin", rows, np.zeros(1))
    if given.mean() >= tuning.LEAST_BASIN_SHARE:
        return replace(core_of(molecule, rows[given], scales), within_given=True), []
    warning = (
        "Plain paths are seldom inside basin, so one was chosen in its place for the transitions "
        "and their time. The rate is not affected."
    )
    return core_of(molecule, rows, scales), [warning] * molecule.model.has("basin")
