"""A molecule's paths as files that MDTraj, VMD and their kin open."""

from __future__ import annotations

import csv
import io

import numpy as np

from rl_rare.envs.molecules.molecule import Molecule
from rl_rare.estimates.paths import Trajectories
from rl_rare.runs.folder import Folder

NAMES = "paths.dcd", "paths.pdb", "paths.csv"


def write_trajectories(folder: Folder, molecule: Molecule, paths: Trajectories) -> None:
    """The paths follow each other in one DCD file, and the CSV file says which frames are whose."""
    from openmm import Vec3, app

    topology = app.PDBFile(io.StringIO(molecule.pdb)).topology
    topology.setPeriodicBoxVectors(
        None if molecule.box is None else [Vec3(*v) for v in molecule.box]
    )
    with folder.writing(NAMES[0]) as file:
        dcd = app.DCDFile(file, topology, molecule.dt, interval=molecule.interval)
        for index, path in enumerate(paths.positions):
            for look, positions in enumerate(path.astype(float)):
                box = paths.boxes and [Vec3(*v) for v in paths.boxes[index][look].tolist()]
                dcd.writeModel(positions, periodicBoxVectors=box)
    folder.write_text(NAMES[1], molecule.pdb)
    lengths = np.array([len(path) for path in paths.positions])
    columns = {"path": range(len(lengths)), "first_frame": lengths.cumsum() - lengths}
    columns |= {"frames": lengths, "weight": np.exp(paths.log_weight), "origin": paths.origin}
    table = csv.writer(text := io.StringIO(), lineterminator="\n")
    table.writerows([columns, *zip(*columns.values(), strict=True)])
    folder.write_text(NAMES[2], text.getvalue())
