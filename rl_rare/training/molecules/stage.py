"""What every stage of a molecule's run has, and what it is given to work with."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from rl_rare.agents.rollouts.population import Path
from rl_rare.envs.arrays import Array
from rl_rare.envs.errors import RunError
from rl_rare.envs.molecules.basin import Basin
from rl_rare.envs.molecules.molecule import Molecule
from rl_rare.envs.numerics.noise import noise_key
from rl_rare.result import Result
from rl_rare.settings import Settings
from rl_rare.training import tuning

if TYPE_CHECKING:
    from rl_rare.agents.rollouts.processes import Simulators

Scalars = dict[str, float]  # by their TensorBoard tags
Random = np.random.Generator


class Work:
    """The simulators for one update or one sample, whose noise follows from the labels."""

    def __init__(self, simulators: Simulators, *labels: int) -> None:
        self.simulators, self.molecule, self._labels = simulators, simulators.molecule, labels
        self.random = np.random.default_rng(noise_key(*labels))
        self.steps = self._tasks = 0

    def map(self, method: str, calls: Sequence[tuple[Any, ...]]) -> list[Any]:
        """Call a method of Simulator, with a fresh key before each set of arguments."""
        numbered = enumerate(calls, self._tasks)
        keyed = [(noise_key(*self._labels, number), *call) for number, call in numbered]
        outputs, steps = self.simulators.map(method, keyed)
        self.steps, self._tasks = self.steps + steps, self._tasks + len(calls)
        return outputs

    def groups(self, walkers: Array) -> list[Array]:
        """The walkers' snapshots, split among tasks in a way that the threads do not change."""
        few = len(self.molecule.positions) <= tuning.FEW_ATOMS
        return np.split(walkers, len(walkers) // (tuning.WALKERS_TOGETHER if few else 1))


@dataclass(frozen=True)
class Goal:
    """When an estimate is good enough."""

    stderr: float
    paths: int | None
    max_steps: float

    @classmethod
    def of(cls, settings: Settings) -> Goal:
        stderr = settings.estimate.stderr or tuning.MOLECULE_STDERR
        usual = tuning.MOLECULE_STEPS * max(1.0, (tuning.MOLECULE_STDERR / stderr) ** 2)
        patient = math.inf if settings.estimate.paths and not settings.training.max_steps else 0
        return cls(stderr, settings.estimate.paths, settings.training.max_steps or usual + patient)

    def progress(self, paths: int, stderr: float, sound: float) -> float:
        """The share of the work that is done. `sound` is the share that any error bar needs."""
        if self.paths:
            return paths / self.paths
        return min(sound, (self.stderr / stderr) ** 2 if stderr else math.inf)


class Stage(ABC):
    """A dataclass of arrays and plain values, which is all that a checkpoint holds."""

    name: ClassVar[str]
    method: ClassVar[str | None] = None  # of the estimate, if it is a run's last stage
    recent: list[Path]  # to be looked at

    @abstractmethod
    def advance(self, work: Work, settings: Settings) -> tuple[Stage, Scalars]:
        """Make one update. It returns itself or the next stage."""

    def updates_left(self, goal: Goal) -> int:
        """A guess, which is 0 only when the run is over."""
        return tuning.USUAL_MOLECULE_UPDATES

    def result(self, molecule: Molecule) -> Result:
        return Result(warnings=[f"The run ended while it was {self.name}, before any estimate."])

    def arrivals(self, molecule: Molecule) -> list[Path]:
        """Some of the paths that the estimate rests on."""
        return self.recent if self.method else []

    def sample(self, work: Work, count: int) -> list[Path]:
        """Paths with their atoms, whose weights average 1 for a rate, and else the probability."""
        raise RunError(f"This run is still {self.name}, so it has no paths yet. Finish it first.")

    def force(self, molecule: Molecule, variables: Array, t: float) -> Array:
        """The added force along the features."""
        return np.zeros((len(variables), molecule.feature_count))

    def value(self, molecule: Molecule, variables: Array, t: float) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(self.committor(molecule, variables))

    def committor(self, molecule: Molecule, variables: Array) -> Array:
        raise RunError(f"This run has learnt no value and no committor. It is {self.name}.")

    def chosen_basin(self) -> Basin | None:
        return None


def updates_for(progress: float, done: int) -> int:
    """That are left, if so many have done that share of the work."""
    return 0 if progress >= 1 else math.ceil(max(1, done) * (1 / max(progress, 0.02) - 1))


def traces(variables: Sequence[Array]) -> list[Path]:
    return [Path(course, 1.0, index) for index, course in enumerate(variables)]


def better_features(molecule: Molecule) -> str:
    """The cure for walkers that do not get back and forth."""
    missing = [molecule.variables[n] for n in molecule.goal_columns if n >= molecule.feature_count]
    if missing:
        return (
            f"Add {' and '.join(missing)} to the features, since {molecule.model.goal} uses that."
        )
    return "Give features that tell the two sides of the barrier apart, or more steps."


def too_few_paths() -> RunError:
    return RunError("Too few paths arrive to draw a sample. See the run's warnings.")
