"""Distances, angles and dihedrals between atoms."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from rl_rare.envs.arrays import Array

ATOM_COUNTS = {"distance": 2, "angle": 3, "dihedral": 4}


class Coordinate(NamedTuple):
    """An internal coordinate, in nm or radians. A dihedral has IUPAC's sign, as in OpenMM."""

    kind: str
    atoms: tuple[int, ...]  # counted from 0

    def __str__(self) -> str:
        return f"{self.kind}({', '.join(str(atom + 1) for atom in self.atoms)})"

    @property
    def cell(self) -> tuple[float, float] | None:
        return (-math.pi, math.pi) if self.kind == "dihedral" else None

    def measure(self, positions: Array, boxes: Array | None = None) -> Array:
        """From positions (rows, atoms, 3), and box vectors (rows, 3, 3) if there is a box."""
        bonds = np.diff(positions[:, self.atoms], axis=1)
        if boxes is not None:
            for axis in (2, 1, 0):  # OpenMM's boxes are triangular, so this finds the nearest image
                edge = boxes[:, None, axis]
                bonds -= edge * np.round(bonds[..., axis] / edge[..., axis])[..., None]
        products = bonds @ bonds.transpose(0, 2, 1)
        if self.kind == "distance":
            return np.sqrt(products[:, 0, 0])
        if self.kind == "angle":
            cosine = -products[:, 0, 1] / np.sqrt(products[:, 0, 0] * products[:, 1, 1])
            return np.arccos(np.clip(cosine, -1, 1))
        sine = np.sqrt(products[:, 1, 1]) * np.linalg.det(bonds)
        cosine = products[:, 0, 1] * products[:, 1, 2] - products[:, 0, 2] * products[:, 1, 1]
        return np.arctan2(sine, cosine)
