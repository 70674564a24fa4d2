"""Molecules of a few atoms, solved by brute force: `python -m benchmarks.small_molecules`.

That prints the values in KNOWN and CHANCES, in about ten CPU minutes, with no code of rl_rare's.
"""

from __future__ import annotations

import math
from typing import Any

import numba
import numpy as np
import openmm
import sympy
from openmm import app

import rl_rare

MASS, TEMPERATURE, FRICTION, DT, EVERY = 12.0, 300.0, 20.0, 0.004, 10
KT = 0.00831446261815324 * TEMPERATURE
TWO_WELLS = "8*((r - 0.5)^2/0.01 - 1)^2"
THREE_WELLS = "3.5*(1 - cos(31.4159*(r - 0.4))) - 3.5*exp(-((r - 0.6)/0.05)^2) + 4e5*(r - 0.6)^8"
SIDE_WELL = "3*(1 - cos(31.4159*(r - 0.4))) + 6*exp(-((r - 0.7)/0.05)^2) + 4e5*(r - 0.6)^8"

# Two atoms: the energy of their bond in kT, its length at the start, and where reach begins.
DUMBBELLS = {
    "two wells": (TWO_WELLS, 0.4, 0.58),
    "a start high up the barrier": (TWO_WELLS, 0.485, 0.58),
    "a deeper well on the way": (THREE_WELLS, 0.4, 0.78),
    "a side well": (SIDE_WELL, 0.4, 0.78),
    "hardly rare": (TWO_WELLS.replace("8", "3", 1), 0.4, 0.58),
}
BUTANE = "rigid bonds, weak friction and a periodic box"
# Pentanes whose second dihedral, the gate, has a second well. In kT: the barrier before that well,
# its depth, and what it adds to the first dihedral's barrier of 7.
GATES = {"a heavier conformer": (10, 4, 0), "a trap along another feature": (17, 5, 25)}
_SHUT = 45  # a barrier that no path crosses
# ln k, its standard error, and the number of paths.
KNOWN = {
    "two wells": (-5.772, 0.013, 6000),
    "a start high up the barrier": (-5.470, 0.029, 2000),
    "a deeper well on the way": (-8.337, 0.044, 400),
    "a side well": (-10.215, 0.049, 400),
    "hardly rare": (-1.557, 0.015, 4000),
    BUTANE: (-5.238, 0.058, 300),
    "a heavier conformer": (-5.263, 0.052, 400),
    "a trap along another feature": (-9.431, 0.054, 400),
}
# Probabilities of r > 0.58 in the two wells: the start, the friction, the length below which a path
# has failed, and the horizon. Then ln p, its standard error, and the number of paths.
CHANCES = {
    "by a horizon": ((0.4, FRICTION, 0.0, 1.0), (-6.034, 0.046, 200_000)),
    "before avoid, overdamped": ((0.44, 200.0, 0.42, None), (-6.208, 0.035, 400_000)),
}
_BOX, _WEAK_FRICTION = 2.0, 2.0
_TRANS = np.array([[-0.051, 0.144, 0], [0, 0, 0], [0.153, 0, 0], [0.204, -0.144, 0]])
_PENTANE, _PENTANE_FRICTION = np.vstack([_TRANS, [0.357, -0.144, 0]]), 10.0


def named(name: str, **keys: Any) -> rl_rare.System:
    if name == BUTANE:
        return butane(reach="abs(phi) < 70*deg", **keys)
    if name in GATES:
        features = {"phi": "dihedral(1, 2, 3, 4)", "gate": "dihedral(2, 3, 4, 5)"}
        return pentane(_gate_energy(*GATES[name]), features=features, **keys)
    if name in CHANCES:
        length, friction, floor, horizon = CHANCES[name][0]
        keys |= {"horizon": horizon} if horizon else {"avoid": f"r < {floor}"}
        return dumbbell(TWO_WELLS, length, friction, reach="r > 0.58", **keys)
    energy, length, edge = DUMBBELLS[name]
    return dumbbell(energy, length, reach=f"r > {edge}", **keys)


