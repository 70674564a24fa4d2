"""What the plain pilot paths of a molecule have shown."""

from __future__ import annotations

from dataclasses import dataclass, field

from rl_rare.envs.arrays import Array
from rl_rare.envs.molecules.basin import Basin


@dataclass
class Survey:
    scales: Array  # how far each variable moves in a window
    longest: int  # looks, after which a path that has not ended is cut off
    basin: Basin | None = None  # of a rate
    early: tuple[int, float] = 0, 0.0  # how many of them arrived, and in what time in all
    warnings: list[str] = field(default_factory=list)
