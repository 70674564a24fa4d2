"""A molecule's paths as files that MDTraj, VMD and their kin open."""

from __future__ import annotations

import csv
import io
from dataclasses import dataclass

import numpy as np

from rl_rare.envs.arrays import Array, Indices
from rl_rare.envs.molecules.geometry import nearest_images
from rl_rare.envs.molecules.molecule import Molecule
from rl_rare.estimates.paths import Opener, Paths

NAMES = "paths.dcd", "paths.pdb", "paths.csv"


@dataclass(kw_only=True)
class Trajectories(Paths):
    """Paths of a molecule. `x` has its features, at each time that they were looked at."""

    origin: Indices  # (paths,): the walker or population of each; only those are independent
    positions: list[Array]  # for each path (times, atoms, 3), in nm
    boxes: list[Array] | None  # likewise (times, 3, 3), if the forces are periodic


def write_trajectories(
    opened: Opener, molecule: Molecule, paths: Trajectories, water: bool
) -> None:
    """The paths follow each other in one DCD file, and the CSV file says which frames are whose."""
    from openmm import app

    from rl_rare.envs.definition.structure import as_vectors, read_structure

    structure = read_structure(molecule.pdb.encode())
    kept = np.array([water or atom.residue.name != "HOH" for atom in structure.topology.atoms()])
    kept |= np.isin(molecule.labels, molecule.labels[molecule.solute])
    pdb = structure.text(_around_solute(molecule, molecule.positions, molecule.box), kept)
    topology = read_structure(pdb.encode()).topology
    topology.setPeriodicBoxVectors(None if molecule.box is None else as_vectors(molecule.box))
    with opened(NAMES[0]) as file:
        dcd = app.DCDFile(file, topology, molecule.dt, interval=molecule.interval)
        for index, path in enumerate(paths.positions):
            for reading, positions in enumerate(path.astype(float)):
                box = paths.boxes[index][reading].astype(float) if paths.boxes else None
                vectors = None if box is None else as_vectors(box)
                positions = _around_solute(molecule, positions, box)[kept]
                dcd.writeModel(positions, periodicBoxVectors=vectors)
    lengths = np.array([len(path) for path in paths.positions])
    columns = {"path": range(len(lengths)), "first_frame": lengths.cumsum() - lengths}
    columns |= {"frames": lengths, "weight": np.exp(paths.log_weight), "origin": paths.origin}
    table = csv.writer(text := io.StringIO(), lineterminator="\n")
    table.writerows([columns, *zip(*columns.values(), strict=True)])
    for name, content in zip(NAMES[1:], (pdb, text.getvalue()), strict=True):
        with opened(name) as file:
            file.write(content.encode(errors="backslashreplace"))


def _around_solute(molecule: Molecule, positions: Array, box: Array | None) -> Array:
    """Each molecule whole, in its image nearest to the solute's largest. Paths are not wrapped, so
    the solvent would otherwise drift out of sight."""
    if box is None:
        return positions
    labels = molecule.labels
    centres = np.stack([np.bincount(labels, x) / np.bincount(labels) for x in positions.T], 1)
    offsets = centres - centres[np.bincount(labels[molecule.solute]).argmax()]
    return positions + (nearest_images(offsets, box) - offsets)[labels]
