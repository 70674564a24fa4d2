"""The core of a well: an ellipsoid around the states that undriven paths visit in it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rl_rare.envs.arrays import Array, Mask
from rl_rare.envs.cells import periods_of, shortest
from rl_rare.envs.numerics.jit import jit
from rl_rare.envs.system import System

_LEADING = 3  # directions: an ellipsoid in so few stays on the floor of its well


def coordinates(system: System, states: Array) -> Array:
    """States (rows, state), and their features or directions, which may settle as they drift."""
    features = system.feature_values(states)
    if system.directions:
        features = system.directions.coordinates(states.T[None])[0].T
    # Each coordinate stays contiguous, as it is in a batch.
    return states if features is None else np.vstack([states.T, features.T]).T


def periods(system: System) -> Array:
    """Of the coordinates, and 0 for those that have none."""
    cells = system.state_cells + (system.directions.cells if system.directions else ())
    lengths = periods_of(cells)
    return np.pad(lengths, (0, coordinates(system, np.array([system.start])).size - len(lengths)))


def offsets(points: Array, origin: Array, periods: Array) -> Array:
    """The short way round each periodic coordinate, which is the last axis."""
    return shortest(points - origin, periods)


@dataclass(frozen=True, eq=False)
class Core:
    system: System
    centre: Array
    inverse_radii: Array  # 0 for a coordinate that the well does not confine
    periods: Array

    @classmethod
    def around(cls, system: System, states: Array, confined: Mask, share: float) -> Core:
        """The one that holds this share of the states (rows, state)."""
        points, lengths = coordinates(system, states), periods(system)
        centre = points[0] + offsets(points, points[0], lengths).mean(0)
        widths = offsets(points, centre, lengths).std(0)
        inverse = np.where(confined & (widths > 0), 1 / np.where(widths > 0, widths, 1.0), 0.0)
        inverse *= _emphasis(system, len(inverse))
        size = np.quantile(_squared_radii(points.T, centre, inverse, lengths), share)
        return cls(system, centre, inverse / np.sqrt(size or 1.0), lengths)

    def __call__(self, states: Array) -> Mask:
        points = coordinates(self.system, states).T
        return np.asarray(_squared_radii(points, self.centre, self.inverse_radii, self.periods) < 1)

    def formula(self) -> str:
        """As a condition in a system file."""
        system = self.system
        names = [*system.state_names, *system.feature_names]
        names += system.directions.formulas(system.state_names) if system.directions else []
        terms = []
        for name, centre, inverse, period in zip(
            names, self.centre, self.inverse_radii, self.periods, strict=True
        ):
            gap = f"({name} {'-' if centre >= 0 else '+'} {abs(centre):.8g})"
            if period:
                gap = f"asin(sin({np.pi / period:.8g}*{gap}))*{period / np.pi:.8g}"
            if inverse:
                terms.append(f"({gap}/{1 / inverse:.4g})^2")
        return f"{' + '.join(terms) or '0'} < 1"


def _emphasis(system: System, count: int) -> Array:
    """The leading directions count in full, and all other coordinates together as one more.

    With equal say for many coordinates, an ellipsoid would reach far up the barrier along each.
    """
    if system.directions is None:
        return np.ones(count)
    leading = slice(len(system.start), len(system.start) + _LEADING)
    emphasis = np.full(count, count**-0.5)
    emphasis[leading] = 1.0
    return emphasis


def _squared_radii(points: Array, centre: Array, inverse_radii: Array, periods: Array) -> Array:
    return _sum_over_axes(np.ascontiguousarray(points), centre, inverse_radii, periods)


@jit
def _sum_over_axes(points: Array, centre: Array, inverse_radii: Array, periods: Array) -> Array:
    squares = np.zeros(points.shape[1])
    for axis in np.flatnonzero(inverse_radii):
        x, middle, inverse, period = points[axis], centre[axis], inverse_radii[axis], periods[axis]
        frequency = 1 / period if period else 0.0
        for row in range(len(squares)):
            gap = x[row] - middle
            squares[row] += ((gap - period * np.rint(gap * frequency)) * inverse) ** 2
    return squares
