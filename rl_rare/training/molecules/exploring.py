"""Raising the bias until walkers get to the goal, and for a rate further, in search of traps."""

from __future__ import annotations

from copy import deepcopy
from dataclasses import dataclass, replace

import numpy as np

from rl_rare.agents.rollouts.population import Path
from rl_rare.agents.rollouts.shooting import Half
from rl_rare.envs.arrays import Array, Mask
from rl_rare.envs.errors import DivergenceError
from rl_rare.envs.molecules.basin import NOWHERE, Basin, Wells
from rl_rare.envs.molecules.molecule import Molecule
from rl_rare.envs.storage import stored
from rl_rare.result import Result
from rl_rare.settings import Settings
from rl_rare.training import tuning
from rl_rare.training.molecules.flooding import Flooding, lines
from rl_rare.training.molecules.length import Goal
from rl_rare.training.molecules.pilot import Survey
from rl_rare.training.molecules.probability import LearningValue
from rl_rare.training.molecules.rate import LearningCommittor
from rl_rare.training.molecules.shooting import Findings
from rl_rare.training.molecules.stage import Scalars, Stage, better_features, traces
from rl_rare.training.molecules.work import Work

_SLACK = 2.0  # on the level, of which the springs take up much on a steep slope
_HASTE = 1.0  # kT at each revision, where rough weights will do
_NEW = 30.0  # a factor on a weight that no noise makes
_MOST_FILLING = 20  # updates, in each of which a well's weight can grow about tenfold


@stored("Exploring")
@dataclass
class Exploring(Stage):
    name = "exploring"

    survey: Survey
    flooding: Flooding
    walkers: Array
    recent: list[Path]
    enough: float | None = None  # the level at which to stop, once a walker has arrived

    def advance(self, work: Work, settings: Settings) -> tuple[Stage, Scalars]:
        scalars = self._flood(work)
        if self.flooding.level != self.enough:
            return self, scalars
        common = self.survey, self.flooding, self.walkers, self.recent
        if self.survey.basin is None:
            return LearningValue(*common), scalars
        highest = self.flooding.level + _SLACK * tuning.DEPTH
        return SeekingTraps(*deepcopy(common), highest, self._learning()), scalars

    def _flood(self, work: Work) -> Scalars:
        molecule, flooding, seen = work.molecule, self.flooding, []
        for _ in range(tuning.FLOOD_REVISIONS):
            calls = [
                (flooding.umbrellas, each, tuning.FLOOD_STRIDES)
                for each in work.groups(self.walkers)
            ]
            stretches = work.map("flood", calls)
            self.walkers = np.concatenate([biased.last for biased in stretches])
            seen.append(np.concatenate([biased.variables for biased in stretches], axis=1))
            if self.enough is None and any(biased.arrived for biased in stretches):
                self.enough = flooding.level + tuning.LEVEL_MARGIN
            self._rise(molecule)
            flooding.learn(molecule, seen[-1], work.random)
        self.recent = traces(list(np.concatenate(seen).swapaxes(0, 1)))
        return {"learning/level": flooding.level, "learning/umbrellas": len(flooding.masses)}

    def _rise(self, molecule: Molecule) -> None:
        self.flooding.level = min(self.flooding.level + tuning.LEVEL_STEP, self.enough or np.inf)

    def _learning(self) -> LearningCommittor:
        assert self.survey.basin is not None
        known = Findings(Wells((self.survey.basin,), self.survey.longest))
        return LearningCommittor(self.survey, self.flooding, self.walkers, self.recent, known)

    @property
    def _gave_up(self) -> bool:
        return self.enough is None and self.flooding.level > tuning.HIGHEST_LEVEL

    def updates_left(self, goal: Goal) -> int:
        return 0 if self._gave_up else tuning.USUAL_MOLECULE_UPDATES

    def result(self, molecule: Molecule) -> Result:
        if not self._gave_up:
            return super().result(molecule)
        return Result(
            warnings=[
                f"No walker got to {molecule.model.goal}, even with {self.flooding.level:.0f} kT "
                "of bias along the features, so there is no estimate. Check the condition, which "
                f"is in nm and radians. {better_features(molecule)}"
            ]
        )

    def chosen_basin(self) -> Basin | None:
        return self.survey.basin


