"""What the training loop needs from a way of learning, finite-time or long-time."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Protocol

from numpy.typing import NDArray

from rl_rare.envs.arrays import Array
from rl_rare.envs.task import Task
from rl_rare.result import Result


@dataclass
class Paths:
    """The contents of `paths.npz`."""

    t: Array  # (times,)
    x: Array  # (paths, times, state)
    log_weight: Array  # (paths,): ln(original / sampling density)
    observable: Array  # (paths,): O
    hit: NDArray[Any] | None  # (paths,), where there is a target


class Learner(Protocol):
    """A learner holds no files and no global state; all its noise follows from seed and count.

    Making one is quick and refuses bad settings. Then either `prepare` or `load_state_dict`.
    """

    task: Task
    updates: int

    @property
    def env_steps(self) -> int: ...

    def prepare(self) -> None:
        """Run pilot paths and choose what the settings leave open."""

    def chosen(self) -> dict[str, Any]:
        """What was chosen, as plain values under the keys that override it (`basis.box`)."""

    @property
    def stage(self) -> str:
        """The name of the present stage."""

    @property
    def planned_updates(self) -> int:
        """The updates expected in all. It can grow when `updates` was not given."""

    @property
    def finished(self) -> bool: ...

    def advance(self) -> dict[str, float]:
        """Make a few updates, a second's worth or less, and return finite TensorBoard scalars."""

    def estimate(self) -> Result:
        """Estimate from fresh paths. It leaves the state as it is; the loop adds the costs."""

    def sample(self, paths: int, seed: int) -> Paths: ...

    def field(self, states: Array, t: float) -> tuple[Array, Array]:
        """The learnt force (paths, force) and value (paths,), for pictures."""

    def state_dict(self) -> dict[str, Any]:
        """Tensors and plain values from which training goes on with the same bits."""

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Restore. If the settings ask for more `updates` than the state has, it is extended."""
