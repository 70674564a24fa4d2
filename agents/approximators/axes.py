"""One-dimensional bases. A grid is their product over time and the state variables.

At any point, `support` consecutive functions of an axis count and the others are zero.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numba import types
from numpy.typing import NDArray

from rl_rare.envs.arrays import Array
from rl_rare.envs.numerics.elementary import exp, sincos
from rl_rare.envs.numerics.jit import ARRAY_2D, ARRAY_3D, inline, jit

SPLINE, GAUSSIAN, FAMILIES, FOURIER, BINS = range(5)
_KINDS = ("spline", "gaussian", "families", "fourier", "bins")
# With σ at half the spacing, the Gaussians beyond the nearest six are below 2e-8.
_GAUSSIAN_SUPPORT = 6
_FAR = 8.0  # spacings outside the box, beyond which Gaussians are held at exp(−128) or less
_HEADER = 6  # numbers before the centres in an axis's row of `describe`
LOCATE = types.void(ARRAY_2D, ARRAY_3D, types.intp, types.intp[::1], ARRAY_3D)


@dataclass(frozen=True)
class Axis:
    """`count` functions of one state variable on [low, high].

    spline: cubic B-splines, constant outside. gaussian: evenly spaced, with σ half the spacing.
    families: Gaussians with these `centres` and `widths`. fourier: 1, cos, sin, cos 2, ...
    bins: indicators; the first and last reach to infinity.
    """

    kind: str
    low: float
    high: float
    count: int
    periodic: bool = False
    centres: tuple[float, ...] = ()
    widths: tuple[float, ...] = ()

    @property
    def support(self) -> int:
        gaussians = _GAUSSIAN_SUPPORT if self.periodic else min(_GAUSSIAN_SUPPORT, self.count)
        return {"spline": 4, "gaussian": gaussians, "bins": 1}.get(self.kind, self.count)

    @property
    def size(self) -> int:
        """Places in the table. A periodic axis repeats its first functions, so none wraps."""
        return self.count + (self.support - 1 if self.periodic and self.kind != "fourier" else 0)

    @property
    def spacing(self) -> float:
        if self.kind == "fourier":
            return (self.high - self.low) / (2 * math.pi)
        spare = 0 if self.periodic else {"spline": 3, "gaussian": 1}.get(self.kind, 0)
        return (self.high - self.low) / (self.count - spare)

    def locate(self, x: Array) -> tuple[NDArray[Any], Array]:
        """The first function at each point, and the weights (support, points)."""
        first, weights = np.empty(len(x), np.intp), np.empty((1, self.support, len(x)))
        states = np.array(x, np.float64).reshape(1, 1, -1)
        locator((self.kind,))(describe([self], [1]), states, 0, first, weights)
        return first, weights[0]

    def design(self, x: Array) -> Array:
        """Every function at every point, (points, count)."""
        first, weights = self.locate(x)
        matrix = np.zeros((len(x), self.count))
        for k in range(self.support):
            matrix[np.arange(len(x)), (first + k) % self.count] += weights[k]
        return matrix


@dataclass(frozen=True)
class TimeAxis:
    """Hat functions between the knots, or Gaussians on even knots with σ = width × spacing."""

    knots: tuple[float, ...] = (0.0,)  # one knot: no dependence on time
    width: float | None = None

    @property
    def support(self) -> int:
        return min(len(self.knots), 2 if self.width is None else _GAUSSIAN_SUPPORT)

    def locate(self, times: Array) -> tuple[NDArray[Any], Array]:
        """The first function at each time, and the weights (times, support)."""
        knots = np.array(self.knots)
        place = np.interp(times, knots, np.arange(len(knots)))
        first = place.astype(np.intp) - (self.support - 1) // 2
        first = np.clip(first, 0, len(knots) - self.support)
        distance = place[:, None] - (first[:, None] + np.arange(self.support))
        if self.width is None:
            return first, 1 - np.abs(distance)
        return first, np.exp(-0.5 * (distance / self.width) ** 2)


def describe(axes: list[Axis], strides: list[int]) -> Array:
    """The axes as rows of numbers, for a `locator`."""
    rows = np.zeros((len(axes), _HEADER + 2 * max(len(axis.centres) for axis in axes)))
    for row, axis, stride in zip(rows, axes, strides, strict=True):
        lead = 2 * axis.spacing if axis.kind == "gaussian" and axis.periodic else 0.0
        kind, last = _KINDS.index(axis.kind), axis.size - axis.support
        row[:_HEADER] = kind, axis.low - lead, 1 / axis.spacing, last, axis.support, stride
        shapes = np.ravel([axis.centres, axis.widths], "F")
        row[_HEADER : _HEADER + len(shapes)] = shapes
    return rows


@inline
def _clamp(z: float, high: float) -> float:
    """NaN becomes 0: a diverged path must never become an index."""
    z = z if z > 0.0 else 0.0
    return z if z < high else high


@cache
def locator(kinds: tuple[str, ...]) -> Any:
    """The kernel for axes of these kinds. The other kinds would only take time to compile."""
    splines, gaussians, families, modes, bins = (kind in kinds for kind in _KINDS)

    def locate(axes: Array, states: Array, j: int, offsets: Any, weights: Array) -> None:
        """For each path at step j: its first place in the table, and weights[axis, :, path].

        Each kind's loops are compiled on their own. Written inside the loop over axes they stay
        scalar, because LLVM then looks for overlapping rows across all the axes at once.
        """
        for p in range(len(offsets)):
            offsets[p] = 0
        for a in range(len(axes)):
            axis, x, own = axes[a], states[j, a], weights[a]
            if splines and axis[0] == SPLINE:
                _splines(axis, x, offsets, own)
            if gaussians and axis[0] == GAUSSIAN:
                _gaussians(axis, x, offsets, own)
            if families and axis[0] == FAMILIES:
                _families(axis, x, own)
            if modes and axis[0] == FOURIER:
                _modes(axis, x, own)
            if bins and axis[0] == BINS:
                _bins(axis, x, offsets, own)

    return jit(locate, LOCATE)


@inline
def _splines(axis: Array, x: Array, offsets: Any, weights: Array) -> None:
    low, density, last, stride = axis[1], axis[2], axis[3], axis[5]
    for p in range(len(x)):
        z = _clamp((x[p] - low) * density, last + 1.0)
        first = _clamp(np.floor(z), last)
        offsets[p] += np.int32(first * stride)
        f, g = z - first, 1.0 - (z - first)
        weights[0, p] = g * g * g * (1 / 6)
        weights[1, p] = 2 / 3 - f * f * (1.0 - 0.5 * f)
        weights[2, p] = 2 / 3 - g * g * (1.0 - 0.5 * g)
        weights[3, p] = f * f * f * (1 / 6)


@inline
def _gaussians(axis: Array, x: Array, offsets: Any, weights: Array) -> None:
    """exp(−2 (d − k)²) is exp(−2 d²) exp(4 d)^k exp(−2 k²): two exponentials for all six."""
    low, density, last, stride = axis[1], axis[2], axis[3], axis[5]
    for p in range(len(x)):
        z = (x[p] - low) * density
        first = _clamp(np.floor(z) - 2.0, last)
        offsets[p] += np.int32(first * stride)
        d = _clamp(z - first + _FAR, 2 * _FAR + _GAUSSIAN_SUPPORT - 1) - _FAR
        power, ratio = exp(-2.0 * d * d), exp(4.0 * d)
        for k in range(_GAUSSIAN_SUPPORT):
            if k < len(weights):
                weights[k, p] = power * math.exp(-2.0 * k * k)
            power *= ratio


@inline
def _families(axis: Array, x: Array, weights: Array) -> None:
    for k in range(int(axis[4])):
        centre, width = axis[_HEADER + 2 * k], axis[_HEADER + 2 * k + 1]
        for p in range(len(x)):
            weights[k, p] = exp((x[p] - centre) ** 2 * (-0.5 / width**2))


@inline
def _modes(axis: Array, x: Array, weights: Array) -> None:
    for p in range(len(x)):
        weights[0, p] = 1.0
    for k in range(1, int(axis[4]) // 2 + 1):
        _mode(x, axis[1], k * axis[2], weights[2 * k - 1], weights[2 * k])


@inline
def _mode(x: Array, low: float, frequency: float, cosines: Array, sines: Array) -> None:
    for p in range(len(x)):
        sines[p], cosines[p] = sincos((x[p] - low) * frequency)


@inline
def _bins(axis: Array, x: Array, offsets: Any, weights: Array) -> None:
    low, density, last, stride = axis[1], axis[2], axis[3], axis[5]
    for p in range(len(x)):
        offsets[p] += np.int32(_clamp(np.floor((x[p] - low) * density), last) * stride)
        weights[0, p] = 1.0
