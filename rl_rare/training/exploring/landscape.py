"""The wells of a passage and the legs between them, as a checkpoint keeps them."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

from rl_rare.envs.arrays import Array
from rl_rare.envs.storage import stored
from rl_rare.training.exploring.cores import Core

Leg = tuple[int, int]  # its origin and its goal, as a chain numbers its rows and columns


@stored("Well")
@dataclass(frozen=True)
class Well:
    core: Core
    states: Array  # (rows, state): undriven ones in the core, of which the first is on its floor
    correlation: float  # in steps, as are the next
    between_marks: float  # on average, while a path is in the core
    burn_in: float = 0.0  # in which undriven paths settle here, shallow side wells included


@stored("Landscape")
@dataclass(frozen=True)
class Landscape:
    wells: list[Well]  # the start's comes first
    legs: list[Leg] | None  # those that matter; None for all there could be
    burn_in: float  # steps in which paths from the start settle, in whichever well
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    blurred: list[int] = field(default_factory=list)  # wells that hide others from the coordinates
    slopes: dict[str, float] = field(default_factory=dict)  # of the answer in each leg, by the map
    has_rare_trap: bool = False  # which adds to the mean time, and which waiting could miss

    def subdivided(self, factor: int) -> Landscape:
        """For a time step that is so many times finer."""
        wells = [
            Well(
                w.core, w.states, *(factor * x for x in (w.correlation, w.between_marks, w.burn_in))
            )
            for w in self.wells
        ]
        return replace(self, wells=wells, burn_in=self.burn_in * factor)
