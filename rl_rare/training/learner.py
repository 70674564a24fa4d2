"""What jobs, scans and reports ask of a learner, whatever engine makes its steps."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from typing import Any

from rl_rare.envs.arrays import Array
from rl_rare.envs.problems.legs import Region
from rl_rare.envs.task import Task
from rl_rare.estimates.partial import PartialSums
from rl_rare.estimates.paths import Opener, Paths
from rl_rare.result import Result
from rl_rare.settings import Settings

Say = Callable[[str], None]


class Learner(ABC):
    """It holds no files and no global state; all its noise follows from the seed and the count.

    Making one is quick and refuses bad settings. Then call `prepare`, `warm_start` or
    `load_state_dict`, `advance` until it has finished, and `estimate`.
    """

    rule: str  # by which it learns or estimates
    method: str  # in words, for the first line of a run
    keys: Collection[str] | None = None  # the settings that it reads, unless it reads all
    # Some of the paths that the estimate rests on, where fresh ones would take minutes.
    arrivals: Callable[[], Paths] | None = None

    def __init__(self, task: Task, settings: Settings, partial_sums: PartialSums) -> None:
        self.task, self.settings, self.partial_sums = task, settings, partial_sums
        self.updates = 0

    @abstractmethod
    def prepare(self, say: Say = lambda text: None) -> None:
        """Choose what the settings leave open."""

    @abstractmethod
    def warm_start(self, state: dict[str, Any], s: float | None) -> None:
        """Begin from the state of a learner whose system differs a little, and had this s."""

    @abstractmethod
    def chosen(self) -> dict[str, Any]:
        """What was chosen, as plain values under the keys that override it (`basis.box`)."""

    @property
    @abstractmethod
    def env_steps(self) -> int: ...

    @property
    @abstractmethod
    def stage(self) -> str:
        """That of the last update."""

    @property
    @abstractmethod
    def updates_left(self) -> int:
        """A guess, which can grow, and is 0 only at the end."""

    @property
    def planned_updates(self) -> int:
        given = self.settings.updates
        return self.updates + self.updates_left if given is None else given

    @property
    def finished(self) -> bool:
        return self.updates >= self.planned_updates

    @abstractmethod
    def advance(self, say: Say = lambda text: None) -> dict[str, float]:
        """Work for a few seconds at most, and return finite TensorBoard scalars."""

    def abandon(self) -> None:
        """On a signal: let `advance` return at once, if its tasks can take long."""
        return

    @abstractmethod
    def estimate(self) -> Result:
        """It leaves the state as it is. A stopped one goes on from the `partial_sums`."""

    @abstractmethod
    def sample(self, paths: int, seed: int) -> Paths: ...

    @abstractmethod
    def write_frames(self, paths: Paths, opened: Opener, water: bool) -> Collection[str]:
        """The files of its own sample that a viewer of atoms opens, if any. Gives their names."""

    @abstractmethod
    def specimens(self, count: int) -> Paths:
        """A few paths that are quick to get at any stage, to be looked at."""

    @abstractmethod
    def field(self, states: Array, t: float) -> tuple[Array, Array]:
        """The learnt action (rows, force) and value (rows,) at states (rows, state)."""

    @abstractmethod
    def committor(self, states: Array) -> Array: ...

    @property
    @abstractmethod
    def basin(self) -> Region | None:
        """The set that the transitions of a rate begin from."""

    def force_directions(self) -> list[dict[str, Any]]:
        """What the force acts along, where no picture can show it and the user has not said."""
        return []

    @abstractmethod
    def state_dict(self) -> dict[str, Any]:
        """Tensors and plain values from which the run goes on with the same bits."""

    @abstractmethod
    def load_state_dict(self, state: dict[str, Any]) -> None:
        """If the settings ask for more `updates` than the state has, it is extended."""
