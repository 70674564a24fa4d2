"""Windows on an endless regular lattice, which follow a density as it moves and spreads."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from rl_rare.envs.arrays import Array
from rl_rare.exact.fields import mesh


@dataclass(frozen=True)
class Axis:
    """The points origin + spacing * (low, ..., low + size − 1)."""

    origin: float
    spacing: float
    low: int = 0
    size: int = 1
    cycle: int = 0  # points in one period; 0 if the variable is not periodic

    @property
    def closed(self) -> bool:
        """Whether the window spans a whole period, so that its ends meet."""
        return self.size == self.cycle

    @property
    def coordinates(self) -> Array:
        return self.origin + self.spacing * np.arange(self.low, self.low + self.size, dtype=float)

    def index(self, coordinate: Array) -> Array:
        """Fractional indices into the window."""
        return (coordinate - self.origin) / self.spacing - self.low

    def covering(self, first: int, last: int) -> Axis:
        """This window if it holds its indices first..last, or else a roomier one that does."""
        if self.closed or (first >= 0 and last < self.size):
            return self
        slack = 2 + (last - first) // 16
        size = last - first + 1 + 2 * slack
        return replace(self, low=self.low + first - slack, size=min(size, self.cycle or size))

    def finer(self) -> Axis:
        return Axis(self.origin, self.spacing / 2, self.low * 2, self.size * 2, self.cycle * 2)

    def coarser(self) -> Axis:
        size = (self.size + 1) // 2
        return Axis(self.origin, self.spacing * 2, self.low // 2, size, self.cycle // 2)


Window = tuple[Axis, ...]


@dataclass(frozen=True)
class Density:
    """The weight of paths in each cell of a window: exp(log_scale) * mass."""

    window: Window
    mass: Array
    log_scale: float = 0.0

    def extent(self, least: float) -> Array:
        """The corners, (2, axes), of the box around the cells that hold more than `least`."""
        occupied = points_of(self.window)[self.mass.ravel() > least]
        return np.array([occupied.min(0), occupied.max(0)])


def points_of(window: Window) -> Array:
    return mesh([axis.coordinates for axis in window])
