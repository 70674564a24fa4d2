"""Write alanine dipeptide, in its shape C7eq, from bond lengths and angles: python build.py."""

from pathlib import Path

import numpy as np

PHI, PSI = -80, 60

# Each atom is placed from three earlier ones, which count from 1: by its distance in Å from the
# first, its angle with the first two, and its dihedral with all three, in degrees.
ATOMS = [
    ("CH3", "ACE", None),
    ("C", "ACE", None),
    ("O", "ACE", None),
    ("H1", "ACE", (1, 1.09, 2, 109.5, 3, 0)),
    ("H2", "ACE", (1, 1.09, 2, 109.5, 3, 120)),
    ("H3", "ACE", (1, 1.09, 2, 109.5, 3, -120)),
    ("N", "ALA", (2, 1.335, 1, 116.5, 3, 180)),
    ("H", "ALA", (7, 1.01, 2, 119, 1, 0)),
    ("CA", "ALA", (7, 1.455, 2, 123, 1, 180)),
    ("C", "ALA", (9, 1.53, 7, 111, 2, PHI)),
    ("HA", "ALA", (9, 1.09, 7, 108.5, 2, PHI + 118)),
    ("CB", "ALA", (9, 1.53, 7, 110, 2, PHI - 123)),
    ("HB1", "ALA", (12, 1.09, 9, 109.5, 7, 60)),
    ("HB2", "ALA", (12, 1.09, 9, 109.5, 7, 180)),
    ("HB3", "ALA", (12, 1.09, 9, 109.5, 7, -60)),
    ("O", "ALA", (10, 1.23, 9, 120.5, 7, PSI + 180)),
    ("N", "NME", (10, 1.335, 9, 116.5, 7, PSI)),
    ("H", "NME", (17, 1.01, 10, 119, 9, 0)),
    ("C", "NME", (17, 1.455, 10, 123, 9, 180)),
    ("H1", "NME", (19, 1.09, 17, 109.5, 10, 180)),
    ("H2", "NME", (19, 1.09, 17, 109.5, 10, 60)),
    ("H3", "NME", (19, 1.09, 17, 109.5, 10, -60)),
]
FIRST_THREE = [(-1.52, 0, 0), (0, 0, 0), (0.624, 1.06, 0)]  # C-C 1.52 Å, C=O 1.23 Å, and 120.5°


def placed(positions, bonded, length, second, angle, third, dihedral):
    a, b, c = (positions[number - 1] for number in (bonded, second, third))
    along = (a - b) / np.linalg.norm(a - b)
    normal = np.cross(b - c, along)
    normal /= np.linalg.norm(normal)
    angle, dihedral = np.radians([angle, dihedral])
    across = np.cos(dihedral) * np.cross(normal, along) + np.sin(dihedral) * normal
    return a + length * (np.sin(angle) * across - np.cos(angle) * along)


def pdb_text():
    positions, lines = [np.array(each, float) for each in FIRST_THREE], []
    for number, (name, residue, place) in enumerate(ATOMS, 1):
        if place:
            positions.append(placed(positions, *place))
        index = ["ACE", "ALA", "NME"].index(residue) + 1
        xyz = "".join(f"{round(value, 3) + 0.0:8.3f}" for value in positions[number - 1])
        lines.append(
            f"ATOM  {number:5}  {name:<3} {residue} A{index:4}    {xyz}  1.00  0.00{name[0]:>12}"
        )
    return "\n".join([*lines, "END", ""])


if __name__ == "__main__":
    Path(__file__).with_name("structure.pdb").write_text(pdb_text())