@stored("SeekingTraps")
@dataclass
class SeekingTraps(Exploring):
    """A well adds to the mean time as its weight does, however high the barrier before it is.

    So a copy of the bias goes on rising. At its highest, plain paths show which walkers are in
    wells, and those wells are filled until they get out. The copy is dropped if it finds no weight
    to speak of.
    """

    untrapped: LearningCommittor | None = None  # the next stage, in that case
    heights: Array | float = 0.0  # in kT beyond the way out, that walkers got to along each line
    held: Mask | None = None  # the walkers that are still in those wells
    filled: int = 0  # updates

    def advance(self, work: Work, settings: Settings) -> tuple[Stage, Scalars]:
        assert (untrapped := self.untrapped) is not None
        try:
            return self._search(work, untrapped)
        except DivergenceError:  # a force field may have a hole far up a wall
            survey = self._report(work.molecule, untrapped, "stopped where the molecule blew up")
            return replace(untrapped, survey=survey), {}

    def _search(self, work: Work, untrapped: LearningCommittor) -> tuple[Stage, Scalars]:
        molecule = work.molecule
        scalars, flooding = self._flood(work), self.flooding
        way_out = untrapped.flooding.height(lines(molecule)[0]) - tuning.LEVEL_MARGIN
        heights = np.array([flooding.height(line) for line in lines(molecule)]) - way_out
        self.heights = heights.clip(self.heights, tuning.DEPTH)
        if self._has_found_trap(work, untrapped):
            self.held, learning = None, self._learning()
            learning.survey = self._report(molecule, untrapped, "stopped at a further well")
            flooding.level += tuning.LEVEL_MARGIN
            return learning, scalars
        if self.held is not None:
            places = (untrapped.known.wells.places(molecule, p.variables) for p in self.recent)
            self.held &= [(each == NOWHERE).all() for each in places]
            self.filled += 1
        elif flooding.level == self.enough:
            self._gather_in_wells(work, untrapped)
        if self.held is None or (self._is_unfilled and self.filled < _MOST_FILLING):
            return self, scalars
        survey = self._report(molecule, untrapped, "found no further well")
        return replace(untrapped, survey=survey), scalars

    @property
    def _is_unfilled(self) -> bool:
        return self.held is not None and bool(self.held.mean() > 1 - tuning.MIXED)

    def _report(self, molecule: Molecule, untrapped: LearningCommittor, outcome: str) -> Survey:
        names = np.array(molecule.variables[: molecule.feature_count])
        along = [", ".join(names[line]) for line in lines(molecule)]
        reached = ", and ".join(
            f"{height:.0f} kT beyond the way out along {name}"
            for name, height in zip(along, np.resize(self.heights, len(along)), strict=True)
        )
        note = (
            "In search of traps, the bias rose by "
            f"{self.flooding.level - untrapped.flooding.level:.0f} kT more, which took walkers "
            f"about {reached}. They {outcome}."
        )
        warnings = [*self.survey.warnings]
        if self.held is not None and self._is_unfilled:
            where = molecule.describe(self.recent[int(self.held.argmax())].variables[-1])
            warnings.append(
                f"Walkers did not get out of a well near {where}, so its weight is not known. If "
                "that is large, the rate is far too high. Add the feature that is slow there."
            )
        return replace(self.survey, notes=[note], warnings=warnings)

    def _rise(self, molecule: Molecule) -> None:
        step = _HASTE / len(lines(molecule))
        self.flooding.level = min(self.flooding.level + step, self.enough or np.inf)
        self.flooding.forget()

    def _has_found_trap(self, work: Work, untrapped: LearningCommittor) -> bool:
        """Weight that is new may also lie beyond the barrier. Plain paths from there go on to
        reach, or fall back into a well whose weight was known."""

        def has_new_weight(variables: Array) -> bool:
            points = variables[:: tuning.FLOOD_STRIDES // 2, : work.molecule.feature_count]
            now, before = self.flooding.weight_at(points), untrapped.flooding.weight_at(points)
            return bool((now > np.maximum(tuning.LIKELY_JUMP, _NEW * before)).any())

        suspects = self.walkers[[has_new_weight(path.variables) for path in self.recent]]
        courses = (np.array(half.variables) for half in _stuck(work, untrapped, list(suspects)))
        return any(has_new_weight(course[len(course) // 2 :]) for course in courses)

    def _gather_in_wells(self, work: Work, untrapped: LearningCommittor) -> None:
        """A well fills the faster the more walkers it holds. A heavy one is known already."""
        held, size = [], work.molecule.feature_count
        for half in _stuck(work, untrapped, list(self.walkers)):
            if untrapped.flooding.weight_at(half.variables[-1][None, :size]) < tuning.LIKELY_JUMP:
                held.append(half.last)
        self.held = np.full(len(self.walkers), bool(held))
        if held:
            self.walkers = np.resize(np.array(held), self.walkers.shape)


def _stuck(work: Work, learning: LearningCommittor, snapshots: list[Array]) -> list[Half]:
    """The plain paths from these states that get neither to the basin nor to reach."""
    aim = learning.aim(work.molecule, 1.0)
    parts = work.map("set_out", [(aim, [snapshot]) for snapshot in snapshots])
    return [half for (half,) in parts if half.end == NOWHERE]
