"""The rate of an event that is hardly rare: plain paths are followed until they arrive."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from rl_rare.agents.rollouts.population import Path, Wait
from rl_rare.envs.arrays import Array
from rl_rare.envs.molecules.basin import Basin
from rl_rare.envs.molecules.molecule import Molecule
from rl_rare.estimates.diagnostics import FEW_HITS
from rl_rare.result import Result
from rl_rare.settings import Settings
from rl_rare.training import tuning
from rl_rare.training.molecules.pilot import Survey
from rl_rare.training.molecules.shooting import committors_from
from rl_rare.training.molecules.stage import Goal, Scalars, Stage, Work, too_few_paths, updates_for

_PATIENCE = 100  # times the pilot's length, in which many of its paths arrived


@dataclass
class Waiting(Stage):
    name, method = "waiting", "waiting"

    survey: Survey  # whose `longest` is the length of the pilot
    waits: list[int] = field(default_factory=list)  # looks, of each path
    transitions: list[int] = field(default_factory=list)  # likewise, of those that arrived
    recent: list[Path] = field(default_factory=list)
    outcomes: list[Array] = field(default_factory=list)  # for the committor

    def advance(self, work: Work, settings: Settings) -> tuple[Stage, Scalars]:
        waits = self._draw(work, tuning.MOLECULE_WALKERS, atoms=False)
        paths = [wait.path for wait in waits if wait.path]
        self.waits += [wait.looks for wait in waits]
        if sum(map(len, self.outcomes)) < tuning.MOST_OUTCOMES:
            self.outcomes.append(np.concatenate([wait.outcomes for wait in waits]))
        self.transitions += [len(path.variables) - 1 for path in paths]
        self.recent = (self.recent + paths)[: tuning.KEPT_PATHS]
        return self, {"estimate/log_rate": -math.log(np.mean(self.waits) * work.molecule.look_time)}

    def _draw(self, work: Work, count: int, atoms: bool) -> list[Wait]:
        longest = _PATIENCE * self.survey.longest
        return work.map("wait", [(self.survey.basin, longest, atoms)] * count)

    @property
    def _stderr(self) -> float:
        count = len(self.waits)
        return float(max(np.std(self.waits, ddof=1) / np.mean(self.waits) / count**0.5, 1 / count))

    def updates_left(self, goal: Goal) -> int:
        count = len(self.waits)
        progress = goal.progress(count, self._stderr, count / FEW_HITS) if count else 0.0
        return updates_for(progress, count // tuning.MOLECULE_WALKERS)

    def result(self, molecule: Molecule) -> Result:
        if not self.waits:
            return super().result(molecule)
        count, lost = len(self.waits), len(self.waits) - len(self.transitions)
        result = Result(paths=count, ess=1.0, cut_off=lost / count)
        result.warnings += self.survey.warnings
        result.mfpt = float(np.mean(self.waits)) * molecule.look_time
        result.log_rate, result.log_rate_stderr = -math.log(result.mfpt), self._stderr
        if self.transitions:
            result.transition_time = float(np.mean(self.transitions)) * molecule.look_time
        if lost:
            result.warnings.append(
                f"{lost} of {count} paths were cut off before they arrived, so the mean time is "
                "longer than estimated. Some arrive at once and others settle in a well: start "
                "from a structure in that well."
            )
        if count < FEW_HITS:
            result.warnings.append(f"An error bar from {count} paths is rough.")
        return result

    def sample(self, work: Work, count: int) -> list[Path]:
        paths = list[Path]()
        for factor in 1, 4:  # the second round replaces any that were cut off
            waits = self._draw(work, factor * (count - len(paths)), atoms=True)
            paths += [wait.path for wait in waits if wait.path]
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
