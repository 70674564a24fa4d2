"""Raising the bias until walkers get to the goal."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rl_rare.agents.rollouts.population import Path
from rl_rare.envs.arrays import Array
from rl_rare.envs.molecules.basin import Basin, Wells
from rl_rare.envs.molecules.molecule import Molecule
from rl_rare.envs.storage import stored
from rl_rare.result import Result
from rl_rare.settings import Settings
from rl_rare.training import tuning
from rl_rare.training.molecules.flooding import Flooding
from rl_rare.training.molecules.length import Goal
from rl_rare.training.molecules.pilot import Survey
from rl_rare.training.molecules.probability import LearningValue
from rl_rare.training.molecules.rate import LearningCommittor
from rl_rare.training.molecules.shooting import Findings
from rl_rare.training.molecules.stage import Scalars, Stage, better_features, traces
from rl_rare.training.molecules.work import Work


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
            flooding.level = min(flooding.level + tuning.LEVEL_STEP, self.enough or np.inf)
            flooding.learn(molecule, seen[-1], work.random)
        self.recent = traces(list(np.concatenate(seen).swapaxes(0, 1)))
        scalars = {"learning/level": flooding.level, "learning/umbrellas": len(flooding.masses)}
        if flooding.level != self.enough:
            return self, scalars
        common = self.survey, flooding, self.walkers, self.recent
        if self.survey.basin is None:
            return LearningValue(*common), scalars
        wells = Wells((self.survey.basin,), self.survey.longest)
        return LearningCommittor(*common, Findings(wells)), scalars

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
