"""The compiled inner loops. Arrays have two axes; a 1-D problem has a first axis of length one."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from rl_rare.envs.arrays import Array, Indices, Mask
from rl_rare.envs.numerics.jit import inline, jit

STENCIL = 6  # points of a Lagrange interpolation, of which the third is at or below the argument
LONG_STENCIL = 12  # where mass is shared among rows at every step, so that errors add up
ON_A_ROW = 1e-7  # a mean this close to a row, in cells, misses it only by rounding


@jit
def lagrange(position: float, weights: Array, count: int) -> int:
    """Fill in `count` interpolation weights, and return the index that the first belongs to."""
    first = math.floor(position) - count // 2 + 1
    below = above = 1.0
    for k in range(count):
        weights[k] = below
        below *= (position - first - k) / (k + 1)
    for k in range(count - 1, -1, -1):
        weights[k] *= above
        above *= (position - first - k) / (k - count)
    return first


@inline
def _span(mean: float, width: float, reach: float) -> tuple[int, int]:
    """The first index and the number of cells over which `_lay` spreads a point."""
    if width > 0:
        half = int(reach * width + 0.5)
        return math.floor(mean + 0.5) - half, 2 * half + 1
    if abs(mean - math.floor(mean + 0.5)) < ON_A_ROW:
        return math.floor(mean + 0.5), 1
    return math.floor(mean) - LONG_STENCIL // 2 + 1, LONG_STENCIL


@inline
def _lay(mean: float, width: float, count: int, weights: Array) -> float:
    """Fill in a Gaussian, or interpolation weights if it has no width. Returns their sum."""
    half = count // 2
    weights[half] = total = 1.0
    if width > 0:  # the ratio of neighbours is a geometric series
        decay = math.exp(-1 / width**2)
        up = math.exp((mean - math.floor(mean + 0.5) - 0.5) / width**2)
        down, above, below = decay / up, 1.0, 1.0
        for k in range(1, half + 1):
            above, below, up, down = above * up, below * down, up * decay, down * decay
            weights[np.uint64(half + k)], weights[np.uint64(half - k)] = above, below
            total += above + below
    elif count > 1:
        lagrange(mean, weights, count)
    return total


@jit
def scatter(
    mass: Array,
    amplitude: Array,
    gaussians: Array,
    reach: float,
    jump: Array,
    limits: tuple[float, float, float],
    closed: tuple[bool, bool],
    out: Array,
) -> tuple[Indices, int, float]:
    """Add to `out` the Gaussian of each source, as `Transition` describes it, if it fits.

    `limits` holds the least mass that is moved, the least that matters, and the longest jump.
    Returns the range of indices that the sources that matter need, the number of terms added,
    and the mass that jumped too far.
    """
    least_moved, least_kept, longest = limits
    height, stride = out.shape
    across, along, flat = np.empty(0), np.empty(0), out.reshape(-1)
    low_i = low_j = 2**62
    high_i = high_j = -(2**62)
    terms, lost = 0, 0.0
    for source in range(len(mass)):
        matters, moves = abs(mass[source]) > least_kept, abs(mass[source]) > least_moved
        if not (matters or moves):
            continue
        if not jump[source] < longest:
            lost += mass[source] * matters
            continue
        row, row_width = gaussians[source, 0], gaussians[source, 1]
        column, width, slope = gaussians[source, 2], gaussians[source, 3], gaussians[source, 4]
        (i, rows), (j, columns) = _span(row, row_width, reach), _span(column, width, reach)
        lean = math.ceil(abs(slope) * rows / 2)
        if matters:
            low_i, high_i = min(low_i, i), max(high_i, i + rows - 1)
            low_j, high_j = min(low_j, j - lean), max(high_j, j + columns - 1 + lean)
        if not (moves and (closed[0] or 0 <= i <= height - rows)):
            continue
        if not (closed[1] or lean <= j <= stride - columns - lean):
            continue
        if max(rows, columns) > len(along):
            across, along = np.empty(2 * max(rows, columns)), np.empty(2 * max(rows, columns))
        terms += rows * columns
        whole = mass[source] * amplitude[source] / _lay(row, row_width, rows, across)
        for a in range(rows):
            if a == 0 or slope != 0:
                mean = column + slope * (i + a - row)
                j, part = _span(mean, width, reach)[0], whole / _lay(mean, width, columns, along)
            weight = part * across[a]
            start = stride * (i + a if 0 <= i + a < height else (i + a) % height)
            if 0 <= j <= stride - columns:
                for b in range(np.uint64(columns)):  # unsigned indices let the loop vectorise
                    flat[np.uint64(start + j) + np.uint64(b)] += weight * along[b]
            else:
                for b in range(columns):
                    flat[start + (j + b) % stride] += weight * along[b]
    return np.array([[low_i, high_i], [low_j, high_j]]), terms, lost


@jit
def rows(
    gaussians: Array, reach: float, usable: Mask, shape: tuple[int, int]
) -> tuple[Array, NDArray[np.int32], NDArray[np.int32]]:
    """The same Gaussians as the data, indices and row pointers of a sparse matrix."""
    most = longest = 0
    for source in range(len(usable)):
        rows = _span(gaussians[source, 0], gaussians[source, 1], reach)[1]
        columns = _span(gaussians[source, 2], gaussians[source, 3], reach)[1]
        most, longest = most + usable[source] * rows * columns, max(longest, rows, columns)
    data, indices = np.empty(most), np.empty(most, np.int32)
    pointers = np.zeros(len(usable) + 1, np.int32)
    across, along = np.empty(longest), np.empty(longest)
    filled, least = 0, math.exp(-(reach**2) / 2)  # the patch's corners add nothing
    for source in range(len(usable)):
        if usable[source]:
            row, row_width, column, width, slope = gaussians[source]
            i, rows = _span(row, row_width, reach)
            whole = 1 / _lay(row, row_width, rows, across)
            for a in range(rows):
                mean = column + slope * (i + a - row)
                j, columns = _span(mean, width, reach)
                part = whole / _lay(mean, width, columns, along)
                for b in range(columns):
                    if abs(across[a] * along[b]) > least:
                        data[filled] = part * across[a] * along[b]
                        indices[filled] = (i + a) % shape[0] * shape[1] + (j + b) % shape[1]
                        filled += 1
        pointers[source + 1] = filled
    return data[:filled], indices[:filled], pointers


@jit
def place(values: Array, rows: Indices, columns: Indices, out: Array) -> None:
    """out[np.ix_(rows, columns)] = values, several times sooner."""
    for i in range(len(rows)):
        source, target = values[i], out[rows[i]]
        for j in range(len(columns)):
            target[np.uint64(columns[j])] = source[j]


@jit
def mean_visits(moves: Array, leaving: Array) -> Array:
    """(1 − moves)⁻¹, with each pivot taken as the sum of the ways out. Spoils both arguments."""
    size = len(leaving)
    visits = np.eye(size)
    for k in range(size):
        onward, own = moves[k, k + 1 :], visits[k, : k + 1]
        pivot = leaving[k] + onward.sum()
        onward /= pivot
        own /= pivot
        leaving[k] /= pivot
        for i in range(size):
            share, its_onward, its_own = moves[i, k], moves[i, k + 1 :], visits[i]
            if i != k and share != 0:
                leaving[i] += share * leaving[k]
                for j in range(len(onward)):
                    its_onward[j] += share * onward[j]
                for j in range(len(own)):
                    its_own[j] += share * own[j]
    return visits


@jit
def shear(values: Array, offsets: Array, stride: int, cycle: int, floor: float, out: Array) -> None:
    """out[i, j] = values[stride * i + offsets[j], j], interpolated; `floor` lies outside."""
    size, columns = values.shape
    weights, first = np.empty((columns, STENCIL)), np.empty(columns, np.int64)
    for j in range(columns):
        first[j] = lagrange(offsets[j], weights[j], STENCIL)
    for i in range(len(out)):
        for j in range(columns):
            start, total = stride * i + first[j], 0.0
            if 0 <= start <= size - STENCIL:
                for k in range(STENCIL):
                    total += weights[j, k] * values[np.uint64(start + k), j]
            else:
                for k in range(STENCIL):
                    row = (start + k) % cycle if cycle else start + k
                    total += weights[j, k] * (values[row, j] if 0 <= row < size else floor)
            out[i, j] = total


@jit
def _inside(index: int, size: int, closed: bool) -> int:
    if 0 <= index < size:
        return index
    return index % size if closed else min(max(index, 0), size - 1)


@jit
def interpolate(values: Array, positions: Array, closed: tuple[bool, bool]) -> Array:
    """The values at fractional indices, (points, 2)."""
    result = np.zeros(len(positions))
    across, along = np.empty(STENCIL), np.empty(STENCIL)
    for point in range(len(positions)):
        i = lagrange(positions[point, 0], across, STENCIL)
        j = lagrange(positions[point, 1], along, STENCIL)
        for a in range(STENCIL):
            if across[a] != 0:
                row = _inside(i + a, values.shape[0], closed[0])
                for b in range(STENCIL):
                    column = _inside(j + b, values.shape[1], closed[1])
                    result[point] += across[a] * along[b] * values[row, column]
    return result
