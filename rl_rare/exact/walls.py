"""Propagation between the walls of a table, where a step that would cross one is not made."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from rl_rare.envs.arrays import Array
from rl_rare.exact.chart import Chart
from rl_rare.exact.lattice import Density, TooCostly, Window, cells_of, points_of
from rl_rare.exact.propagation import Propagation, Resolution
from rl_rare.exact.stops import WALL, Stops
from rl_rare.exact.transition import Transition

MOST_CELLS = 2e5  # the step's whole matrix is held, with some hundreds of numbers for each cell


class WalledPropagation(Propagation):
    """The density is continued smoothly behind the walls, and only the part before them moves.

    A path with one noise for two variables is not followed past its first touch, but is `lost`.
    """

    def __init__(self, chart: Chart, resolution: Resolution):
        super().__init__(chart, resolution)
        self.walls = Stops.of(chart)
        self.known_stays: tuple[object, Array] | None = None

    def advance(self, density: Density, index: int) -> tuple[Window, Array]:
        source, moving = density.window, density.mass
        if source and not self.chart.one_noise:
            moving = moving * (1 - self.weights(self.walls, source, index - 1)[WALL])
        target = source or self.resolution.axes(self.chart, self.walls)
        window, mass, _ = self.diffuse(replace(density, mass=moving), target, index)
        behind = self.weights(self.walls, window, index)[WALL]
        if self.chart.one_noise:
            self.lost += np.vdot(mass, behind) * math.exp(density.log_scale * bool(self.stops))
            return window, mass * (1 - behind)
        if behind.any():
            points = points_of(source) if source else self.starts
            staying = density.mass.ravel() * self.stays(source, points, window, behind, index)
            np.add.at(mass.ravel(), cells_of(window, points), staying)
        return window, mass

    def stays(
        self, source: Window, points: Array, target: Window, behind: Array, index: int
    ) -> Array:
        """The probability that each point's step is not made, times the weight that it earns."""
        system, t, bias = self.system, self.time(index), self.bias(index)
        key = source, target, bias, 0.0 if self.steady and self.fixed_sets else t
        if not (self.known_stays and self.known_stays[0] == key):
            if len(points) > MOST_CELLS:
                raise TooCostly(f"Between walls, the grid may have only {MOST_CELLS:.0g} cells.")
            step = self.chart.step(points, t, None)
            matrix = Transition(self.chart, step, target, self.resolution.reach(math.inf)).matrix()
            gain = system.model.increment(system.wrap(points.copy()), 0 * points, t, system.dt)
            stays = np.clip(matrix @ behind.ravel(), 0, 1) * np.exp(-bias * gain)
            for axis, x in zip(target, points.T, strict=True):  # the window may have moved on
                stays *= axis.closed | (np.abs(axis.index(x) - (axis.size - 1) / 2) < axis.size / 2)
            self.known_stays = key, np.nan_to_num(stays)
        return self.known_stays[1]
