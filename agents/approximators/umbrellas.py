"""A bias on a molecule's features, made of many overlapping umbrellas.

A walker feels one spring at a time, and every so often draws its centre anew, given where it is.
That leaves it exactly the Boltzmann density times e^W, where e^W is the weighted sum of the
umbrellas' own Boltzmann factors. So OpenMM needs only one spring, for any number of features.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rl_rare.envs.arrays import Array
from rl_rare.envs.storage import stored

_NUDGE = 1e-3  # of a width, in a finite difference
_ROWS = 1024  # points that are taken at once, which bounds the memory


@stored("Umbrellas")
@dataclass(frozen=True, eq=False)
class Umbrellas:
    centres: Array  # (centres, features)
    widths: Array  # (features,): the standard deviations that a spring alone would allow
    periods: Array  # (features,), with 0 for none
    log_weights: Array  # (centres,)

    def energies(self, points: Array) -> Array:
        """In units of kT, (points, centres). The engine's springs must have the same form."""
        ours, theirs = self._embedded(points), self._places
        return np.asarray((ours**2).sum(1)[:, None] + (theirs**2).sum(1) - 2 * ours @ theirs.T) / 2

    def bias(self, points: Array) -> Array:
        """W at each point."""
        parts = []
        for block in np.split(points, range(_ROWS, len(points), _ROWS)):
            logs = self.log_weights - self.energies(block)
            top = logs.max(1)
            parts.append(top + np.log(np.exp(logs - top[:, None]).sum(1)))
        return np.concatenate(parts)

    def gradient(self, points: Array) -> Array:
        """Of W, (points, features)."""
        steps = np.diag(self.widths * _NUDGE)
        changes = [self.bias(points + step) - self.bias(points - step) for step in steps]
        return np.asarray(np.transpose(changes) / (2 * _NUDGE * self.widths))

    def masses(self, points: Array, weights: Array) -> Array:
        """The sum of the points' weights under each umbrella."""
        blocks = (slice(first, first + _ROWS) for first in range(0, len(points), _ROWS))
        parts = (weights[rows] @ np.exp(-self.energies(points[rows])) for rows in blocks)
        return sum(parts, np.zeros(len(self.centres)))

    def variances(self, points: Array, weights: Array) -> Array:
        """Of the points under each umbrella, in squared widths, (centres, features)."""
        under = weights[:, None] * np.exp(-self.energies(points))
        under /= under.sum(0) + 1e-300
        places = self._embedded(points)
        spreads = under.T @ places**2 - (under.T @ places) ** 2
        return np.asarray(np.add(*np.hsplit(spreads, 2)))

    def shares(self, points: Array) -> Array:
        """The chance of each centre at each point, (points, centres)."""
        logs = self.log_weights - self.energies(points)
        odds = np.exp(logs - logs.max(1, keepdims=True))
        return np.asarray(odds / odds.sum(1, keepdims=True))

    def draw(self, points: Array, random: np.random.Generator) -> Array:
        """A centre for each point."""
        totals = self.shares(points).cumsum(1)
        return self.centres[(totals < random.random((len(points), 1)) * totals[:, -1:]).sum(1)]

    @cached_property
    def _places(self) -> Array:
        return self._embedded(self.centres)

    def _embedded(self, points: Array) -> Array:
        """A dihedral becomes a point on a circle, where a squared distance is 2 (1 − cos Δ)."""
        cyclic = self.periods > 0
        first, second = np.where(cyclic, np.cos(points), points), cyclic * np.sin(points)
        return np.hstack([first / self.widths, second / self.widths])
