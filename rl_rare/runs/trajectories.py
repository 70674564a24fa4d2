"""A molecule's paths as files that MDTraj, VMD and their kin open."""

from __future__ import annotations

import csv
import io

import numpy as np

from rl_rare.envs.arrays import Array
from rl_rare.envs.molecules.geometry import nearest_images
from rl_rare.envs.molecules.molecule import Molecule
from rl_rare.envs.system import System
from rl_rare.estimates.paths import Trajectories
from rl_rare.runs.folder import Folder

NAMES = "paths.dcd", "paths.pdb", "paths.csv"


def write_trajectories(
    folder: Folder, molecule: System | None, paths: Trajectories, water: bool = True
) -> None:
    """The paths follow each other in one DCD file, and the CSV file says which frames are whose."""
    from openmm import app

    from rl_rare.envs.definition.structure import as_vectors, read_structure

    assert isinstance(molecule, Molecule)
    structure = read_structure(molecule.pdb.encode())
    kept = np.array([water or atom.residue.name != "HOH" for atom in structure.topology.atoms()])
    kept |= np.isin(molecule.labels, molecule.labels[molecule.solute])
    pdb = structure.text(_around_solute(molecule, molecule.positions, molecule.box), kept)
    topology = read_structure(pdb.encode()).topology
    topology.setPeriodicBoxVectors(None if molecule.box is None else as_vectors(molecule.box))
    with folder.writing(NAMES[0]) as file:
        dcd = app.DCDFile(file, topology, molecule.dt, interval=molecule.interval)
        for index, path in enumerate(paths.positions):
            for reading, positions in enumerate(path.astype(float)):
                box = paths.boxes[index][reading].astype(float) if paths.boxes else None
                vectors = None if box is None else as_vectors(box)
                positions = _around_solute(molecule, positions, box)[kept]
                dcd.writeModel(positions, periodicBoxVectors=vectors)
    folder.write_text(NAMES[1], pdb)
    lengths = np.array([len(path) for path in paths.positions])
    columns = {"path": range(len(lengths)), "first_frame": lengths.cumsum() - lengths}
    columns |= {"frames": lengths, "weight": np.exp(paths.log_weight), "origin": paths.origin}
    table = csv.writer(text := io.StringIO(), lineterminator="\n")
    table.writerows([columns, *zip(*columns.values(), strict=True)])
    folder.write_text(NAMES[2], text.getvalue())


def _around_solute(molecule: Molecule, positions: Array, box: Array | None) -> Array:
    """Each molecule whole, in its image nearest to the solute's largest. Paths are not wrapped, so
    the solvent would otherwise drift out of sight."""
    if box is None:
        return positions
    labels = molecule.labels
    centres = np.stack([np.bincount(labels, x) / np.bincount(labels) for x in positions.T], 1)
    offsets = centres - centres[np.bincount(labels[molecule.solute]).argmax()]
    return positions + (nearest_images(offsets, box) - offsets)[labels]
