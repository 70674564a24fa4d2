"""A molecule of two atoms, whose answers come from an integrator that shares no code with ours."""

from pathlib import Path

import numba
import numpy as np
import openmm
import sympy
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


def plain_times(energy, length, edge, paths, longest, seed=0):
    """The times at which plain paths are first seen beyond r = edge, in every tenth step.

    The vector between the atoms moves by itself, with half of an atom's mass.
    """
    r = sympy.Symbol("r")
    slope = sympy.lambdify(r, KT * sympy.sympify(energy).diff(r), "math")
    return DT * _steps(numba.njit(slope), length, edge, paths, round(longest / DT), seed)


@numba.njit
def _steps(slope, length, edge, paths, longest, seed):
    np.random.seed(seed)
    steps, mass, damping = np.full(paths, np.inf), MASS / 2, np.exp(-FRICTION * DT)
    spread = np.sqrt(KT / mass * (1 - damping**2))
    for path in range(paths):
        x, v, r = np.array([length, 0.0, 0.0]), np.sqrt(KT / mass) * np.random.randn(3), length
        for step in range(1, longest + 1):
            pull = DT * slope(r) / r / mass
            for axis in range(3):
                kicked = v[axis] - pull * x[axis]
                v[axis] = damping * kicked + spread * np.random.randn()
                x[axis] += DT * (kicked + v[axis]) / 2
            r = np.sqrt(x[0] ** 2 + x[1] ** 2 + x[2] ** 2)
            if step % 10 == 0 and r > edge:
                steps[path] = step
                break
    return steps
