"""The innermost loops of a grid: reading and writing the table around each path's place.

Each place in the table holds one short vector: the force's components, the value, and (on the way
back) the visits. The loops are compiled for each shape of stencil, so that they unroll.

All paths share a step's time. Where many time knots count and the grid is small, it is cheaper
to blend the knots into one slab, once a step, than for each path to visit them all.
"""

from __future__ import annotations

from functools import cache
from typing import Any

from numba import types

from rl_rare.agents.approximators.simd import (
    add_scaled,
    item,
    load,
    load_strided,
    scale,
    store,
    zeros,
)
from rl_rare.envs.arrays import Array
from rl_rare.envs.numerics.jit import ARRAY_1D, ARRAY_2D, ARRAY_3D, inline, jit

MAX_AXES = 4
WIDEST = 8  # of a place's vector
MAX_NOISES = WIDEST - 2  # the value and the visits take the other two places
INDICES = types.intp[::1]
# Each path's first place, weights[axis, :, path], a vector for each path, and room for a slab.
_WORK = types.Tuple((INDICES, ARRAY_3D, ARRAY_2D, ARRAY_1D))
# kernel(table, strides, time's first place, time's weights, work), with strides counted in places
STENCIL = types.void(ARRAY_1D, INDICES, types.intp, ARRAY_1D, _WORK)


def _padded(supports: tuple[int, ...]) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """Four supports, and their axes' numbers. Missing axes come first, with one function."""
    missing = MAX_AXES - len(supports)
    return (1,) * missing + supports, (0,) * missing + tuple(range(len(supports)))


@inline
def _span(offsets: Any, reach: int) -> Any:
    """The places of one time knot that some path may touch."""
    low = high = offsets[0]
    for p in range(len(offsets)):
        low, high = min(low, offsets[p]), max(high, offsets[p])
    return range(low, high + reach)


@cache
def gather_kernel(time_support: int, blend: bool, supports: tuple[int, ...], width: int) -> Any:
    """Reads the weighted sum around each path into its vector."""
    (n0, n1, n2, n3), (a0, a1, a2, a3) = _padded(supports)
    knots = 1 if blend else time_support
    unrolled = n3 <= 8  # a longer loop would spill its vector of weights at every turn

    def gather(table: Array, strides: Any, base: int, time: Array, work: Any) -> None:
        offsets, weights, vectors, slab = work
        _, depth, paths = weights.shape
        st, s0, s1, s2 = strides[0], strides[1], strides[2], strides[3]
        wt = load(time, 0, time_support)
        if blend and paths:
            for place in _span(offsets, (n0 - 1) * s0 + (n1 - 1) * s1 + (n2 - 1) * s2 + n3):
                total = zeros(width)
                for it in range(time_support):
                    entry = load(table, (base + it * st + place) * width, width)
                    total = add_scaled(total, item(wt, it), entry)
                store(slab, place * width, total)
            table, base = slab, 0
        for p in range(paths):
            w0 = load_strided(weights, a0 * depth * paths + p, paths, n0)
            w1 = load_strided(weights, a1 * depth * paths + p, paths, n1)
            w2 = load_strided(weights, a2 * depth * paths + p, paths, n2)
            w3 = load_strided(weights, a3 * depth * paths + p, paths, n3)
            total, first = zeros(width), base + offsets[p]
            for it in range(knots):
                knot = zeros(width)
                for i0 in range(n0):
                    for i1 in range(n1):
                        outer = (item(w0, i0) if n0 > 1 else 1) * (item(w1, i1) if n1 > 1 else 1)
                        for i2 in range(n2):
                            at = (first + it * st + i0 * s0 + i1 * s1 + i2 * s2) * width
                            row = scale(item(w3, 0), load(table, at, width))
                            for i3 in range(1, n3):
                                weight = item(w3, i3) if unrolled else weights[a3, i3, p]
                                row = add_scaled(row, weight, load(table, at + i3 * width, width))
                            knot = add_scaled(knot, outer * (item(w2, i2) if n2 > 1 else 1), row)
                total = add_scaled(total, item(wt, it) if knots > 1 else 1, knot)
            store(vectors, p * WIDEST, total)

    return jit(gather, STENCIL)


@cache
def spread_kernel(time_support: int, blend: bool, supports: tuple[int, ...], width: int) -> Any:
    """The transpose: adds each path's vector to the places around it. The slab must be zero."""
    (n0, n1, n2, n3), (a0, a1, a2, a3) = _padded(supports)
    knots = 1 if blend else time_support
    unrolled = n3 <= 8

    def spread(table: Array, strides: Any, base: int, time: Array, work: Any) -> None:
        offsets, weights, vectors, slab = work
        _, depth, paths = weights.shape
        st, s0, s1, s2 = strides[0], strides[1], strides[2], strides[3]
        wt = load(time, 0, time_support)
        sums = slab if blend else table
        for p in range(paths):
            w0 = load_strided(weights, a0 * depth * paths + p, paths, n0)
            w1 = load_strided(weights, a1 * depth * paths + p, paths, n1)
            w2 = load_strided(weights, a2 * depth * paths + p, paths, n2)
            w3 = load_strided(weights, a3 * depth * paths + p, paths, n3)
            total, first = load(vectors, p * WIDEST, width), offsets[p] + (0 if blend else base)
            for it in range(knots):
                knot = scale(item(wt, it) if knots > 1 else 1, total)
                for i0 in range(n0):
                    for i1 in range(n1):
                        outer = (item(w0, i0) if n0 > 1 else 1) * (item(w1, i1) if n1 > 1 else 1)
                        for i2 in range(n2):
                            row = scale(outer * (item(w2, i2) if n2 > 1 else 1), knot)
                            at = (first + it * st + i0 * s0 + i1 * s1 + i2 * s2) * width
                            for i3 in range(n3):
                                weight = item(w3, i3) if unrolled else weights[a3, i3, p]
                                entry = load(sums, at + i3 * width, width)
                                store(sums, at + i3 * width, add_scaled(entry, weight, row))
        if blend and paths:
            for place in _span(offsets, (n0 - 1) * s0 + (n1 - 1) * s1 + (n2 - 1) * s2 + n3):
                total = load(slab, place * width, width)
                store(slab, place * width, zeros(width))
                for it in range(time_support):
                    at = (base + it * st + place) * width
                    store(table, at, add_scaled(load(table, at, width), item(wt, it), total))

    return jit(spread, STENCIL)
