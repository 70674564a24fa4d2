"""Telling one shape of a cluster from others that have the same features, by its pair distances."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rl_rare.agents.approximators.shared_basis import Knots, SharedBasis
from rl_rare.envs.arrays import Array, Indices, Mask
from rl_rare.envs.storage import stored
from rl_rare.envs.system import System

_INSIDE = 0.98  # of an isomer's own states, so that its core loses few
_FLOOR = 1e-3  # of the largest variance, below which a combination of the sums hardly varies
_ALIKE = 0.5  # of a combination's variance, that may lie between paths of one isomer


@stored("Isomer", without=("system",))
@dataclass(frozen=True, eq=False)
class Isomer:
    """An ellipsoid in the sums of splines over all pairs, which no turn or renumbering changes."""

    system: System
    knots: Knots
    centre: Array  # (sums, 1)
    axes: Array  # (sums, sums): each over its length

    @classmethod
    def around(cls, system: System, states: Array) -> Isomer:
        """Of plain states (rows, state)."""
        basis = SharedBasis(system, Knots.around(system, states))
        sums = basis.features(states.T, 0.0)
        variances, vectors = np.linalg.eigh(np.cov(sums))
        axes = (vectors / np.sqrt(variances.clip(0) + _FLOOR * variances.max())).T
        centre = sums.mean(1, keepdims=True)
        radius = np.quantile(np.linalg.norm(axes @ (sums - centre), axis=0), _INSIDE)
        return cls(system, basis.knots, centre, axes / radius)

    @cached_property
    def basis(self) -> SharedBasis:
        return SharedBasis(self.system, self.knots)

    def _offsets(self, states: Array) -> Array:
        return np.asarray(self.axes @ (self.basis.features(states.T, 0.0) - self.centre))

    def __call__(self, states: Array) -> Mask:
        return np.asarray(np.square(self._offsets(states)).sum(0) < 1)

    @classmethod
    def commonest(cls, system: System, states: Array, paths: Indices) -> tuple[Isomer, int]:
        """Among the states of these paths, each of which keeps its shape; and how many have it."""
        while True:
            isomer, own = cls.around(system, states), np.unique(paths, return_inverse=True)[1]
            offsets = isomer._offsets(states)
            means = np.array([np.bincount(own, row) / np.bincount(own) for row in offsets])[:, own]
            between, vectors = np.linalg.eigh(np.cov(means))
            if between[-1] < _ALIKE * np.linalg.eigvalsh(np.cov(offsets))[-1]:
                return isomer, int(own.max()) + 1
            side = vectors[:, -1] @ means > 0
            kept = side == (side.mean() > 0.5)
            states, paths = states[kept], paths[kept]
