"""The few coordinates in which a system is cut into cells."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rl_rare.agents.approximators.features import Features, features_of
from rl_rare.envs.arrays import Array
from rl_rare.envs.cells import periods_of, shortest
from rl_rare.envs.regions import search
from rl_rare.envs.storage import stored
from rl_rare.envs.system import System
from rl_rare.envs.task import Task
from rl_rare.training.exploring.lattice import MOST_AXES


@stored("Coordinates", without=("task",))
@dataclass(frozen=True, eq=False)
class Coordinates:
    """Combinations of a force's inputs, which are the variables, directions or features."""

    task: Task
    matrix: Array  # (coordinates, inputs)

    @classmethod
    def of_inputs(cls, task: Task) -> Coordinates:
        """All the inputs that can bear on the answer, however many they are."""
        assert task.system is not None
        if (features := features_of(task)) is None:
            return cls(task, np.eye(task.state_size)[search.influential(task.system)])
        return cls(task, np.eye(features.inputs(task.system.start_states.T[None]).shape[1]))

    def leading(self, states: Array) -> Coordinates:
        """As many as cells can be laid in: the way to reach, and then the slowest motions.

        `states` (steps, state, paths) are those of plain paths, after every step.
        """
        assert (system := self.task.system) is not None
        if len(self.matrix) <= MOST_AXES:
            return self
        points = np.stack([self(each).T for each in states])
        units = np.sqrt(np.square(shortest(np.diff(points, axis=0), self.periods)).mean((0, 1)))
        units = np.where(units > 0, units, np.inf)
        spread = shortest(points - points[0], self.periods).reshape(-1, len(units)) / units
        goals = self(search.points_inside(system, MOST_AXES - 1).T).T - points[0, 0]
        goals = shortest(goals, self.periods) / units
        goals /= np.linalg.norm(goals, axis=1, keepdims=True) + 1e-300
        gramian = (
            spread.T @ spread / (np.square(spread).sum() + 1e-300) + len(units) * goals.T @ goals
        )
        # A combination of periodic inputs has no period, so they stay as they are.
        basis, free = np.eye(len(units)), np.ix_(*[self.periods == 0] * 2)
        basis[free] = np.linalg.eigh(gramian[free])[1].T
        basis = basis[np.argsort(-((basis @ gramian) * basis).sum(1))[:MOST_AXES]] / units
        largest = np.take_along_axis(basis, np.abs(basis).argmax(1)[:, None], 1)
        return Coordinates(self.task, basis / np.where(largest, largest, 1.0) @ self.matrix)

    @cached_property
    def _features(self) -> Features | None:
        return features_of(self.task)

    def inputs(self, states: Array) -> Array:
        """(inputs, paths), of states (state, paths)."""
        return states if self._features is None else self._features.inputs(states[None])[0]

    def __call__(self, states: Array) -> Array:
        """(coordinates, paths), of states (state, paths)."""
        inputs = self.inputs(states)
        return inputs if self.is_whole else np.asarray(np.einsum("ij,jp->ip", self.matrix, inputs))

    @cached_property
    def is_whole(self) -> bool:
        """Whether they are just the inputs."""
        return np.array_equal(self.matrix, np.eye(self.matrix.shape[1]))

    @cached_property
    def periods(self) -> Array:
        assert self.task.system is not None
        if self.task.system.features is not None:  # a torch function's are not known
            return np.zeros(len(self.matrix))
        return np.asarray(np.abs(self.matrix) @ periods_of(self.task.seen.cells))

    def placed(self, states: Array, points: Array) -> Array:
        """The inputs of the states, moved as little as takes them to these points."""
        changes = shortest((points - self(states)).T, self.periods).T
        return np.asarray(self.inputs(states) + np.linalg.pinv(self.matrix) @ changes)

    @property
    def _input_names(self) -> list[str]:
        assert (system := self.task.system) is not None
        if system.features is None:
            return list(self.task.seen.state_names)
        return [*system.feature_names, *(f"d{name}/dt" for name in system.feature_names)]

    @property
    def names(self) -> list[str]:
        largest = np.abs(self.matrix).argmax(1)
        return [
            self._input_names[column] if np.count_nonzero(row) == 1 else f"combination {number}"
            for number, (row, column) in enumerate(zip(self.matrix, largest, strict=True), 1)
        ]

    def formulas(self) -> list[str] | None:
        """As they would stand in a system file. That cannot name a feature's rate of change."""
        assert (system := self.task.system) is not None
        names = self._input_names
        if system.directions:
            names = system.directions.formulas(system.state_names)
        elif system.features is not None or (self._features and system.mass):
            return None
        terms = [
            [(w, name) for w, name in zip(row, names, strict=True) if w] for row in self.matrix
        ]
        return [
            row[0][1] if len(row) == 1 else f"({' '.join(f'{w:+.8g}*{x}' for w, x in row)})"
            for row in terms
        ]


@stored("SquaredRadius", without=("system",))
@dataclass(frozen=True, eq=False)
class SquaredRadius:
    """The one coordinate of the cores in checkpoints of format 2, which were ellipsoids."""

    system: System
    centre: Array  # in the state, and then in its directions or features
    inverse_radii: Array
    is_whole = False

    def __call__(self, states: Array) -> Array:
        system, cells = self.system, self.system.state_cells
        if system.directions:
            more, cells = (
                system.directions.coordinates(states[None])[0],
                cells + system.directions.cells,
            )
        else:
            more = states[:0] if (values := system.feature_values(states.T)) is None else values.T
        periods = np.pad(periods_of(cells), (0, len(self.centre) - len(cells)))
        gaps = shortest(np.vstack([states, more]).T - self.centre, periods)
        return np.asarray(np.square(gaps * self.inverse_radii).sum(1)[None])

    def formulas(self) -> None:
        """The run's record has the line that it printed."""