def dumbbell(energy: str, length: float, friction: float = FRICTION, **keys: Any) -> rl_rare.System:
    system, bond = _carbons(2), openmm.CustomBondForce(f"{KT}*({energy})")
    bond.addBond(0, 1)
    system.addForce(bond)
    positions = np.array([[0, 0, 0], [length, 0, 0]])
    return _defined(system, positions, friction, {"features": {"r": "distance(1, 2)"}} | keys)


def butane(friction: float = _WEAK_FRICTION, **keys: Any) -> rl_rare.System:
    features = {"phi": "dihedral(1, 2, 3, 4)"}
    return _defined(_butanes(1), _TRANS, friction, {"features": features} | keys)


def gated(barrier: float, **keys: Any) -> rl_rare.System:
    """A pentane whose second dihedral, the gate, has two wells with a barrier (in kT) between.

    The first turns over 9 kT while the gate is as it starts, and over 5 kT once it has turned.
    """
    return pentane(f"(7-2*cos(gate))*sin(phi)^2+{barrier}*sin(gate)^2", **keys)


def pentane(energy: str, **keys: Any) -> rl_rare.System:
    keys = {"features": {"phi": "dihedral(1, 2, 3, 4)"}, "reach": "abs(phi) < 30*deg"} | keys
    return _defined(_pentane(energy), _PENTANE, _PENTANE_FRICTION, keys)


def _gate_energy(barrier: float, depth: float, lock: float) -> str:
    turned = "(1+cos(gate))^2/4"
    return f"(7+{lock}*{turned})*sin(phi)^2+{barrier}*sin(gate)^2-{depth}*{turned}"


def _pentane(energy: str) -> openmm.System:
    system, angles = _carbons(5), openmm.HarmonicAngleForce()
    dihedrals = "phi=dihedral(p1,p2,p3,p4);gate=dihedral(p2,p3,p4,p5)"
    torsions = openmm.CustomCompoundBondForce(5, f"{KT}*({energy});{dihedrals}")
    torsions.addBond(range(5))
    for atom in range(4):
        system.addConstraint(atom, atom + 1, 0.153)
    for atom in range(3):
        angles.addAngle(atom, atom + 1, atom + 2, 1.91, 500.0)
    for force in angles, torsions:
        system.addForce(force)
    return system


def _carbons(count: int) -> openmm.System:
    system = openmm.System()
    for _ in range(count):
        system.addParticle(MASS)
    return system


def _butanes(copies: int) -> openmm.System:
    """United atoms, with a barrier of about 7 kT from trans to gauche. Copies do not interact."""
    system, angles = _carbons(4 * copies), openmm.HarmonicAngleForce()
    torsions = openmm.PeriodicTorsionForce()
    for first in range(0, 4 * copies, 4):
        atoms = range(first, first + 4)
        for atom in atoms[:3]:
            system.addConstraint(atom, atom + 1, 0.153)
        for atom in atoms[:2]:
            angles.addAngle(atom, atom + 1, atom + 2, 1.91, 500.0)
        torsions.addTorsion(*atoms, 3, 0.0, 3 * KT)
        torsions.addTorsion(*atoms, 1, 0.0, 2 * KT)
    system.setDefaultPeriodicBoxVectors(*_BOX * np.eye(3))
    for force in angles, torsions:
        force.setUsesPeriodicBoundaryConditions(True)
        system.addForce(force)
    return system


def _defined(system: Any, positions: Any, friction: float, keys: dict[str, Any]) -> rl_rare.System:
    topology = app.Topology()
    residue = topology.addResidue("MOL", topology.addChain())
    for number in range(len(positions)):
        topology.addAtom(f"C{number + 1}", app.element.carbon, residue)
    vectors = [openmm.Vec3(*row) for row in positions.tolist()] * openmm.unit.nanometer
    own = {"structure": app.Modeller(topology, vectors), "system": system, "friction": friction}
    return rl_rare.define_system(molecule=own | {"temperature": TEMPERATURE}, **{"dt": DT} | keys)


def dumbbell_times(
    energy: str, length: float, edge: float, paths: int, rest: tuple = (FRICTION, 0.0, None)
) -> np.ndarray:
    """When plain paths are first seen in reach, or infinity. `rest` is as in CHANCES."""
    (friction, floor, horizon), r = rest, sympy.Symbol("r")
    slope = numba.njit(sympy.lambdify(r, KT * sympy.sympify(energy).diff(r), "math"))
    longest = round((horizon or 1e6) / DT)
    return DT * _dumbbell_steps(slope, length, friction, (floor, edge), paths, longest)


