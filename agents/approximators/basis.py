"""A product of axes, and its compiled forward and backward passes over a batch."""

from __future__ import annotations

import math
from dataclasses import asdict
from functools import cache
from typing import Any

import numpy as np
from numba import types

from rl_rare.agents.approximators.axes import LOCATE, Axis, TimeAxis, describe, locator
from rl_rare.agents.approximators.stencil import (
    INDICES,
    MAX_AXES,
    STENCIL,
    WIDEST,
    gather_kernel,
    spread_kernel,
)
from rl_rare.envs.arrays import Array, Indices
from rl_rare.envs.numerics.jit import ARRAY_1D, ARRAY_2D, ARRAY_3D, inline, jit, pointer

# What kernels need to find a batch's places: axes, strides, time's offsets and time's weights.
LAYOUT = types.Tuple((ARRAY_2D, INDICES, INDICES, ARRAY_2D))
KERNELS = types.FunctionType(LOCATE), types.FunctionType(STENCIL)
_KEPT_LAYOUTS = 10_000
_SMALL_GRID = 32  # in stencils: a usual batch then touches each place more than once a step


class ProductBasis:
    """Coefficients have the shape (channels, *shape); kernels read them packed into a table."""

    def __init__(self, time: TimeAxis, axes: list[Axis], force_size: int) -> None:
        self.time, self.axes, self.force_size = time, axes, force_size
        self.shape = (len(time.knots), *(axis.count for axis in axes))
        # Odd sizes, since rows that lie a power of two apart compete for the same cache lines.
        sizes = [len(time.knots), *(axis.size | 1 for axis in axes)]
        # The coefficient that each place of the table holds.
        places = np.indices(sizes).reshape(len(sizes), -1)
        self._source = np.asarray(np.ravel_multi_index(tuple(places), self.shape, mode="wrap"))
        strides = [math.prod(sizes[k + 1 :]) for k in range(len(sizes))]
        self._rows = describe(axes, strides[1:])
        self._strides = np.array([strides[0], *[0] * (MAX_AXES - len(axes)), *strides[1:]])
        supports = tuple(axis.support for axis in axes)
        blend = time.support > 2 and strides[0] < _SMALL_GRID * math.prod(supports)
        self._stencil = time.support, blend, supports
        self._read_width, self._write_width = (
            4 if channels <= 4 else WIDEST for channels in (force_size + 1, force_size + 2)
        )
        self._kinds = tuple(sorted({axis.kind for axis in axes}))
        self._layouts: dict[bytes, tuple[Any, ...]] = {}

    @property
    def readers(self) -> tuple[Any, Any]:
        """The KERNELS that locate states and gather from the table."""
        return self._locate, pointer(gather_kernel(*self._stencil, self._read_width))

    @property
    def _locate(self) -> Any:
        return pointer(locator(self._kinds))

    def description(self) -> dict[str, Any]:
        """Plain values for a checkpoint."""
        axes = [asdict(axis) for axis in self.axes]
        return {"time": asdict(self.time), "axes": axes, "force_size": self.force_size}

    @classmethod
    def from_description(cls, description: dict[str, Any]) -> ProductBasis:
        axes = [Axis(**axis) for axis in description["axes"]]
        return cls(TimeAxis(**description["time"]), axes, description["force_size"])

    def layout(self, times: Array) -> tuple[Any, ...]:
        """Kept, since every batch has the same times, and a stepped one asks for each in turn."""
        if (layout := self._layouts.get(times.tobytes())) is None:
            first, weights = self.time.locate(times)
            layout = self._rows, self._strides, first * self._strides[0], weights
            if len(self._layouts) > _KEPT_LAYOUTS:
                self._layouts.clear()
            self._layouts[times.tobytes()] = layout
        return layout

    def pack(self, *coefficients: Array) -> Array:
        table, channel = self._zeros(self._read_width), 0
        for block in coefficients:
            _pack(block.reshape(len(block), -1), self._source, channel, table)
            channel += len(block)
        return table.ravel()

    def evaluate(self, table: Array, states: Array, times: Array, channels: range) -> Array:
        """(steps, channels, paths)."""
        out = np.empty((len(states), len(channels), states.shape[2]))
        states = np.ascontiguousarray(states)
        _forward()(*self.readers, table, self.layout(times), states, channels.start, out)
        return out

    def project(
        self,
        states: Array,
        times: Array,
        errors: Array,
        scores: Array,
        factors: Array,
        lived: Indices | None = None,
    ) -> Array:
        """Σ φ × (δ × scores × factors, δ, 1) over the steps lived, as (channels + 2, *shape)."""
        lived = np.full(errors.shape[1], len(errors)) if lived is None else lived
        table = self._zeros(self._write_width)
        kernels = self._locate, pointer(spread_kernel(*self._stencil, self._write_width))
        _backward()(
            *kernels, table.ravel(), self.layout(times), states, errors, scores, factors, lived
        )
        sums = np.zeros((len(factors) + 2, math.prod(self.shape)))
        _unpack(table, self._source, sums)
        return sums.reshape(-1, *self.shape)

    def _zeros(self, width: int) -> Array:
        """A table whose vectors never straddle a cache line."""
        size = len(self._source) * width
        memory = np.zeros(size + 8)
        return memory[-memory.ctypes.data % 64 // 8 :][:size].reshape(-1, width)


@jit
def _pack(block: Array, source: Any, channel: int, table: Array) -> None:
    for c in range(len(block)):
        for place in range(len(source)):
            table[place, np.uintp(channel + c)] = block[c, np.uintp(source[place])]


@jit
def _unpack(table: Array, source: Any, sums: Array) -> None:
    for c in range(len(sums)):
        for place in range(len(source)):
            sums[c, np.uintp(source[place])] += table[place, c]


@inline
def workspace(layout: Any, paths: int) -> Any:
    """Offsets, weights, one vector for each path, and room for one time knot's places."""
    axes, strides = layout[0], layout[1]
    depth = 1
    for a in range(len(axes)):
        depth = max(depth, int(axes[a, 4]))
    weights, vectors = np.empty((len(axes), depth, paths)), np.empty((paths, WIDEST))
    return np.empty(paths, np.intp), weights, vectors, np.empty(strides[0] * WIDEST)


@inline
def apply_stencil(
    locate: Any, kernel: Any, table: Array, layout: Any, states: Array, j: int, work: Any
) -> None:
    """Gather into the workspace's vectors, or spread them, at step j's states."""
    locate(layout[0], states, j, work[0], work[1])
    kernel(table, layout[1], layout[2][j], layout[3][j], work)


def _evaluate(
    locate: Any, gather: Any, table: Array, layout: Any, states: Array, channel: int, out: Array
) -> None:
    steps, channels, paths = out.shape
    work = workspace(layout, paths)
    vectors = work[2]
    for j in range(steps):
        apply_stencil(locate, gather, table, layout, states, j, work)
        for c in range(channels):
            for p in range(paths):
                out[j, c, p] = vectors[p, channel + c]


def _project(
    locate: Any,
    spread: Any,
    table: Array,
    layout: Any,
    states: Array,
    errors: Array,
    scores: Array,
    factors: Array,
    lived: Indices,
) -> None:
    steps, channels, paths = scores.shape
    work = workspace(layout, paths)
    vectors, slab = work[2], work[3]
    vectors[:], slab[:] = 1.0, 0.0
    for j in range(steps):
        for c in range(channels):
            for p in range(paths):
                vectors[p, c] = errors[j, p] * scores[j, c, p] * factors[c]
        for p in range(paths):
            vectors[p, channels], vectors[p, channels + 1] = errors[j, p], j < lived[p]
        apply_stencil(locate, spread, table, layout, states, j, work)


# Stated signatures let numba cache kernels that take functions. They compile on first use.
@cache
def _forward() -> Any:
    return jit(_evaluate, types.void(*KERNELS, ARRAY_1D, LAYOUT, ARRAY_3D, types.intp, ARRAY_3D))


@cache
def _backward() -> Any:
    return jit(
        _project,
        types.void(*KERNELS, ARRAY_1D, LAYOUT, ARRAY_3D, ARRAY_2D, ARRAY_3D, ARRAY_1D, INDICES),
    )
