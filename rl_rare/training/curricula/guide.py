"""How far a path ended from the target, which is what training follows until paths hit."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rl_rare.envs.arrays import Array
from rl_rare.envs.regions import search as target
from rl_rare.envs.regions.margins import Margins
from rl_rare.envs.task import Task
from rl_rare.training import tuning


def guide_state(task: Task) -> tuple[float, ...] | None:
    """The user's guide, unless it is the value of an order parameter."""
    if task.system is None:
        return task.guide
    return None if task.system.has_order_parameter else task.system.guide


class Coordinates:
    """What distance is measured in: the order parameter, or the variables of the target."""

    def __init__(self, task: Task) -> None:
        self._system = system = task.system
        self._given = [np.array([task.guide])] if task.guide else []
        self._ordered = bool(system and system.has_order_parameter)
        self._columns = list(range(task.state_size))
        if system:
            self._columns = target.variables(system) or self._columns
        elif task.guide:
            self._columns = list(range(len(task.guide)))
        cells = [None] if self._ordered else [task.cells[column] for column in self._columns]
        self.periods = np.array([cell[1] - cell[0] if cell else 0.0 for cell in cells])
        self.margins = None
        if system and task.state_size > tuning.GRID_LIMIT and not self._ordered:
            self.margins = Margins.leading_in(system)

    def __call__(self, states: Array) -> Array:
        """(paths, coordinates) of states (paths, state)."""
        if self._system and self._ordered:
            return np.asarray(self._system.model.order_parameter(states))[:, None]
        return states[:, self._columns]

    def offsets(self, places: Array, points: Array) -> Array:
        """(places, points, coordinates), each to the nearest periodic image."""
        offsets = places[:, None] - points
        for column in np.flatnonzero(self.periods):
            period = self.periods[column]
            offsets[..., column] -= period * np.round(offsets[..., column] / period)
        return offsets

    def known_points(self) -> Array:
        """Points inside the target that need no path: the user's guide, and those of a formula."""
        system, points = self._system, [np.empty((0, len(self.periods))), *self._given]
        if system and system.guide and self._ordered:
            points.append(np.array([system.guide]))
        elif system and system.guide:
            # A guide of positions alone can miss a target that also asks for velocities.
            state = system.wrap(np.array([system.guide + system.start[len(system.guide) :]]))
            points.append(self(state[target.contains(system, state)]))
        if system and not (system.guide and self._ordered):
            points.append(self(target.points_inside(system, tuning.GUIDE_POINTS)))
        return np.concatenate(points)


@dataclass(frozen=True)
class Guide:
    """The distance to the nearest of many points, so that no part of the target is favoured."""

    coordinates: Coordinates
    points: Array  # (points, coordinates)
    scales: Array  # (coordinates,)

    @classmethod
    def scaled(cls, coordinates: Coordinates, points: Array, cold: Array, hot: Array) -> Guide:
        """Weigh coordinates by the `hot` states' spread; a usual `cold` last state is 1 away."""
        places = coordinates(hot)
        spread = coordinates.offsets(places, places[:1])[:, 0].std(0)
        spread = np.where(spread > 0, spread, 1.0)
        usual = np.median(cls(coordinates, points, spread).distance(cold))
        return cls(coordinates, points, spread * max(1.0, usual))

    def distance(self, states: Array) -> Array:
        offsets = self.coordinates.offsets(self.coordinates(states), self.points) / self.scales
        nearest = np.sqrt(np.einsum("ijk,ijk->ij", offsets, offsets).min(1))
        margins = self.coordinates.margins
        return np.fmin(nearest, margins.distance(states, self.scales)) if margins else nearest
