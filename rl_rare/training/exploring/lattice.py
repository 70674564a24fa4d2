"""Cells of equal size in a few coordinates, each known by one integer."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rl_rare.envs.arrays import Array, Indices, Mask
from rl_rare.envs.numerics.jit import inline, jit
from rl_rare.envs.storage import stored

MOST_AXES = 4  # so that a cell's place along each fits into one integer
_BITS = 15
_FARTHEST = 2 ** (_BITS - 1) - 1  # cells from the origin; the last one reaches to infinity
_SCRAMBLE = 0x1E3779B97F4A7C15  # odd, and with no pattern in its bits


@stored("Lattice")
@dataclass(frozen=True)
class Lattice:
    """Points are laid out as (coordinates, points)."""

    origin: Array  # a corner of one cell
    widths: Array
    periods: Array  # 0 for a coordinate that has none

    @classmethod
    def fitted(cls, origin: Array, widths: Array, periods: Array) -> Lattice:
        """With about these widths, but a whole number of cells in each period."""
        counts = np.maximum(1, np.round(periods / widths))
        return cls(origin, np.where(periods > 0, periods / counts, widths), periods)

    def scaled(self, factors: Array) -> Lattice:
        return Lattice.fitted(self.origin, self.widths * factors, self.periods)

    def locate(self, points: Array) -> tuple[Indices, Array]:
        """Each point's cell, and its offset from that cell's middle, in widths."""
        counts = np.round(self.periods / self.widths)
        return _locate(np.ascontiguousarray(points), self.origin, self.widths, counts)

    def holder(self, cells: Indices) -> Callable[[Array], Mask]:
        """A quick test of whether points lie in any of the cells."""
        places, counts = self.places(cells), np.round(self.periods / self.widths)
        # A core lies around the origin, and need not fill the table with a whole period.
        places -= np.where(2 * places >= counts[:, None], counts[:, None], 0).astype(np.intp)
        lows = places.min(1) - 1
        table = np.zeros(sizes := places.max(1) + 2 - lows, bool)
        table[tuple(places - lows[:, None])] = True
        numbers = table.ravel(), lows * 1.0, sizes * 1.0, self.origin, self.widths, counts
        return lambda points: _among(np.ascontiguousarray(points), *numbers)

    def places(self, cells: Indices) -> Indices:
        """How many cells from the origin, (coordinates, cells)."""
        shifts = _BITS * np.arange(len(self.widths))[::-1, None]
        return np.asarray((cells >> shifts & 2**_BITS - 1) - _FARTHEST)

    def points(self, cells: Indices, offsets: Array | float = 0.0) -> Array:
        return self.origin[:, None] + self.widths[:, None] * (self.places(cells) + 0.5 + offsets)


def distinct(cells: Indices) -> tuple[Indices, Indices]:
    """As `np.unique` with its inverse, but faster for few cells among many."""
    found, places = _hashed(cells)
    order = np.argsort(found)
    return found[order], np.argsort(order)[places]


def find(known: Indices, cells: Indices) -> tuple[Indices, Mask]:
    """Where each cell stands among the sorted `known` ones, and whether it is there at all."""
    if not len(known):
        return np.zeros(len(cells), np.intp), np.zeros(len(cells), bool)
    places = np.minimum(np.searchsorted(known, cells), len(known) - 1)
    return places, known[places] == cells


@inline
def _wrapped(place: float, count: float, frequency: float) -> float:
    return float(place - count * np.floor((place + 0.5) * frequency))


@inline
def _clamped(place: float, low: float, high: float) -> float:
    place = place if place > low else low  # NaN too
    return place if place < high else high


@jit
def _locate(points: Array, origin: Array, widths: Array, counts: Array) -> tuple[Indices, Array]:
    cells, offsets = np.zeros(points.shape[1], np.intp), np.empty_like(points)
    for axis in range(len(points)):
        x, own, low, count = points[axis], offsets[axis], origin[axis], counts[axis]
        density, frequency = 1 / widths[axis], 1 / count if count else 0.0
        for p in range(len(cells)):
            z = (x[p] - low) * density
            place = np.floor(z)
            own[p] = z - place - 0.5
            place = _clamped(_wrapped(place, count, frequency), -_FARTHEST, _FARTHEST)
            cells[p] = (cells[p] << _BITS) + np.int32(place) + _FARTHEST
    return cells, offsets


@jit
def _hashed(cells: Indices) -> tuple[Indices, Indices]:
    table, places = np.full(2 * len(cells) + 1, -1, np.int32), np.empty(len(cells), np.intp)
    found, count = np.empty(len(cells), np.intp), 0
    for p, cell in enumerate(cells):
        slot = ((cell * _SCRAMBLE >> 32) & 0x7FFFFFFF) * len(table) >> 31
        while table[slot] >= 0 and found[table[slot]] != cell:
            slot = slot + 1 if slot + 1 < len(table) else 0
        if table[slot] < 0:
            table[slot], found[count], count = count, cell, count + 1
        places[p] = table[slot]
    return found[:count], places


@jit
def _among(
    points: Array,
    table: Mask,
    lows: Array,
    sizes: Array,
    origin: Array,
    widths: Array,
    counts: Array,
) -> Mask:
    """`table` is flattened, and a point beyond it gets the nearest place on its empty border."""
    rows = np.zeros(points.shape[1])
    for axis in range(len(points)):
        x, first, count = points[axis], origin[axis], counts[axis]
        density, frequency = 1 / widths[axis], 1 / count if count else 0.0
        low, size = lows[axis], sizes[axis]
        for p in range(len(rows)):
            place = _wrapped(np.floor((x[p] - first) * density) - low - 1, count, frequency)
            rows[p] = rows[p] * size + _clamped(place + 1, 0.0, size - 1)
    inside = np.empty(len(rows), np.bool_)
    for p in range(len(rows)):
        inside[p] = table[np.uintp(np.intp(rows[p]))]
    return inside
