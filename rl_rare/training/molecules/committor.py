"""Where paths go from a molecule's features, as far as shots have shown."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rl_rare.agents.approximators.kernels import KernelShares
from rl_rare.envs.arrays import Array

_DOUBT = 2  # outcomes that are added against reach, so that a few lucky shots do not close a route


@dataclass(frozen=True)
class Committor:
    shares: KernelShares  # the chance of each end
    of_wells: Array  # from each, the chance of reach before the basin; 1 behind reach

    def filling(self, features: Array) -> Array:
        """The share of their Boltzmann weight to which paths from the start fill these states."""
        return (1 - self._chances(features, self.of_wells)).clip(0)

    def beyond(self, features: Array) -> Array:
        """The chance to end in reach, or in a well that only reach leads to."""
        return self._chances(features, np.floor(self.of_wells))

    def _chances(self, features: Array, of_wells: Array) -> Array:
        shares, support = self.shares(features), self.shares.support(features)
        behind = of_wells == 1
        arriving = shares @ np.append(behind, 1) * support / (support + _DOUBT)
        return np.asarray(arriving + shares[:, :-1] @ (of_wells * ~behind))
