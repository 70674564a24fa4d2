"""The learner of a molecule.

A step is dear, and most of them go into the estimate. So its rounds count as updates too, which
lets a killed run lose seconds and not hours.
"""

from __future__ import annotations

import copy
import math
from dataclasses import asdict
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from rl_rare.agents.rollouts.processes import Simulators
from rl_rare.agents.workers import Workers
from rl_rare.envs.arrays import Array
from rl_rare.envs.errors import InputError, RunError
from rl_rare.envs.molecules.engine import fastest_platform
from rl_rare.envs.molecules.molecule import Molecule
from rl_rare.envs.molecules.platforms import Platform, platform_named, platforms
from rl_rare.envs.problems.legs import Region
from rl_rare.envs.storage import packed, unpacked
from rl_rare.envs.task import Task
from rl_rare.estimates.partial import PartialSums
from rl_rare.estimates.paths import Opener, Paths, padded
from rl_rare.result import Result
from rl_rare.schema import flatten
from rl_rare.settings import MOLECULE_KEYS, Settings
from rl_rare.training import tuning
from rl_rare.training.deadline import ESTIMATING, Deadline
from rl_rare.training.learner import Learner, Say
from rl_rare.training.molecules.length import Goal, least_steps
from rl_rare.training.molecules.settling import Settling
from rl_rare.training.molecules.stage import Stage, traces
from rl_rare.training.molecules.trajectories import NAMES, Trajectories, write_trajectories
from rl_rare.training.molecules.work import Journal, Paused, Work
from rl_rare.training.setup import SAMPLE, TRAINING

if TYPE_CHECKING:
    from rl_rare.agents.rollouts.population import Path

_LONG_SECONDS = 600  # from which a run says how long it will take


