"""The states that plain paths of a molecule stay in: a few boxes in its variables for each well."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rl_rare.envs.arrays import Array, Indices, Mask
from rl_rare.envs.cells import periods_of, shortest
from rl_rare.envs.molecules.molecule import Molecule
from rl_rare.envs.storage import stored

NOWHERE = -1  # the place of a state that is in no well, and not in reach
_CANDIDATES, _JUDGES = 200, 2000  # states that are tried as centres, and that they are tried on
_BETWEEN_MARKS = 5  # correlation times, so that few paths are marked before they have settled
_MARKS = 10  # in a core, in the time after which a path is cut off; few go so long with none
_TOUCHING, _LEAST_GAIN = 1.8, 0.03  # radii between centres; the share of states that a box must add
_MOST_BOXES = 12  # so that the formula can still be read


@stored("Basin")
@dataclass(frozen=True)
class Basin:
    """Several boxes follow side wells that paths pass between, where one ellipsoid could not."""

    centres: Array  # (boxes, variables), with the fullest box first
    radii: Array  # (variables,): half the edges of each box
    within_given: bool = False  # whether it is also confined to the user's `basin`

    @classmethod
    def holding(cls, molecule: Molecule, share: float, states: Array, radii: Array) -> Basin:
        """Each box takes the most of the states (rows, variables) that the others have left.

        They must touch, so that they do not lie on both sides of a barrier.
        """
        candidates = states[:: len(states) // _CANDIDATES + 1]
        inside = cls(candidates, radii)._boxes(molecule, states[:: len(states) // _JUDGES + 1])
        touching = cls(candidates, _TOUCHING * radii)._boxes(molecule, candidates)
        left, chosen = np.ones(len(inside), bool), list[int]()
        while left.mean() > 1 - share and len(chosen) < _MOST_BOXES:
            gains = inside[left].sum(0) * (touching[chosen].any(0) if chosen else 1)
            if chosen and gains.max() < _LEAST_GAIN * len(left):
                break
            chosen.append(int(gains.argmax()))
            left &= ~inside[:, chosen[-1]]
        return cls(candidates[chosen], radii)

    def _boxes(self, molecule: Molecule, variables: Array) -> Mask:
        offsets = shortest(variables[:, None] - self.centres, periods_of(molecule.cells))
        return np.asarray((np.abs(offsets) < self.radii).all(2))

    def holds(self, molecule: Molecule, variables: Array) -> Mask:
        inside = np.asarray(self._boxes(molecule, variables).any(1))
        if self.within_given:
            inside &= molecule.model.holds("basin", variables, 0.0)
        return inside

    def as_asked(self, molecule: Molecule, variables: Array) -> Mask:
        """The user's `basin` if it is used, which holds wherever this one does."""
        if self.within_given:
            return molecule.model.holds("basin", variables, 0.0)
        return self.holds(molecule, variables)

    def last_visit(self, molecule: Molecule, course: Array) -> int:
        """The reading at which a transition along this course (readings, variables) begins."""
        return int(np.flatnonzero(self.as_asked(molecule, course)).max(initial=0))

    def formula(self, molecule: Molecule) -> str:
        def edge(name: str, centre: float, radius: float, period: float) -> str:
            offset = f"{name} {'+' if centre < 0 else '-'} {abs(centre):.4g}"
            if period:
                return f"cos({offset}) > {np.cos(radius):.4g}"
            return f"abs({offset}) < {radius:.4g}"

        names, periods = molecule.variables, periods_of(molecule.cells)
        boxes = (map(edge, names, centre, self.radii, periods) for centre in self.centres)
        return " or ".join(f"({' and '.join(box)})" for box in boxes)


@stored("Wells")
@dataclass(frozen=True)
class Wells:
    """The places where a path can end: the start's basin is 0, other wells follow, and then reach.

    A path may fly through another well without settling. So it ends there only at a reading that is
    marked, which happens by chance. A *side well* almost always leads back to the basin, so whether
    a path settles there does not matter, and it ends at once.
    """

    cores: tuple[Basin, ...]
    longest: int  # readings, after which a path is cut off
    sides: tuple[int, ...] = ()
    correlation: float = np.inf  # in readings: the longest in any well but the basin

    def __len__(self) -> int:
        return len(self.cores)

    @property
    def home(self) -> tuple[int, ...]:
        return 0, *self.sides

    def places(self, molecule: Molecule, variables: Array) -> Indices:
        places = np.full(len(variables), NOWHERE, np.intp)
        for number, core in reversed(list(enumerate(self.cores))):
            places[core.holds(molecule, variables)] = number
        places[molecule.model.holds("reach", variables, 0.0)] = len(self)
        return places

    def ends(self, molecule: Molecule, variables: Array, random: np.random.Generator) -> Indices:
        places = self.places(molecule, variables)
        chance = max(_MARKS / self.longest, 1 / (_BETWEEN_MARKS * self.correlation))
        unmarked = ~np.isin(places, [*self.home, len(self)]) & (random.random(len(places)) > chance)
        return np.where(unmarked, NOWHERE, places)

    def between(self, molecule: Molecule, course: Array, first: int, last: int) -> slice:
        """The readings of a path from its last in one place to its next in the other."""
        start = self.cores[first].last_visit(molecule, course[:-1])
        arrived = self.places(molecule, course[start + 1 :]) == last
        return slice(start, start + 2 + int(arrived.argmax()))

    def in_basin(self, molecule: Molecule) -> Mask:
        """Which wells belong to the basin. The user's may take in several."""
        inside = self.cores[0].as_asked(molecule, np.array([c.centres[0] for c in self.cores]))
        return np.asarray(inside | (np.arange(len(self)) == 0))
