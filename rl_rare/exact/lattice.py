"""Windows on an endless regular lattice, which follow a density as it moves and spreads."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rl_rare.envs.arrays import Array, Indices
from rl_rare.envs.errors import InputError
from rl_rare.exact.fields import mesh

FEWEST_IN_A_PERIOD = 16


class TooCostly(InputError):
    """A pass would take more time or memory than the solver allows itself."""


@dataclass(frozen=True)
class Grading:
    """Extra points around `edges`, `finest` apart at first and e times wider every `growth`.

    Along a coordinate with no noise, a set's edge leaves structure as fine as one step's motion.
    """

    edges: tuple[float, ...]
    finest: float
    growth: float

    def count(self, x: Array, period: float) -> Array:
        """The number of extra points up to x."""
        distance, width = np.subtract.outer(x, self.edges), self.growth * self.finest
        laps = np.round(distance / period) if period else 0.0
        turns = np.arcsinh((distance - laps * period) / width)
        return self.growth * (turns + 2 * laps * math.asinh(period / 2 / width)).sum(-1)


@dataclass(frozen=True)
class Axis:
    """The points origin + spacing * (low, ..., low + size − 1), unless they are graded."""

    origin: float
    spacing: float
    low: int = 0
    size: int = 1
    cycle: int = 0  # points in one period; 0 if the variable is not periodic
    period: float = 0.0
    grading: Grading | None = None

    @property
    def closed(self) -> bool:
        """Whether the window spans a whole period, so that its ends meet."""
        return self.size == self.cycle

    @property
    def coordinates(self) -> Array:
        return self.at(np.arange(self.size, dtype=float))

    def index(self, coordinate: Array) -> Array:
        """Fractional indices into the window."""
        extra = self.grading.count(coordinate, self.period) if self.grading else 0.0
        return (coordinate - self.origin) / self.spacing + extra - self.low

    def at(self, index: Array) -> Array:
        """The inverse of `index`, in and near the window."""
        if self.grading:
            return np.interp(index, *self._table)
        return self.origin + self.spacing * (self.low + index)

    @cached_property
    def _table(self) -> tuple[Array, Array]:
        indices = np.arange(-8, self.size + 8, 1 / 8)
        width = self.spacing * (np.abs(indices - self.index(np.array(self.origin))).max() + 1)
        x = np.full(len(indices), self.origin)
        for halvings in range(1, 45):
            x += width / 2**halvings * np.sign(indices - self.index(x))
        return indices, x

    def respaced(self, spacing: float) -> Axis:
        """A window of one point, with that spacing or a little less if a period requires it."""
        cycle = 0
        if self.period:
            ends = np.array([0, self.period])
            extra = np.ptp(self.grading.count(ends, self.period)) if self.grading else 0.0
            cycle = math.ceil(max(FEWEST_IN_A_PERIOD, self.period / spacing) + extra - 1e-9)
            spacing = self.period / (cycle - extra)
        return replace(self, spacing=spacing, low=0, size=1, cycle=cycle)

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


def points_at(window: Window, indices: Array) -> Array:
    """From fractional indices (points, axes)."""
    return np.column_stack([axis.at(each) for axis, each in zip(window, indices.T, strict=True)])


def spacings_of(window: Window) -> Array:
    """The sides of each cell, (points, axes)."""
    return mesh([np.diff(axis.at(np.arange(axis.size + 1, dtype=float) - 0.5)) for axis in window])


def cells_of(window: Window, points: Array) -> Indices:
    """The numbers of the cells that hold these points."""
    nearest = [np.rint(axis.index(x)).astype(int) for axis, x in zip(window, points.T, strict=True)]
    return np.asarray(np.ravel_multi_index(nearest, [axis.size for axis in window], mode="wrap"))


def shape_of(window: Window) -> tuple[int, int]:
    """Arrays have two axes, of which the first has length one in one dimension."""
    return window[0].size if len(window) == 2 else 1, window[-1].size
