"""A function of a few features, as a weighted mean of its values at centres among the data.

It needs no box, and its size follows the region that paths visit and not the number of features.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from rl_rare.envs.arrays import Array, Indices
from rl_rare.envs.storage import stored

_NEIGHBOURS = 8  # centres that count at a point; those beyond weigh next to nothing
_WIDTH = 0.6  # of a Gaussian, in spacings: enough overlap to give an even slope
_GROWTH = 1.25  # of the spacing, for as long as there are too many centres


@stored("Kernels")
@dataclass(frozen=True, eq=False)
class Kernels:
    centres: Array  # (centres, features)
    spacings: Array  # (features,)
    periods: Array  # (features,), with 0 for none

    @classmethod
    def covering(cls, points: Array, spacings: Array, periods: Array, most: int) -> Kernels:
        """Centres from among the points, with every point within one spacing of some centre."""
        tree = cls(points, spacings, periods)._tree
        radius = 1.0
        while True:
            uncovered, chosen = np.ones(len(points), bool), list[int]()
            while uncovered[index := int(uncovered.argmax())] and len(chosen) <= most:
                chosen.append(index)
                uncovered[tree.query_ball_point(tree.data[index], radius)] = False
            if len(chosen) <= most:
                return cls(points[chosen], radius * spacings, periods)
            radius *= _GROWTH

    def design(self, points: Array) -> csr_array:
        """Every centre's share at every point, (points, centres)."""
        indices, shares = self._shares(points)
        starts = np.arange(len(points) + 1) * shares.shape[1]
        return csr_array(
            (shares.ravel(), indices.ravel(), starts), (len(points), len(self.centres))
        )

    def __call__(self, values: Array, points: Array) -> Array:
        indices, shares = self._shares(points)
        return np.asarray((values[indices] * shares).sum(1))

    def gradient(self, values: Array, points: Array) -> Array:
        """(points, features), by differences over a spacing, which passes over the ripples."""
        steps = np.diag(self.spacings / 2)[:, None]
        shifted = np.concatenate([points + steps, points - steps]).reshape(-1, points.shape[1])
        above, below = self(values, shifted).reshape(2, points.shape[1], -1)
        return np.asarray((above - below).T / self.spacings)

    def nearest(self, points: Array) -> tuple[Array, Indices]:
        """The distance to a centre in spacings, and that centre."""
        distances, indices = self._tree.query(self._scaled(points))
        return distances, indices

    def _shares(self, points: Array) -> tuple[Indices, Array]:
        ranks = list(range(1, min(_NEIGHBOURS, len(self.centres)) + 1))
        distances, indices = self._tree.query(self._scaled(points), ranks)
        heights = np.exp((distances[:, :1] ** 2 - distances**2) / (2 * _WIDTH**2))
        return indices, heights / heights.sum(1, keepdims=True)

    def _scaled(self, points: Array) -> Array:
        scaled, sizes = points / self.spacings, self.periods / self.spacings
        cyclic = sizes > 0
        # Twice, since rounding can carry a tiny negative number to the period itself.
        scaled[:, cyclic] = scaled[:, cyclic] % sizes[cyclic] % sizes[cyclic]
        return scaled

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self._scaled(self.centres), boxsize=self.periods / self.spacings)


@stored("KernelValue")
@dataclass(frozen=True, eq=False)
class KernelValue:
    """V = ln(the chance of a hit + `miss`), where `miss` is what a path earns that does not hit."""

    kernels: Kernels
    table: Array  # (times, centres), for 1, 2, ... windows left; the last row serves for any more
    miss: float

    def __call__(self, points: Array, windows_left: float = np.inf) -> Array:
        return self.kernels(self.table[self._row(windows_left)], points)

    def gradient(self, points: Array, windows_left: float = np.inf) -> Array:
        return self.kernels.gradient(self.table[self._row(windows_left)], points)

    def _row(self, windows_left: float) -> int:
        return int(np.clip(np.ceil(windows_left), 1, len(self.table))) - 1


@stored("KernelShares")
@dataclass(frozen=True, eq=False)
class KernelShares:
    """The chance of each of a few outcomes, as its share among the data nearby."""

    kernels: Kernels
    table: Array  # (centres, outcomes)
    counts: Array  # (centres,): of the data

    @classmethod
    def of(
        cls, points: Array, outcomes: Array, spacings: Array, periods: Array, most: int
    ) -> KernelShares:
        kernels = Kernels.covering(points, spacings, periods, most)
        design = kernels.design(points)
        return cls(kernels, local_means(design, outcomes), design.sum(0))

    def support(self, points: Array) -> Array:
        """About how many of the data lie near each point."""
        distances, nearest = self.kernels.nearest(points)
        return np.asarray(self.counts[nearest] * np.exp(-(distances**2) / 2))

    def __call__(self, points: Array) -> Array:
        return np.asarray(self.kernels.design(points) @ self.table)


def local_means(design: csr_array, values: Array) -> Array:
    """At each centre, of values (points, columns)."""
    return np.asarray(design.T @ values / (design.sum(0)[:, None] + 1e-300))
