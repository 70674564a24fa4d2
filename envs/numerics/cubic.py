"""Cubic B-splines on even grids of one to three axes, for the compiled step and for arrays.

An axis is the tuple (low, nodes per unit, cells, period in cells or 0). Along it there are
cells + 3 coefficients and cells + 1 flags, which lie in `data` from `at` on, the last axis fastest.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import uintp

from rl_rare.envs.arrays import Array
from rl_rare.envs.numerics.jit import inline, jit

_ROUNDING = 1e-6  # of a cell: a point so far beyond the last node is still on it


@inline
def _position(x: float, axis: Any) -> Any:
    """In cells from the first node, held within the grid, and 1.0 if it was there anyway."""
    low, density, cells, period = axis
    u = (x - low) * density
    if period:
        u -= period * np.floor((u - cells / 2) * (1 / period) + 0.5)
    held = u if u > 0.0 else 0.0  # also for NaN, since nothing else checks the index
    held = held if held < cells else cells
    return held, 1.0 if abs(u - held) <= _ROUNDING else 0.0


@inline
def stencil(x: float, axis: Any, order: int) -> Any:
    """The first of four coefficients, how many the axis has, and their weights in a derivative."""
    u, within = _position(x, axis)
    cell = min(np.floor(u), axis[2] - 1)
    f = u - cell + 0.0 * x
    g, scale = 1 - f, within * axis[1] ** order
    if order == 0:
        a, d = g * g * g * (1 / 6), f * f * f * (1 / 6)
        weights = a, 2 / 3 - f * f + 3 * d, 2 / 3 - g * g + 3 * a, d
    elif order == 1:
        a, d = -0.5 * scale * g * g, 0.5 * scale * f * f
        weights = a, 3 * d - 2 * scale * f, 3 * a + 2 * scale * g, d
    elif order == 2:
        weights = scale * g, scale * (3 * f - 2), scale * (3 * g - 2), scale * f
    else:
        weights = -scale, 3 * scale, -3 * scale, scale
    return int(cell), int(axis[2]) + 3, weights


@inline
def spline_1(data: Array, at: int, x: Any) -> float:
    i, (a, b, c, d) = at + x[0], x[2]
    # Unsigned indices spare the test for negative ones.
    low = a * data[uintp(i)] + b * data[uintp(i + 1)]
    return low + (c * data[uintp(i + 2)] + d * data[uintp(i + 3)])


@inline
def spline_2(data: Array, at: int, x: Any, y: Any) -> float:
    row, (a, b, c, d) = y[1], x[2]
    i = at + x[0] * row
    low = a * spline_1(data, i, y) + b * spline_1(data, i + row, y)
    return low + (c * spline_1(data, i + 2 * row, y) + d * spline_1(data, i + 3 * row, y))


@inline
def spline_3(data: Array, at: int, x: Any, y: Any, z: Any) -> float:
    total, sheet = 0.0, y[1] * z[1]
    for k in range(4):
        total += x[2][k] * spline_2(data, at + (x[0] + k) * sheet, y, z)
    return total


@inline
def node(x: float, axis: Any, before: Any) -> Any:
    """The index of the nearest node and whether x is on the grid, given both for earlier axes."""
    u, within = _position(x, axis)
    return before[0] * (int(axis[2]) + 1) + int(u + 0.5), before[1] * within


@inline
def flag(data: Array, at: int, nearest: Any) -> float:
    return data[uintp(at + nearest[0])] * nearest[1]


@jit
def values(data: Array, axes: Array, orders: Any, points: Array) -> Array:
    """A derivative of the spline at points (axes, points)."""
    found = np.empty(points.shape[1])
    for p in range(len(found)):
        x = stencil(points[0, p], _axis(axes, 0), orders[0])
        if len(axes) == 1:
            found[p] = spline_1(data, 0, x)
            continue
        y = stencil(points[1, p], _axis(axes, 1), orders[1])
        if len(axes) == 2:
            found[p] = spline_2(data, 0, x, y)
        else:
            found[p] = spline_3(data, 0, x, y, stencil(points[2, p], _axis(axes, 2), orders[2]))
    return found


@jit
def flags(data: Array, axes: Array, points: Array) -> Array:
    """That of each point's nearest node, and 0 off the grid."""
    found = np.empty(points.shape[1])
    for p in range(len(found)):
        nearest = (0, 1.0)
        for k in range(len(axes)):
            nearest = node(points[k, p], _axis(axes, k), nearest)
        found[p] = flag(data, 0, nearest)
    return found


@inline
def _axis(axes: Array, k: int) -> Any:
    return axes[k, 0], axes[k, 1], axes[k, 2], axes[k, 3]
