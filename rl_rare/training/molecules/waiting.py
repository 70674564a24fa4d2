"""The rate of an event that is hardly rare: plain paths are followed until they arrive."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from rl_rare.agents.rollouts.population import Path
from rl_rare.envs.molecules.basin import Basin
from rl_rare.envs.molecules.molecule import Molecule
from rl_rare.estimates.diagnostics import FEW_HITS
from rl_rare.result import Result
from rl_rare.settings import Settings
from rl_rare.training import tuning
from rl_rare.training.molecules.stage import Goal, Scalars, Stage, Work, too_few_paths, updates_for

_PATIENCE = 100  # times the pilot's length, in which a quarter of its paths arrived


@dataclass
class Waiting(Stage):
    name, method = "waiting", "undriven paths"

    basin: Basin
    warnings: list[str]
    pilot_looks: int
    waits: list[int] = field(default_factory=list)  # looks, of each path
    transitions: list[int] = field(default_factory=list)  # likewise, of those that arrived
    recent: list[Path] = field(default_factory=list)

    def advance(self, work: Work, settings: Settings) -> tuple[Stage, Scalars]:
        waits, paths = self._draw(work, tuning.MOLECULE_WALKERS, atoms=False)
        self.waits += waits
        self.transitions += [len(path.variables) - 1 for path in paths]
        self.recent = (self.recent + paths)[: tuning.KEPT_PATHS]
        return self, {"estimate/log_rate": -math.log(np.mean(self.waits) * work.molecule.look_time)}

    def _draw(self, work: Work, count: int, atoms: bool) -> tuple[list[int], list[Path]]:
        outputs = work.map("wait", [(self.basin, _PATIENCE * self.pilot_looks, atoms)] * count)
        return [looks for looks, _ in outputs], [path for _, path in outputs if path]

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
        result = Result(paths=count, ess=1.0, cut_off=lost / count, warnings=[*self.warnings])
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
        paths = self._draw(work, count, atoms=True)[1]
        paths += self._draw(work, 4 * (count - len(paths)), atoms=True)[1]
        if len(paths) < count:
            raise too_few_paths()
        return [replace(path, origin=index) for index, path in enumerate(paths[:count])]

    def chosen_basin(self) -> Basin:
        return self.basin
