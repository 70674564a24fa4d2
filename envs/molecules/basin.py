"""The states that plain paths of a molecule are usually in: a few boxes in its features."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rl_rare.envs.arrays import Array, Mask
from rl_rare.envs.molecules.geometry import shortest
from rl_rare.envs.molecules.molecule import Molecule

_CANDIDATES, _JUDGES = 200, 2000  # states that are tried as centres, and that they are tried on
_MOST_BOXES = 12  # so that the formula can still be read


@dataclass(frozen=True)
class Basin:
    """Several boxes follow side wells that paths pass between, where one ellipsoid could not."""

    centres: Array  # (boxes, features)
    radii: Array  # (features,): half the edges of each box
    within_given: bool  # whether it is also confined to the user's `basin`

    @classmethod
    def holding(cls, share: float, states: Array, radii: Array, periods: Array) -> Basin:
        """Each box takes the most of the states (rows, features) that the others have left."""
        candidates = states[:: len(states) // _CANDIDATES + 1]
        offsets = shortest(candidates[:, None] - states[:: len(states) // _JUDGES + 1], periods)
        inside, chosen = np.asarray((np.abs(offsets) < radii).all(2)), list[int]()
        left = np.ones(inside.shape[1], bool)
        while left.mean() > 1 - share and len(chosen) < _MOST_BOXES:
            chosen.append(int((inside & left).sum(1).argmax()))
            left &= ~inside[chosen[-1]]
        return cls(candidates[chosen], radii, False)

    def holds(self, molecule: Molecule, variables: Array) -> Mask:
        features = variables[:, None, : molecule.feature_count]
        offsets = shortest(features - self.centres, molecule.periods)
        inside = np.asarray((np.abs(offsets) < self.radii).all(2))
        allowed = ~molecule.model.holds("reach", variables, 0.0)
        if self.within_given:
            allowed &= molecule.model.holds("basin", variables, 0.0)
        return np.asarray(inside.any(1) & allowed)

    def as_asked(self, molecule: Molecule, variables: Array) -> Mask:
        """The user's `basin` if it is used, which holds wherever this one does."""
        if self.within_given:
            return molecule.model.holds("basin", variables, 0.0)
        return self.holds(molecule, variables)

    def last_visit(self, molecule: Molecule, course: Array) -> int:
        """The look at which a transition along this course (looks, variables) begins."""
        return int(np.flatnonzero(self.as_asked(molecule, course)).max(initial=0))

    def formula(self, molecule: Molecule) -> str:
        def edge(name: str, centre: float, radius: float, period: float) -> str:
            offset = f"{name} {'+' if centre < 0 else '-'} {abs(centre):.4g}"
            return (
                f"cos({offset}) > {np.cos(radius):.4g}"
                if period
                else f"abs({offset}) < {radius:.4g}"
            )

        names = molecule.variables[: molecule.feature_count]
        boxes = (map(edge, names, centre, self.radii, molecule.periods) for centre in self.centres)
        return " or ".join(f"({' and '.join(box)})" for box in boxes)
