"""An overdamped gradient system, which is what both of the paper's references assume."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from rl_rare.envs.arrays import Array
from rl_rare.envs.errors import InputError
from rl_rare.envs.system import System
from rl_rare.exact.chart import depends_on_time, step_spread


class Landscape:
    """The potential in units of kT, and its derivatives."""

    def __init__(self, system: System, method: str):
        self.system, self.method = system, method
        self.difference = 1e-3 * step_spread(system)
        self._need(system.model.has_target, "a target")
        self._need(not system.problem.stops_early, "a target with no set to avoid")
        self._need(system.starts is None and not system.equilibrate, "one fixed start")
        self._need(system.mass is None, "overdamped dynamics")
        self._need(not any(system.cells), "variables that are not periodic")
        self._need(not depends_on_time(system), "a force that does not depend on t")
        self._need(system.friction is not None, "a constant friction")
        self._need(not system.model.has("covered"), "a potential with no walls of a table")
        self._need(isinstance(system.kT, int | float), "one kT")
        self.diffusion = step_spread(system) ** 2 / (2 * system.dt)
        self.require_gradient(np.array([system.start]))

    def _need(self, holds: bool, what: str) -> None:
        if not holds:
            raise InputError(f"method={self.method} needs {what}. Use method=grid for this system.")

    def require_gradient(self, points: Array) -> None:
        slope, given = self._derivative(self.energy, points), self.gradient(points)
        wrong = np.abs(slope - given) > 1e-3 * np.abs(given) + 1e-8 / self.difference
        self._need(not wrong.any(), "a force that comes from a smooth potential alone")

    def energy(self, points: Array) -> Array:
        potential = self.system.model.potential(points, 0.0)
        return np.zeros(len(points)) if potential is None else potential / np.array(self.system.kT)

    def gradient(self, points: Array) -> Array:
        return -self.system.model.force(points, 0.0) / np.array(self.system.kT)

    def hessian(self, points: Array) -> Array:
        return self._derivative(self.gradient, points)

    def _derivative(self, function: Callable[[Array], Array], points: Array) -> Array:
        steps = np.diag(self.difference)
        changes = [function(points + step) - function(points - step) for step in steps]
        return np.stack(changes, axis=-1) / (2 * self.difference)
