"""The compiled inner loops. Arrays have two axes; a 1-D problem has a first axis of length one."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from rl_rare.envs.arrays import Array
from rl_rare.envs.numerics.jit import jit

Indices = NDArray[np.int64]
STENCIL = 6  # points of a Lagrange interpolation, of which the third is at or below the argument


@jit
def _gaussian_row(ratio: float, bell: Array, row: Array) -> None:
    """A shifted Gaussian on a lattice is the centred one times a geometric series."""
    power = 1.0
    for k in range(len(bell)):
        row[k] = power * bell[k]
        power *= ratio


@jit
def scatter(
    mass: Array,
    amplitude: Array,
    first: Indices,
    ratio: Array,
    bells: tuple[Array, Array],
    jump: Array,
    limits: tuple[float, float, float],
    out: Array,
) -> tuple[Indices, int, float]:
    """Add to `out` a Gaussian for each source, from index `first` on, if it fits.

    `limits` holds the least mass that is moved, the least that matters, and the longest jump.
    Returns the range of `first` over the sources that matter, the number of sources moved, and
    the mass that jumped too far.
    """
    least_moved, least_kept, longest = limits
    rows, columns = len(bells[0]), len(bells[1])
    across, along = np.empty(rows), np.empty(columns)
    flat, stride = out.reshape(-1), out.shape[1]
    low_i = low_j = 2**62
    high_i = high_j = -(2**62)
    moved, lost = 0, 0.0
    for source in range(len(mass)):
        if mass[source] <= least_moved:
            continue
        matters = mass[source] > least_kept
        if not jump[source] < longest:
            lost += mass[source] * matters
            continue
        i, j = first[source, 0], first[source, 1]
        if matters:
            low_i, high_i = min(low_i, i), max(high_i, i)
            low_j, high_j = min(low_j, j), max(high_j, j)
        if i < 0 or j < 0 or i + rows > out.shape[0] or j + columns > stride:
            continue
        moved += 1
        _gaussian_row(ratio[source, 0], bells[0], across)
        _gaussian_row(ratio[source, 1], bells[1], along)
        for a in range(rows):
            weight = mass[source] * amplitude[source] * across[a]
            start = np.uint64((i + a) * stride + j)  # unsigned indices let the loop vectorise
            for b in range(np.uint64(columns)):
                flat[start + np.uint64(b)] += weight * along[b]
    return np.array([[low_i, high_i], [low_j, high_j]]), moved, lost


@jit
def _lagrange(position: float, weights: Array) -> int:
    """Fill in the interpolation weights, and return the index that the first belongs to."""
    first = int(np.floor(position)) - STENCIL // 2 + 1
    for k in range(STENCIL):
        above, below = 1.0, 1.0
        for other in range(STENCIL):
            if other != k:
                above *= position - first - other
                below *= k - other
        weights[k] = above / below
    return first


@jit
def shear(values: Array, offsets: Array, stride: int, cycle: int, floor: float, out: Array) -> None:
    """out[i, j] = values[stride * i + offsets[j], j], interpolated; `floor` lies outside."""
    size, columns = values.shape
    weights, first = np.empty((columns, STENCIL)), np.empty(columns, np.int64)
    for j in range(columns):
        first[j] = _lagrange(offsets[j], weights[j])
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
        i, j = _lagrange(positions[point, 0], across), _lagrange(positions[point, 1], along)
        for a in range(STENCIL):
            if across[a] != 0:
                row = _inside(i + a, values.shape[0], closed[0])
                for b in range(STENCIL):
                    column = _inside(j + b, values.shape[1], closed[1])
                    result[point] += across[a] * along[b] * values[row, column]
    return result