class MoleculeLearner(Learner):
    method, keys = "OpenMM", MOLECULE_KEYS

    def __init__(self, molecule: Molecule, settings: Settings, workers: Workers) -> None:
        usual = flatten(asdict(Settings()))
        for name, value in flatten(asdict(settings)).items():
            if name not in MOLECULE_KEYS and value != usual.get(name):
                raise InputError(
                    f"{name} does nothing for a molecule, which takes {', '.join(MOLECULE_KEYS)}."
                )
        if molecule.is_rate and settings.estimate.population:
            raise InputError("estimate.population does nothing for the rate of a molecule.")
        super().__init__(Task.of(molecule), settings, PartialSums())
        self.molecule, self.workers, self.goal = molecule, workers, Goal.of(settings)
        self.rule = "shooting" if molecule.is_rate else "branching"
        self._steps, self.arrivals = 0, self._arrivals
        self._deadline, self._is_late = Deadline(settings.max_seconds, workers), False
        self._journal = Journal()  # of the update that is under way
        self._stage: Stage = Settling()
        self._last_name = self._stage.name
        self._platform: str | None = None
        if settings.platform:
            platform_named(settings.platform)

    @property
    def env_steps(self) -> int:
        return self._steps + self._journal.steps

    @cached_property
    def _simulators(self) -> Simulators:
        """A run keeps to the platform that it began on, if that is here, and so to its bits."""
        settings = self.settings
        platform = Platform(self._platform or "", settings.precision, settings.gpus)
        if settings.platform:
            self._platform = platform_named(settings.platform)
        elif self._platform not in platforms():
            self._platform = self.workers.gather(fastest_platform(self.molecule, platform))[0]
        assert self._platform is not None
        return Simulators(self.molecule, platform._replace(name=self._platform), self.workers)

    def prepare(self, say: Say = lambda text: None) -> None:
        say("\n".join(self.molecule.notes))
        engine, copies = self._simulators.own.engine, self._simulators.copies
        if engine.platform.is_cpu and (self.settings.precision or self.settings.gpus):
            raise InputError(
                f"precision and gpus are for a GPU, and this run is on {self._platform}. Give "
                "platform=CUDA, HIP or OpenCL, or leave them out."
            )
        engine.check_start()
        seconds = engine.seconds_per_step()
        text = f"A step takes {seconds * 1e6:.0f} µs on {self._platform}."
        pace = seconds / min(copies, tuning.MOLECULE_WALKERS)
        if self.molecule.is_rate and (least := least_steps(self.molecule)) * pace > _LONG_SECONDS:
            text += (
                f" With {copies} process(es), a rare event takes at least "
                f"{_in_words(least * pace)} ({least:.1g} steps), and often three times that."
            )
        if _LONG_SECONDS < (most := self.goal.max_steps * pace) < math.inf:
            text += f" The cap of {self.goal.max_steps:.2g} steps is {_in_words(most)} away."
        say(text)

    def warm_start(self, state: dict[str, Any], s: float | None) -> None:
        """Learning is a small part of the work, so each value of a scan starts afresh."""
        self._platform = state["platform"]
        self.prepare()

    def chosen(self) -> dict[str, Any]:
        chosen: dict[str, Any] = {"platform": self._platform}
        if math.isfinite(self.goal.max_steps):
            chosen["training.max_steps"] = self.goal.max_steps
        if (basin := self._stage.chosen_basin()) and not basin.within_given:
            chosen["basin"] = basin.formula(self.molecule)
        return chosen

    @property
    def stage(self) -> str:
        return self._last_name

    @property
    def updates_left(self) -> int:
        if self._steps >= self.goal.max_steps or self._is_late:
            return 0
        left = self._stage.updates_left(self.goal)
        affordable = (self.goal.max_steps / max(1, self._steps) - 1) * self.updates
        return math.ceil(min(left, affordable) if self._stage.method else left)

    def advance(self, say: Say = lambda text: None) -> dict[str, float]:
        """An update that takes longer goes on in the next call."""
        labels, self._last_name = (self.settings.seed, TRAINING, self.updates), self._stage.name
        work = Work(self._simulators, *labels, journal=self._journal, seconds=tuning.PAUSE_SECONDS)
        try:
            self._stage, scalars = copy.deepcopy(self._stage).advance(work, self.settings)
        except Paused:
            return {"progress/steps": self.env_steps}
        self.updates, self._steps, self._journal = self.updates + 1, self.env_steps, Journal()
        self._is_late = self._deadline.left(ESTIMATING) < 0
        if self.finished:
            self._simulators.close()
        return {tag: value for tag, value in scalars.items() if math.isfinite(value)}

    def abandon(self) -> None:
        if "_simulators" in vars(self):
            self._simulators.abandon()

    def estimate(self) -> Result:
        """From the updates so far."""
        molecule, result = self.molecule, self._stage.result(self.molecule)
        if result.warnings and self._stage.updates_left(self.goal):
            result.warnings.append(
                f"The run stopped early, after {self.updates} updates and {self.env_steps:.2g} "
                "steps. To go on, give resume= with a larger updates=."
            )
        result.warnings = [*molecule.warnings, *self._overlap(), *result.warnings]
        result.rule = self._stage.method or self.rule
        result.updates, result.env_steps = self.updates, self.env_steps
        result.details |= {"time_unit": "ps", "tested_every": molecule.interval, "dt": molecule.dt}
        return result

    def _overlap(self) -> list[str]:
        """Sets that are written in different coordinates can be compared only along paths."""
        molecule, ends = self.molecule, [path.variables[-1] for path in self._stage.recent]
        if not (ends and molecule.model.has("basin")):
            return []
        both = molecule.model.holds("basin", np.array(ends), 0.0) & molecule.stops(np.array(ends))
        return [
            f"The basin overlaps reach, as at {molecule.describe(ends[both.argmax()])}, so the "
            "transitions and their time are too short. Keep them apart, as with 'and not'."
        ] * bool(both.any())

    def sample(self, paths: int, seed: int) -> Paths:
        try:
            drawn = self._stage.sample(Work(self._simulators, seed, SAMPLE), paths)
        finally:
            self._simulators.close()
        frames = [path.frames for path in drawn if path.frames is not None]
        return Trajectories(
            **vars(self._as_paths(drawn)),
            origin=np.array([path.origin for path in drawn]),
            positions=[each[:, :-3] for each in frames],
            boxes=None if self.molecule.box is None else [each[:, -3:] for each in frames],
        )

    def write_frames(self, paths: Paths, opened: Opener, water: bool) -> tuple[str, ...]:
        assert isinstance(paths, Trajectories)
        write_trajectories(opened, self.molecule, paths, water)
        return NAMES

    def specimens(self, count: int) -> Paths:
        """Some of the latest paths, in the features only. No step is taken for them."""
        still = traces([np.array([self.molecule.start])])
        return self._as_paths(self._stage.recent[:count] or still)

    def _arrivals(self) -> Paths:
        if not (paths := self._stage.arrivals(self.molecule)):
            raise RunError("No path has arrived yet.")
        return self._as_paths(paths)

    def _as_paths(self, paths: list[Path]) -> Paths:
        (x, lengths), step = padded([path.variables for path in paths]), self.molecule.reading_time
        weights, hit = np.log([path.weight for path in paths]), np.ones(len(paths), bool)
        lasted = np.array([path.duration(self.molecule) for path in paths])
        durations = lasted if self.molecule.is_rate else None
        times = np.arange(x.shape[1], dtype=np.float64) * step
        return Paths(times, x, weights, hit.astype(float), hit, lengths, durations)

    def field(self, states: Array, t: float) -> tuple[Array, Array]:
        stage, molecule = self._stage, self.molecule
        return stage.force(molecule, states, t), stage.value(molecule, states, t)

    @property
    def basin(self) -> Region | None:
        basin = self._stage.chosen_basin()
        return None if basin is None else partial(basin.as_asked, self.molecule)

    def committor(self, states: Array) -> Array:
        if self.molecule.horizon is not None:
            raise InputError("A committor belongs to a system with reach and no horizon.")
        values = self._stage.committor(self.molecule, states)
        return np.where(self.molecule.counts(states), 1.0, values)

    def state_dict(self) -> dict[str, Any]:
        counts = {"updates": self.updates, "steps": self._steps, "platform": self._platform}
        return counts | {"stage": packed(self._stage), "journal": packed(self._journal)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.updates, self._steps = state["updates"], state["steps"]
        self._platform, self._stage = state["platform"], unpacked(state["stage"])
        self._journal = unpacked(state.get("journal")) or Journal()


def _in_words(seconds: float) -> str:
    return f"{seconds / 60:.0f} minutes" if seconds < 5400 else f"{seconds / 3600:.1f} hours"
