"""The distance to a formula target, read from its inequalities.

In many variables no set of points covers a target such as x15 - x0 > 20, and the distance to the
nearest of them would mostly measure what the target does not care about.
"""

from __future__ import annotations

import numpy as np
import sympy

from rl_rare.envs.arrays import Array
from rl_rare.envs.regions import search as target
from rl_rare.envs.regions.probes import thermal_reach
from rl_rare.envs.system import System


class Margins:
    def __init__(self, system: System, inside: Array) -> None:
        self._inequalities = target.Inequalities(system, target.variables(system))
        self._slopes_inside = self._inequalities.margins(inside[None])[0, :, 1:]

    @classmethod
    def leading_in(cls, system: System) -> Margins | None:
        """None unless they fall all the way in, which those of U < -5 over a barrier do not."""
        axes = target.variables(system)
        if len(axes) < 2 or target.formula(system) is None:
            return None
        for inside in target.points_inside(system, 1):
            way = inside - system.start
            for axis, cell in enumerate(system.state_cells):
                if cell:
                    way[axis] -= (cell[1] - cell[0]) * np.round(way[axis] / (cell[1] - cell[0]))
            line = system.wrap(system.start + np.linspace(0, 1, 33)[:, None] * way)
            margins = cls(system, inside)
            distances = margins.distance(line, thermal_reach(system)[axes])
            if (np.diff(distances) <= 0.01 * distances[0]).all():
                return margins
        return None

    def distance(self, states: Array, scales: Array) -> Array:
        """With the target's variables in units of `scales`. Zero inside, and NaN if undefined."""
        values = self._inequalities.margins(states)
        with np.errstate(all="ignore"):
            here = np.linalg.norm(values[..., 1:] * scales, axis=-1)
            there = np.linalg.norm(self._slopes_inside * scales, axis=-1)
            # A margin over its mean slope is exact for a plane, and close for a sphere.
            each = np.where(values[..., 0] <= 0, 0.0, 2 * values[..., 0] / (here + there))
        return self._combined(self._inequalities.condition, each)

    def _combined(self, condition: sympy.Basic, each: Array) -> Array:
        if condition in self._inequalities.index:
            return each[:, self._inequalities.index[condition]]
        combine = np.hypot if isinstance(condition, sympy.And) else np.fmin
        return np.asarray(combine.reduce([self._combined(part, each) for part in condition.args]))
