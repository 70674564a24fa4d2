"""The rate of an event that is hardly rare: plain paths are followed until they arrive."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from rl_rare.agents.rollouts.population import Path
from rl_rare.envs.arrays import Array
from rl_rare.envs.molecules.basin import Basin
from rl_rare.envs.molecules.molecule import Molecule
from rl_rare.envs.storage import stored
from rl_rare.estimates.diagnostics import FEW_HITS
from rl_rare.estimates.waits import Waits
from rl_rare.result import Result
from rl_rare.settings import Settings
from rl_rare.training import tuning
from rl_rare.training.molecules.length import Goal, Length, Standing, updates_left
from rl_rare.training.molecules.pilot import Survey
from rl_rare.training.molecules.shooting import committors_from
from rl_rare.training.molecules.stage import Scalars, Stage, too_few_paths
from rl_rare.training.molecules.work import Work

_PATIENCE = 100  # times the pilot's length, in which many of its paths arrived


@stored("Wait")
@dataclass
class Wait:
    """A plain path from the start."""

    snapshot: Array | None
    course: Array  # (readings, variables)
    frames: Array | None = None  # since its last reading in the basin

    @property
    def readings(self) -> int:
        return len(self.course) - 1

    def has_arrived(self, molecule: Molecule) -> bool:
        return bool(molecule.stops(self.course[-1:])[0])


@stored("Waiting")
@dataclass
class Waiting(Stage):
    """A path that arrives makes room for another, until enough have begun. All are then finished,
    so the answer is their plain mean, whatever law the waits follow."""

    name, method = "waiting", "waiting"

    survey: Survey  # whose `longest` is the length of the pilot
    waits: list[int] = field(default_factory=list)  # readings, of each path that has ended
    transitions: list[int] = field(default_factory=list)  # likewise, of those that arrived
    recent: list[Path] = field(default_factory=list)
    outcomes: list[Array] = field(default_factory=list)  # for the committor
    length: Length | None = None  # in rounds of as many paths as there are walkers
    going: list[Wait] = field(default_factory=list)

    @classmethod
    def after(
        cls, molecule: Molecule, survey: Survey, snapshots: list[Array | None], courses: list[Array]
    ) -> Waiting:
        """The pilot's paths are the first. Waits that follow the exponential law scatter by their
        mean, which needs no trial."""
        least = math.ceil(FEW_HITS / tuning.MOLECULE_WALKERS)
        stage = cls(survey, length=Length(1 / tuning.MOLECULE_WALKERS, least))
        stage._take(molecule, [Wait(*each) for each in zip(snapshots, courses, strict=True)])
        return stage

    def advance(self, work: Work, settings: Settings) -> tuple[Stage, Scalars]:
        molecule, goal, room = work.molecule, Goal.of(settings), tuning.MOLECULE_WALKERS
        # Only `updates` takes a run beyond its length, and then every walker goes on.
        fresh = min(room, self._paths_left(goal) or room) - len(self.going)
        waits = self.going + self._begun(work, max(0, fresh))
        self._follow(work, waits, self.survey.longest, atoms=False)
        self._take(molecule, waits)
        if self.length and not self.going:
            self.length = self.length.reviewed(goal, self._standing)
        return self, {"estimate/log_rate": -math.log(self._mean_readings * molecule.reading_time)}

    def _begun(self, work: Work, count: int) -> list[Wait]:
        return [Wait(snapshot, np.array([work.molecule.start])) for snapshot in work.starts(count)]

    def _follow(self, work: Work, going: list[Wait], readings: int, atoms: bool) -> None:
        """Each for so many readings, or until it arrives."""
        molecule = work.molecule
        for piece in work.pieces(readings, molecule.interval):
            outputs = work.map("go_on", [(wait.snapshot, piece, atoms) for wait in going])
            for wait, new in zip(going, outputs, strict=True):
                wait.snapshot, wait.course = new.last, np.vstack([wait.course[:-1], new.variables])
                if atoms:
                    earlier = [] if wait.frames is None else [wait.frames[:-1]]
                    since = len(wait.course) - self._departure(molecule, wait.course)
                    wait.frames = np.concatenate([*earlier, new.frames])[-since:]
            if not (going := [wait for wait in going if not wait.has_arrived(molecule)]):
                break

    def _take(self, molecule: Molecule, waits: list[Wait]) -> None:
        """Count those that have arrived or are cut off."""
        self.going, ended = [], list[Wait]()
        for wait in waits:
            is_over = wait.has_arrived(molecule) or wait.readings >= _PATIENCE * self.survey.longest
            (ended if is_over else self.going).append(wait)
        paths = self._transitions(molecule, ended)
        self.waits += [wait.readings for wait in ended]
        if sum(map(len, self.outcomes)) < tuning.MOST_OUTCOMES:
            self.outcomes += [self._outcomes(molecule, wait.course) for wait in ended]
        self.transitions += [len(path.variables) - 1 for path in paths]
        self.recent = (self.recent + paths)[: tuning.KEPT_PATHS]

    def _departure(self, molecule: Molecule, course: Array) -> int:
        return self.chosen_basin().last_visit(molecule, course[:-1])

    def _transitions(self, molecule: Molecule, waits: list[Wait]) -> list[Path]:
        return [
            Path(wait.course[self._departure(molecule, wait.course) :].copy(), 1.0, 0, wait.frames)
            for wait in waits
            if wait.has_arrived(molecule)
        ]

    def _outcomes(self, molecule: Molecule, course: Array) -> Array:
        """Some states outside the basin, each with 1 if reach came first and else 0."""
        rows = np.column_stack([course, np.arange(len(course)) > self._departure(molecule, course)])
        known = ~self.chosen_basin().as_asked(molecule, course) & molecule.stops(course[-1:])
        return rows[known][:: molecule.stride].copy()

    @property
    def _mean_readings(self) -> float:
        """With the time so far of the paths that are on their way, which are the slow ones."""
        return (sum(self.waits) + sum(wait.readings for wait in self.going)) / max(
            1, len(self.waits)
        )

    def _result(self, interval: float) -> Result:
        waits = Waits()
        waits.count(np.array(self.waits, float), np.array(self.transitions, float))
        return waits.result(interval, [wait.readings for wait in self.going])

    @property
    def _standing(self) -> Standing:
        count = len(self.waits)
        stderr = (count and self._result(1.0).log_rate_stderr) or math.inf
        return Standing(count // tuning.MOLECULE_WALKERS, count, stderr, count / FEW_HITS)

    def _paths_left(self, goal: Goal) -> int:
        """With those that are on their way."""
        now, each = self._standing, tuning.MOLECULE_WALKERS
        rounds = now.updates + updates_left(goal, now, self.length)
        wanted = each * (math.ceil(goal.paths / each) if goal.paths else rounds)
        return max(len(self.going), wanted - len(self.waits))

    def updates_left(self, goal: Goal) -> int:
        arrivals = -math.expm1(-self.survey.longest / (self._mean_readings or 1))  # of each walker
        return math.ceil(self._paths_left(goal) / (arrivals * tuning.MOLECULE_WALKERS))

    def result(self, molecule: Molecule) -> Result:
        if not self.waits:
            return super().result(molecule)
        result = self._result(molecule.reading_time)
        result.warnings[:0] = self.survey.warnings
        result.notes.append(
            f"The run waited for plain paths, so it has not seen a trap that fewer than about one "
            f"in {len(self.waits)} of them enters."
        )
        return result

    def sample(self, work: Work, count: int) -> list[Path]:
        paths = list[Path]()
        for factor in 1, 4:  # the second round replaces any that were cut off
            waits = self._begun(work, factor * (count - len(paths)))
            self._follow(work, waits, _PATIENCE * self.survey.longest, atoms=True)
            paths += self._transitions(work.molecule, waits)
        if len(paths) < count:
            raise too_few_paths()
        return [replace(path, origin=index) for index, path in enumerate(paths[:count])]

    def committor(self, molecule: Molecule, variables: Array) -> Array:
        if not sum(map(len, self.outcomes)):
            return super().committor(molecule, variables)
        shares = committors_from(molecule, np.concatenate(self.outcomes), self.survey.scales, 2)
        inside = self.chosen_basin().as_asked(molecule, variables)
        return np.where(inside, 0.0, shares(variables)[:, 1])

    def chosen_basin(self) -> Basin:
        assert self.survey.basin is not None
        return self.survey.basin
