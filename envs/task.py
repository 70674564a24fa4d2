"""What a learner may know about an environment, whether it is ours or a user's."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from gymnasium.spaces import Box

from rl_rare.envs.arrays import Array
from rl_rare.envs.directions import Directions
from rl_rare.envs.features import FeatureFormulas, feature_formulas
from rl_rare.envs.problems.problem import Problem
from rl_rare.envs.system import System


@dataclass(frozen=True, eq=False)
class Task:
    name: str
    state_names: tuple[str, ...]
    cells: tuple[tuple[float, float] | None, ...]  # [low, high) of each periodic state variable
    noise_scale: Array  # one for each component of the force
    dt: float
    problem: Problem
    s: float | None
    system: System | None  # None for an outside Gymnasium env
    guide: tuple[float, ...] | None = None  # an outside env's, as is the next
    action_space: Box | None = None
    subdivision: int = 1  # of the time step for which the forces were trained
    thread_safe: bool = True  # whether several threads may step its envs at once

    @classmethod
    def of(cls, system: System) -> Task:
        return cls(
            system.name,
            system.state_names,
            system.state_cells,
            system.noise_scale,
            system.dt,
            system.problem,
            system.s,
            system,
        )

    @property
    def hides_variables(self) -> bool:
        """Whether a force sees the user's features. Directions are chosen to miss nothing."""
        return bool(self.features or (self.system and self.system.features))

    @property
    def steps(self) -> int | None:
        """In a whole path, if there is a horizon."""
        return self.problem.steps

    @property
    def has_target(self) -> bool:
        """Whether paths hit or miss."""
        return self.problem.has_hits

    @property
    def state_size(self) -> int:
        return len(self.state_names)

    @property
    def force_size(self) -> int:
        return len(self.noise_scale)

    @cached_property
    def features(self) -> FeatureFormulas | None:
        """Those that a force sees. Directions take the place of any that hide too much."""
        return None if self.directions else feature_formulas(self.system)

    @property
    def directions(self) -> Directions | None:
        return self.system.directions if self.system else None

    @property
    def groups(self) -> int:
        """The terms of the value, where it is a sum over groups of directions."""
        return self.directions.groups if self.directions else 1

    @cached_property
    def seen(self) -> Task:
        """As a grid sees it: features or directions stand for states, and amounts for forces."""
        if (view := self.directions or self.features) is None:
            return self
        amounts = np.ones(len(view.actions) if isinstance(view, Directions) else view.count)
        names = view.names(self.state_names) if isinstance(view, Directions) else view.names
        return replace(self, state_names=names, cells=view.cells, noise_scale=amounts, system=None)

    def see(self, states: Array) -> Array:
        """States laid out as in a batch, as a grid sees them."""
        if self.directions:
            return self.directions.coordinates(states)
        return states if self.features is None else self.features.inputs(states)

    def applied(self, forces: Array) -> Array:
        """What the env makes of forces (..., force, paths). Weights must use these."""
        if (space := self.action_space) is None:
            return forces
        clipped = np.clip(forces, space.low[:, None], space.high[:, None])
        return clipped.astype(space.dtype).astype(np.float64)
