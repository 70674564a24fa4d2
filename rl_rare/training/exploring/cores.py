"""The core of a well: the cells that hold most of its states, whatever their shape."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rl_rare.envs.arrays import Array, Indices, Mask
from rl_rare.envs.cells import shortest
from rl_rare.envs.storage import stored
from rl_rare.training import tuning
from rl_rare.training.exploring.coordinates import Coordinates, SquaredRadius
from rl_rare.training.exploring.isomers import Isomer
from rl_rare.training.exploring.lattice import Lattice, distinct, find


@stored("Core")
@dataclass(frozen=True, eq=False)
class Core:
    coordinates: Coordinates | SquaredRadius
    lattice: Lattice
    cells: Indices
    isomer: Isomer | None = None  # which states in the cells must have too

    @classmethod
    def around(cls, coordinates: Coordinates, states: Array, widest: Array) -> Core:
        """Of plain states (rows, state). Its cells are as fine as these can fill."""
        points, periods = coordinates(states.T), coordinates.periods
        spread = shortest(points.T - points[:, 0], periods).std(0)
        widths = np.where(spread > 0, np.minimum(widest, spread / tuning.CORE_CELLS), widest)
        lattice = Lattice.fitted(points[:, 0] - widths / 2, widths, periods)
        while True:
            cells, homes = distinct(lattice.locate(points)[0])
            if len(cells) <= max(1, len(states) / tuning.CORE_STATES):
                break
            widths = widths * tuning.COARSENING ** (1 / len(widths))
            lattice = Lattice.fitted(points[:, 0] - widths / 2, widths, periods)
        counts = np.bincount(homes)
        order = np.argsort(-counts, kind="stable")
        needed = 1 + np.searchsorted(np.cumsum(counts[order]), tuning.CORE_SHARE * len(states))
        return cls(coordinates, lattice, np.sort(cells[order[:needed]]))

    def __call__(self, states: Array) -> Mask:
        """For states (rows, state)."""
        inside = self._holds(self.coordinates(states.T))
        if self.isomer and inside.any():
            inside[inside] = self.isomer(states[inside])
        return inside

    @cached_property
    def _holds(self) -> Callable[[Array], Mask]:
        return self.lattice.holder(self.cells)

    def formula(self) -> str | None:
        """As a condition in a system file, if a file can name the coordinates."""
        if (names := self.coordinates.formulas()) is None:
            return None
        (firsts,) = np.nonzero(~find(self.cells, self.cells - 1)[1])
        lasts = np.append(firsts[1:], len(self.cells)) - 1
        lows, highs = (
            self.lattice.points(self.cells[i], x) for i, x in [(firsts, -0.5), (lasts, 0.5)]
        )
        boxes = [
            " and ".join(map(_between, names, low, high, self.lattice.periods))
            for low, high in zip(lows.T, highs.T, strict=True)
        ]
        return " or ".join(f"({box})" for box in boxes) if len(boxes) > 1 else boxes[0]


def _between(name: str, low: float, high: float, period: float) -> str:
    if not period:
        return f"{low:.8g} < {name} < {high:.8g}"
    turn = 2 * np.pi / period
    return (
        f"cos({turn:.8g}*({name} {-(low + high) / 2:+.8g})) > {np.cos(turn * (high - low) / 2):.8g}"
    )
