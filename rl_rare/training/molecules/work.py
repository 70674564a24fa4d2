"""The tasks of one update of a molecule's run, which can be put down and taken up again.

In water an update takes minutes. So its work pauses every few seconds, for a checkpoint or a
signal. The update is then made again from its beginning, with the outputs that are known, and
since each task's noise follows from its number, pauses change no result.
"""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from rl_rare.envs.arrays import Array
from rl_rare.envs.molecules.molecule import Molecule
from rl_rare.envs.molecules.starts import Start
from rl_rare.envs.numerics.noise import noise_key
from rl_rare.envs.storage import stored
from rl_rare.training import tuning

if TYPE_CHECKING:
    from rl_rare.agents.rollouts.processes import Simulators


def task_steps(molecule: Molecule) -> int:
    """Of one walker in one task. They follow from the atoms, as a clock would not repeat."""
    return max(tuning.LEAST_TASK_STEPS, tuning.TASK_SIZE // len(molecule.positions))


class Paused(Exception):
    """The time is up, and the journal has what was done."""


@stored("Journal")
@dataclass
class Journal:
    """For each task of an update, its output and its steps, or None if it is still to do."""

    answers: list[tuple[Any, int] | None] = field(default_factory=list)

    @property
    def steps(self) -> int:
        return sum(answer[1] for answer in self.answers if answer)


class Work:
    """For one update or one sample, whose noise follows from the labels.

    Outputs stay in the journal, so a stage must not change them in place.
    """

    def __init__(
        self,
        simulators: Simulators,
        *labels: int,
        journal: Journal | None = None,
        seconds: float = math.inf,
    ) -> None:
        self.simulators, self.molecule, self._labels = simulators, simulators.molecule, labels
        self.random = np.random.default_rng(noise_key(*labels))
        self.steps = self._tasks = 0
        self._journal, self._deadline, self._idle = journal, time.monotonic() + seconds, True

    def map(self, method: str, calls: Sequence[tuple[Any, ...]]) -> list[Any]:
        """Call a method of Simulator, with a fresh key before each set of arguments."""
        numbers, self._tasks = (
            range(self._tasks, self._tasks + len(calls)),
            self._tasks + len(calls),
        )
        known = self._journal.answers if self._journal else []
        known += [None] * (self._tasks - len(known))
        left = {n: call for n, call in zip(numbers, calls, strict=True) if known[n] is None}
        if left:
            keyed = [(noise_key(*self._labels, number), *call) for number, call in left.items()]
            found = self.simulators.map(method, keyed, self._deadline, self._idle)
            for number, answer in zip(left, found, strict=True):
                known[number] = answer
            self._idle = False
        answers = [answer for number in numbers if (answer := known[number])]
        if len(answers) < len(calls):
            raise Paused
        self.steps += sum(steps for _, steps in answers)
        return [output for output, _ in answers]

    def groups(self, walkers: Array) -> list[Array]:
        """The walkers' snapshots, split among tasks in a way that the threads do not change."""
        few = len(self.molecule.positions) <= tuning.FEW_ATOMS
        return np.split(walkers, len(walkers) // (tuning.WALKERS_TOGETHER if few else 1))

    def pieces(self, count: int, steps: int) -> list[int]:
        """A count of readings or strides, each of so many steps, in parts that suit a task."""
        most = max(1, task_steps(self.molecule) // steps)
        return [min(most, count - first) for first in range(0, count, most)]

    def starts(self, count: int) -> list[Array | None]:
        """Independent snapshots to start from, or None where a task can make its own at once."""
        if not (self.molecule.relax or self.molecule.equilibrate):
            return [None] * count
        starts, steps = [Start()] * count, task_steps(self.molecule)
        while going := [row for row, start in enumerate(starts) if not start.ready]:
            outputs = self.map("prepare", [(starts[row], steps) for row in going])
            for row, start in zip(going, outputs, strict=True):
                starts[row] = start
        return [start.snapshot for start in starts]
