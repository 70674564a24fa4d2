"""The sets in which paths end, and the walls of tables, as weights for the cells of a window."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from scipy.ndimage import convolve

from rl_rare.envs.arrays import Array, Indices, Mask
from rl_rare.exact import fields, kernels
from rl_rare.exact.chart import Chart
from rl_rare.exact.lattice import Window, points_at, shape_of

Condition = Callable[[Array, Array], Mask]  # of states and the time
FATES = GOES_ON, HIT, MISS, WALL = range(4)  # of a step; one that ends in a WALL is not made
EDGE_SAMPLES = {1: 10946, 2: 987}  # in a cell that an edge cuts; Fibonacci numbers
REACH = kernels.STENCIL // 2  # a sample is shared among the cells this near to its own
MOST_EDGES = 4


@dataclass(frozen=True)
class Stops:
    chart: Chart
    hit: Condition
    miss: Condition

    @classmethod
    def of(cls, chart: Chart) -> Stops:
        holds = chart.system.problem.holds
        return cls(chart, partial(holds, "reach"), partial(holds, "avoid"))

    def fates(self, points: Array, t: float) -> Indices:
        states, time = self.chart.system.wrap(self.chart.states(points, t)), np.array(t)
        fates = np.where(self.hit(states, time), HIT, MISS * self.miss(states, time))
        return np.where(fields.behind_a_wall(self.chart.system, states, t), WALL, fates)

    def weights(self, window: Window, t: float) -> Array:
        """(fates, rows, columns): summed against a smooth density, they give each fate's share.

        A cell's weight is the integral over the set of its interpolating polynomial. That is far
        more accurate than the share of the cell that lies in the set, at the price of weights a
        little outside [0, 1] near an edge.
        """
        axes, sizes = len(window), np.array([axis.size for axis in window])
        shape = sizes + 4 * REACH  # cells beyond the window lend it weight, and take some

        def fates(indices: Array) -> Indices:
            return self.fates(points_at(window, indices - 2 * REACH), t)

        cells = fields.mesh([np.arange(size) for size in shape])
        centres, cut = fates(cells).reshape(shape), np.zeros(shape, bool)
        corners = fates(fields.mesh([np.arange(size + 1) - 0.5 for size in shape]))
        for corner in np.ndindex((2,) * axes):
            part = tuple(slice(k, k + size) for k, size in zip(corner, shape, strict=True))
            cut |= corners.reshape(shape + 1)[part] != centres
        inner = ((cells >= REACH) & (cells < shape - REACH)).all(1)
        cells = cells[cut.ravel() & inner]
        offsets, shares = _sample_shares(axes, self.chart.one_noise)
        sampled = fates((cells[:, None] + offsets).reshape(-1, axes)).reshape(-1, len(offsets))
        around = (
            cells[:, None] + fields.mesh([np.arange(2.0 * REACH + 1)] * axes).astype(int) - REACH
        )
        whole = shares.sum(0).reshape((2 * REACH + 1,) * axes)
        weights = np.empty((len(FATES), *sizes))
        for fate in FATES:
            weight = convolve(((centres == fate) & ~cut).astype(float), whole, mode="nearest")
            np.add.at(weight, tuple(np.moveaxis(around, 2, 0)), (sampled == fate) @ shares)
            weights[fate] = weight[(slice(2 * REACH, -2 * REACH),) * axes]
        return weights.reshape(len(FATES), *shape_of(window))

    def edges(self) -> tuple[float, ...]:
        """Where the sets nearest to the start begin and end, along the first coordinate."""
        chart = self.chart
        start, cell = chart.points(np.array([chart.system.start]), 0.0)[0], chart.cells[0]
        offsets = chart.spread[0] * np.sinh(np.linspace(-15, 15, 300_001))
        offsets = offsets[np.abs(offsets) < (cell[1] - cell[0]) / 2] if cell else offsets
        line = start + np.outer(offsets, [1, 0])
        if chart.system.mass:  # paths that graze an edge in x are at rest
            line[:, 1] = 0.0
        found = offsets[np.flatnonzero(np.diff(self.fates(line, 0.0)))]
        return tuple(start[0] + found[np.abs(found).argsort()[:MOST_EDGES]])


@cache
def _sample_shares(axes: int, one_noise: bool) -> tuple[Array, Array]:
    """Samples of a cell, and the share (samples, cells around) that each gives its neighbours."""
    offsets = fields.cell_samples(axes, EDGE_SAMPLES[axes])
    each = np.zeros((axes, len(offsets), 2 * REACH + 1))
    for k, sample in np.ndindex(axes, len(offsets)):
        first = int(offsets[sample, k] >= 0)
        kernels.lagrange(offsets[sample, k], each[k, sample, first:], kernels.STENCIL)
    if one_noise:  # paths stay in a row for many steps, so a weight above 1 would multiply them
        each[0] = np.arange(-REACH, REACH + 1) == 0
    shares = each[0] if axes == 1 else each[0][:, :, None] * each[1][:, None, :]
    return offsets, shares.reshape(len(offsets), -1) / len(offsets)
