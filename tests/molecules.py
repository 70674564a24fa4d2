"""A molecule of two atoms, whose answers come from an integrator that shares no code with ours."""

from pathlib import Path

import numpy as np
import openmm
from openmm import app

import rl_rare

ALANINE = Path(__file__).parent.parent / "examples" / "alanine"
MASS, TEMPERATURE, FRICTION, DT = 12.0, 300.0, 20.0, 0.004
KT = 0.00831446261815324 * TEMPERATURE


def dumbbell(energy, length, box=None, **keys):
    """The bond has this energy in kT, as a formula of its length r, and starts at this length."""
    topology, system = app.Topology(), openmm.System()
    residue = topology.addResidue("DUM", topology.addChain())
    for name in "C1", "C2":
        topology.addAtom(name, app.element.carbon, residue)
        system.addParticle(MASS)
    bond = openmm.CustomBondForce(f"{KT}*({energy})")
    bond.addBond(0, 1)
    system.addForce(bond)
    if box:  # the second atom starts in the next cell
        system.setDefaultPeriodicBoxVectors(*box * np.eye(3))
        bond.setUsesPeriodicBoundaryConditions(True)
    positions = [openmm.Vec3(0, 0, 0), openmm.Vec3(length + (box or 0), 0, 0)]
    structure = app.Modeller(topology, positions * openmm.unit.nanometer)
    own = {"structure": structure, "system": system, "temperature": TEMPERATURE}
    keys = {"dt": DT, "features": {"r": "distance(1, 2)"}} | keys
    return rl_rare.define_system(molecule=own | {"friction": FRICTION}, **keys)
