"""Short plain paths of one length, from which a value is learnt."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rl_rare.envs.arrays import Array, Mask
from rl_rare.envs.storage import stored


@stored("Windows")
@dataclass(frozen=True)
class Windows:
    starts: Array  # (windows, features)
    ends: Array  # (windows, features)
    alive: Mask  # whether it was not stopped on the way
    counts: Mask  # whether a path that ends as it did is a hit

    @classmethod
    def joined(cls, parts: list[Windows]) -> Windows:
        columns = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(*map(np.concatenate, columns))
