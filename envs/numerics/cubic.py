"""Cubic B-splines on even grids of one to three axes, for the compiled step and for arrays.

An axis is the tuple (low, nodes per unit, cells, period in cells or 0). Along it there are
cells + 3 coefficients and cells + 1 flags, which lie in `data` from `at` on, the last axis fastest.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types, uintp
from numba.core import cgutils
from numba.extending import intrinsic

from rl_rare.envs.arrays import Array
from rl_rare.envs.numerics.jit import inline, jit

# The four weights in a cell, as the factors of each power of the fraction that has been crossed.
_BASIS = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6
_FOUR = ir.VectorType(ir.DoubleType(), 4)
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
    scale = within * axis[1] ** order if order else 1.0
    return int(cell), int(axis[2]) + 3, _weights(u - cell + 0.0 * x, order, scale)


def _four(builder: Any, numbers: Any) -> Any:
    vector = ir.Constant(_FOUR, None)
    for k, number in enumerate(numbers):
        vector = builder.insert_element(vector, number, ir.IntType(32)(k))
    return vector


def _each(builder: Any, vector: Any) -> list[Any]:
    return [builder.extract_element(vector, ir.IntType(32)(k)) for k in range(4)]


def _fma(builder: Any, *vectors: Any) -> Any:
    kind = ir.FunctionType(_FOUR, [_FOUR] * 3)
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.fmuladd.v4f64")
    return builder.call(function, vectors)


# A loop over paths that looks up coefficients does not vectorise, so these work on four at once.
@intrinsic
def _weights(_context: Any, fraction: Any, order: Any, scale: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        total = None
        for power in (3, 2, 1, 0):
            term = ir.Constant(_FOUR, None)
            for n in range(4 - power):
                own = _FOUR((_BASIS[power + n] * math.perm(power + n, n)).tolist())
                term = builder.select(
                    builder.icmp_signed("==", args[1], args[1].type(n)), own, term
                )
            total = (
                term if total is None else _fma(builder, total, _four(builder, args[:1] * 4), term)
            )
        total = builder.fmul(total, _four(builder, args[2:] * 4))
        return context.make_tuple(builder, signature.return_type, _each(builder, total))

    return types.UniTuple(types.float64, 4)(types.float64, types.intp, types.float64), emit


@intrinsic
def spline(_context: Any, data: Any, at: Any, stencils: Any) -> Any:
    """The sum of coefficients times weights, over a tuple of one stencil for each axis."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = context.make_array(data)(context, builder, args[0]).data
        axes = [cgutils.unpack_tuple(builder, x) for x in cgutils.unpack_tuple(builder, args[2])]

        def row(k: int, before: Any) -> Any:
            cell, size, weights = axes[k]
            index = builder.add(builder.mul(before, size), cell)
            if k == len(axes) - 1:
                place = builder.gep(first, [builder.add(args[1], index)])
                return builder.load(builder.bitcast(place, _FOUR.as_pointer()), align=8)
            total = ir.Constant(_FOUR, None)
            for n, weight in enumerate(cgutils.unpack_tuple(builder, weights)):
                inner = row(k + 1, builder.add(index, index.type(n)))
                total = _fma(builder, _four(builder, [weight] * 4), inner, total)
            return total

        last = _four(builder, cgutils.unpack_tuple(builder, axes[-1][2]))
        a, b, c, d = _each(builder, builder.fmul(row(0, args[1].type(0)), last))
        return builder.fadd(builder.fadd(a, c), builder.fadd(b, d))

    return types.float64(data, types.intp, stencils), emit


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
            found[p] = spline(data, 0, (x,))
            continue
        y = stencil(points[1, p], _axis(axes, 1), orders[1])
        if len(axes) == 2:
            found[p] = spline(data, 0, (x, y))
        else:
            z = stencil(points[2, p], _axis(axes, 2), orders[2])
            found[p] = spline(data, 0, (x, y, z))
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