@numba.njit
def _dumbbell_steps(
    slope: Any, length: float, friction: float, edges: tuple, paths: int, longest: int
) -> Any:
    """The vector between the atoms moves by itself, with half of an atom's mass."""
    np.random.seed(0)
    steps, mass, damping = np.full(paths, np.inf), MASS / 2, np.exp(-friction * DT)
    spread = np.sqrt(KT / mass * (1 - damping**2))
    for path in range(paths):
        x, v, r = np.array([length, 0.0, 0.0]), np.sqrt(KT / mass) * np.random.randn(3), length
        v[0] += DT / 2 * slope(r) / mass  # OpenMM's velocities are half a step behind
        for step in range(1, longest + 1):
            pull = DT * slope(r) / r / mass
            for axis in range(3):
                kicked = v[axis] - pull * x[axis]
                v[axis] = damping * kicked + spread * np.random.randn()
                x[axis] += DT * (kicked + v[axis]) / 2
            r = np.sqrt(x[0] ** 2 + x[1] ** 2 + x[2] ** 2)
            if step % EVERY == 0 and not edges[0] < r < edges[1]:
                steps[path] = step if r > edges[0] else np.inf
                break
    return steps


def gate_times(barrier: float, depth: float, lock: float, paths: int) -> np.ndarray:
    """A trap is too rare for brute force. It leaves the flux alone, and so it lengthens the times
    behind a shut gate as it adds to the weight."""
    energy = _gate_energy(barrier, depth, lock)
    plain = _pentane(_gate_energy(_SHUT, 0, 0) if lock else energy)
    times = turning_times(plain, _PENTANE, _PENTANE_FRICTION, 30, paths)
    angles = np.linspace(0.5, 2.5, 400, endpoint=False) * np.pi
    energies = sympy.lambdify(["phi", "gate"], sympy.sympify(energy))(angles[:200, None], angles)
    return times * (np.exp(-energies).sum() / np.exp(-energies[:, :200]).sum() if lock else 1)


def turning_times(
    system: openmm.System, start: np.ndarray, friction: float, degrees: float, paths: int
) -> np.ndarray:
    """Until the first dihedral is within so many degrees of 0."""
    integrator = openmm.LangevinMiddleIntegrator(TEMPERATURE, friction, DT)
    integrator.setRandomNumberSeed(1)
    platform, times = openmm.Platform.getPlatformByName("Reference"), np.zeros(paths)
    context = openmm.Context(system, integrator, platform)
    for path in range(paths):
        context.setPositions(start)
        context.applyConstraints(1e-6)
        context.setVelocitiesToTemperature(TEMPERATURE, path + 1)
        x = start.copy()
        while _cosine(x) < math.cos(math.radians(degrees)):
            integrator.step(EVERY)
            context.getState(positions=True)._getVectorAsNumpy(openmm.State.Positions, x)
            times[path] += EVERY * DT
    return times


@numba.njit
def _cosine(x: Any) -> float:
    first, second = np.cross(x[1] - x[0], x[2] - x[1]), np.cross(x[2] - x[1], x[3] - x[2])
    return (first * second).sum() / np.sqrt((first**2).sum() * (second**2).sum())


def known_times(name: str, paths: int) -> np.ndarray:
    if name == BUTANE:
        return turning_times(_butanes(1), _TRANS, _WEAK_FRICTION, 70, paths)
    if name in GATES:
        return gate_times(*GATES[name], paths)
    return dumbbell_times(*DUMBBELLS[name], paths)


def main() -> None:
    for name, (_, _, paths) in KNOWN.items():
        times = known_times(name, paths)
        error = times.std() / times.mean() / math.sqrt(paths)
        print(f"{name}: ln k = {-math.log(times.mean()):.3f} ± {error:.3f}", flush=True)
    for name, ((length, *rest), (_, _, paths)) in CHANCES.items():
        hits = np.isfinite(dumbbell_times(TWO_WELLS, length, 0.58, paths, tuple(rest)))
        print(f"{name}: ln p = {math.log(hits.mean()):.3f} ± {hits.sum() ** -0.5:.3f}")


if __name__ == "__main__":
    main()
