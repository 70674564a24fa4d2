"""Integrate a smooth density against a weight that need not be smooth, such as a target."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy.ndimage import maximum_filter
from scipy.special import logsumexp

from rl_rare.envs.arrays import Array, Indices
from rl_rare.exact import kernels
from rl_rare.exact.fields import GOLDEN, mesh
from rl_rare.exact.lattice import Density, points_at, points_of, spacings_of

POINTS = {1: 2**17, 2: 2**19}  # by number of axes
SCATTER = 1e-4  # two standard deviations of the result, for a curved edge in two dimensions
NEGLIGIBLE = 20.0  # cells this far below the most important one, in ln, are left out


def log_integral(
    density: Density,
    log_weight: Callable[[Array], Array],
    floor: float,
    seed: int,
    hint: tuple[float, ...] | None = None,
) -> float:
    """ln ∫ density × weight. `hint` is a point with weight, in case the rest is too small to find.

    Each cell gets a randomly shifted Fibonacci lattice, with more points where more is at stake.
    No two points share a coordinate, so an edge along an axis is resolved as well as any other.
    """
    window, rng = density.window, np.random.default_rng(seed)
    spacing = spacings_of(window)
    indices = mesh([np.arange(axis.size, dtype=float) for axis in window])
    centres, log_mass = points_of(window), np.log(np.maximum(density.mass, floor))
    occupied = density.mass.ravel() > floor

    best = np.full(len(centres), -np.inf)
    for probe in _offsets(np.array([5 if len(window) == 2 else 64]), rng)[:, : len(window)]:
        probes = points_at(window, indices[occupied] + probe)
        best[occupied] = np.maximum(best[occupied], log_weight(probes))
    if hint is not None and len(hint) == len(window):
        nearest = (((centres - hint) / spacing) ** 2).sum(1).argmin()
        best[nearest] = max(best[nearest], log_weight(np.array([hint]))[0])
    stake = (maximum_filter(best.reshape(log_mass.shape), size=5, mode="wrap") + log_mass).ravel()
    stake[~occupied] = -np.inf
    if stake.max() == -np.inf:
        return -math.inf

    cells = np.flatnonzero(stake > stake.max() - NEGLIGIBLE)
    share = np.exp((stake[cells] - stake.max()) * 0.6)
    counts = np.ceil(POINTS[len(window)] * share / share.sum()).astype(np.int64)
    offsets = _offsets(counts, rng)[:, : len(window)]
    cells = np.repeat(cells, counts)
    terms = log_weight(points_at(window, indices[cells] + offsets))
    terms -= np.log(np.repeat(counts, counts))
    positions = np.column_stack(np.unravel_index(cells, log_mass.shape)).astype(float)
    positions[:, -len(window) :] += offsets
    counted = terms > -np.inf
    if not counted.any():
        return -math.inf
    closed = window[0].closed, window[-1].closed
    terms = terms[counted] + kernels.interpolate(log_mass, positions[counted], closed)
    return density.log_scale + float(logsumexp(terms))


def _offsets(counts: Indices, rng: np.random.Generator) -> Array:
    """`counts[k]` points in the square from −1/2 to 1/2 for each k, one set after another."""
    rank = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    shift = np.repeat(rng.random((len(counts), 2)), counts, axis=0)
    even = (rank + shift[:, 0]) / np.repeat(counts, counts)
    return np.column_stack([even, (rank * GOLDEN + shift[:, 1]) % 1]) - 0.5
