"""Stepping snapshots of a molecule with OpenMM, plainly or under an added force."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from typing import Any

import numpy as np
import openmm

from rl_rare.envs.arrays import Array
from rl_rare.envs.errors import DivergenceError, InputError
from rl_rare.envs.molecules.molecule import GAS_CONSTANT, Molecule
from rl_rare.envs.text import quoted, suggestion

ON_THE_CPU = "Reference", "CPU"
_MOST_REFERENCE_ATOMS = 500  # beyond them that platform always loses, and timing it takes long
_PREFIX = "rl_rare_"  # of our parameters, which must not clash with those of the user's forces
# For each stride. Under springs only the Boltzmann density matters, which any friction keeps, and
# this one takes alanine dipeptide over its barrier twice as often as 10/ps does.
_HELD_FRICTION = 0.04
_TIMING_SECONDS = 0.05
_FIRST_LOOKS = 20  # in which a clash between atoms has turned into heat
_OVERHEATED = 3.0, 30.0  # times the thermal kinetic energy, and a margin in kT for few atoms
_BLOWN_UP = (
    "The molecule blew up. Give a smaller dt: about 0.001 with no constraints, and 0.002 with "
    "constraints: hbonds."
)


class Engine:
    """OpenMM contexts, through which any number of snapshots take turns.

    The Reference platform has one random generator for the whole process, so engines must never
    step in several threads at once.
    """

    def __init__(self, molecule: Molecule, platform: str) -> None:
        self.molecule, self.platform, self.atoms = molecule, platform, len(molecule.positions)
        self.steps = 0  # of every kind
        self._plain = self._context(self._system())
        self._box_moves = any(map(_is_barostat, self._plain.getSystem().getForces()))

    def _system(self) -> Any:
        system = openmm.XmlSerializer.deserialize(self.molecule.xml)
        for force in system.getForces():
            if hasattr(force, "setDefaultTemperature"):
                force.setDefaultTemperature(self.molecule.temperature)
        return system

    def _context(self, system: Any, integrator: Any = None) -> Any:
        constants = self.molecule.temperature, self.molecule.collision_rate, self.molecule.dt
        integrator = integrator or openmm.LangevinMiddleIntegrator(*constants)
        # Processes share the cores better than OpenMM's threads do, and keep the bits the same.
        options = {"Threads": "1"} if self.platform == "CPU" else {}
        try:
            where = openmm.Platform.getPlatformByName(self.platform)
            return openmm.Context(system, integrator, where, options)
        except openmm.OpenMMException as error:
            raise InputError(f"OpenMM cannot run it on {self.platform}: {error}") from None

    def seed(self, key: int, held: bool = False, driven: bool = False) -> None:
        """The noise that follows depends on this key alone. Say if `hold` or forces are to come."""
        self._random = np.random.default_rng(key)
        # Making a context seeds the Reference platform anew, so all are made beforehand.
        others = ([self._held] if held else []) + ([self._driven] if driven else [])
        for context in (*others, self._plain):
            for each in (context.getIntegrator(), *context.getSystem().getForces()):
                if hasattr(each, "setRandomNumberSeed"):
                    each.setRandomNumberSeed(self._next_seed())
            context.reinitialize()

    @cached_property
    def _held(self) -> Any:
        springs = [
            f"stiffness{k}*" + (f"(1-cos(f{k}-centre{k}))" if period else f"(f{k}-centre{k})^2/2")
            for k, period in enumerate(self.molecule.periods)
        ]
        system = self._system()
        system.addForce(_feature_force(self.molecule, springs, ("stiffness", "centre")))
        molecule = self.molecule
        friction = _HELD_FRICTION / (molecule.stride * molecule.look_time)
        integrator = openmm.LangevinMiddleIntegrator(molecule.temperature, friction, molecule.dt)
        return self._context(system, integrator)

    @cached_property
    def _driven(self) -> Any:
        system, molecule = self._system(), self.molecule
        for force in system.getForces():
            force.setForceGroup(0)
            if isinstance(force, openmm.NonbondedForce):
                force.setReciprocalSpaceForceGroup(-1)
        terms = [f"(-push{k}*f{k})" for k in range(molecule.feature_count)]
        (added := _feature_force(molecule, terms, ("push",))).setForceGroup(1)
        system.addForce(added)
        return self._context(system, _driven_integrator(molecule, system.getNumConstraints() > 0))

    def _next_seed(self) -> int:
        return int(self._random.integers(1, 2**31))  # OpenMM takes 0 as a call for any seed

    def starts(self, count: int, equilibrated: bool = True) -> Array:
        """Snapshots of the structure with thermal velocities, after any `equilibrate`."""
        molecule, context = self.molecule, self._plain
        snapshots = np.zeros((count, 2 * self.atoms + 3, 3))
        for snapshot in snapshots:
            if molecule.box is not None:
                snapshot[-3:] = molecule.box
                context.setPeriodicBoxVectors(*molecule.box)
            with self._stepping(snapshot):
                context.setPositions(molecule.positions)
                context.applyConstraints(context.getIntegrator().getConstraintTolerance())
                context.computeVirtualSites()
                context.setVelocitiesToTemperature(molecule.temperature, self._next_seed())
                self._step(
                    context, round(molecule.equilibrate / molecule.dt) * equilibrated, snapshot
                )
        return snapshots

    def advance(self, snapshots: Array, forces: Array | None = None) -> Array:
        """Move each snapshot on to the next look, in place, and return the log-weights.

        Added forces (rows, features) are held for all of those steps.
        """
        log_weights, interval = np.zeros(len(snapshots)), self.molecule.interval
        if forces is None:
            self._move(self._plain, interval, snapshots)
            return log_weights
        context = self._driven
        for row, force in enumerate(forces):
            _set(context, "push", force)
            context.getIntegrator().setGlobalVariableByName("log_weight", 0.0)
            self._move(context, interval, snapshots[row : row + 1])
            log_weights[row] = context.getIntegrator().getGlobalVariableByName("log_weight")
        return log_weights

    def hold(self, snapshots: Array, centres: Array, widths: Array) -> None:
        """Move each snapshot on by a stride, in place, with springs that pull it to a centre."""
        molecule, context = self.molecule, self._held
        _set(context, "stiffness", GAS_CONSTANT * molecule.temperature / widths**2)
        with self._stepping(snapshots):
            for snapshot, centre in zip(snapshots, centres, strict=True):
                _set(context, "centre", centre)
                self._load(context, snapshot)
                self._step(context, molecule.stride * molecule.interval, snapshot)

    def reversed(self, snapshots: Array) -> Array:
        """The snapshots that lead backwards in time.

        OpenMM's velocities are half a step behind the positions, and must become half a step ahead.
        """
        turned, forces = snapshots.copy(), np.empty((self.atoms, 3))
        inverses = np.divide(1, self._masses, np.zeros(self.atoms), where=self._masses > 0)
        for snapshot in turned:
            self._load(self._plain, snapshot)
            self._plain.getState(forces=True)._getVectorAsNumpy(openmm.State.Forces, forces)
            snapshot[self.atoms : -3] += self.molecule.dt * forces * inverses[:, None]
        turned[:, self.atoms : -3] *= -1
        return turned

    def frame(self, snapshot: Array) -> Array:
        """What a trajectory file needs: the positions, and then the box vectors."""
        return np.vstack([snapshot[: self.atoms], snapshot[-3:]]).astype(np.float32)

    @cached_property
    def _masses(self) -> Array:
        system = self._plain.getSystem()
        return np.array([system.getParticleMass(atom)._value for atom in range(self.atoms)])

    def follow(self, snapshot: Array, looks: int) -> Array:
        """The snapshots of one plain path at its next looks."""
        path = np.repeat(snapshot[None], looks, axis=0)
        with self._stepping(path):
            self._load(self._plain, snapshot)
            for each in path:
                self._step(self._plain, self.molecule.interval, each)
        return path

    def check_start(self) -> None:
        """Refuse a structure that is so strained that it heats up far beyond its temperature."""
        kT, (factor, margin) = GAS_CONSTANT * self.molecule.temperature, _OVERHEATED
        self.seed(0)
        with suppress(DivergenceError), np.errstate(over="ignore"):
            path = self.follow(self.starts(1, equilibrated=False)[0], _FIRST_LOOKS)
            kinetic = 0.5 * (path[:, self.atoms : -3] ** 2).sum(2) @ self._masses
            if kinetic.max() < (factor * 1.5 * self.atoms + margin) * kT:
                return
        raise InputError(
            "The molecule blows up in its first steps. If the structure has not been minimised, "
            "add 'minimize: true' under molecule. Otherwise give a smaller dt: about 0.001 with no "
            "constraints, and 0.002 with constraints: hbonds."
        )

    def seconds_per_step(self) -> float:
        self.seed(0)
        snapshots, clock = self.starts(1, equilibrated=False), time.perf_counter
        least, end = math.inf, clock() + _TIMING_SECONDS
        for count in range(1000):
            started = clock()
            self.advance(snapshots.copy())
            least = min(least, clock() - started)
            if count and clock() > end:
                break
        return least / self.molecule.interval

    def _move(self, context: Any, steps: int, snapshots: Array) -> None:
        with self._stepping(snapshots):
            for snapshot in snapshots:
                self._load(context, snapshot)
                self._step(context, steps, snapshot)

    def _load(self, context: Any, snapshot: Array) -> None:
        if self._box_moves:
            context.setPeriodicBoxVectors(*snapshot[-3:])
        context.setPositions(snapshot[: self.atoms])
        context.setVelocities(snapshot[self.atoms : -3])

    def _step(self, context: Any, steps: int, snapshot: Array) -> None:
        context.getIntegrator().step(steps)
        self.steps += steps
        state = context.getState(positions=True, velocities=True)
        # The public getters attach units, which takes as long as three steps of a small molecule.
        state._getVectorAsNumpy(openmm.State.Positions, snapshot[: self.atoms])
        state._getVectorAsNumpy(openmm.State.Velocities, snapshot[self.atoms : -3])
        if self._box_moves:
            snapshot[-3:] = state.getPeriodicBoxVectors(asNumpy=True)._value

    @contextmanager
    def _stepping(self, snapshots: Array) -> Iterator[None]:
        """Some platforms raise when a molecule blows up, and others carry on."""
        try:
            yield
        except openmm.OpenMMException as error:
            raise DivergenceError(f"{_BLOWN_UP} OpenMM says: {error}") from None
        speed = np.abs(snapshots[..., self.atoms : -3, :]).max(initial=0.0)
        if not speed * self.molecule.dt < 1.0:  # nm in one step
            raise DivergenceError(_BLOWN_UP)


def _is_barostat(force: Any) -> bool:
    return "Barostat" in type(force).__name__


def _feature_force(molecule: Molecule, terms: list[str], parameters: tuple[str, ...]) -> Any:
    """The energy is the sum of the terms, in the features f0, f1, ... and parameters for each."""
    atoms = sorted({atom for coordinate in molecule.coordinates for atom in coordinate.atoms})
    names = [f"{name}{k}" for name in parameters for k in range(molecule.feature_count)]
    lines = ["+".join(terms), *(f"{name}={_PREFIX}{name}" for name in names)]
    lines += [f"f{k}={expression}" for k, expression in enumerate(molecule.expressions)]
    for index, (kind, own) in enumerate(molecule.coordinates):
        lines.append(f"c{index}={kind}({','.join(f'p{atoms.index(atom) + 1}' for atom in own)})")
    force = openmm.CustomCompoundBondForce(len(atoms), ";".join(lines))
    for name in names:
        force.addGlobalParameter(_PREFIX + name, 0.0)
    force.addBond(atoms)
    force.setUsesPeriodicBoundaryConditions(molecule.box is not None)
    return force


def _set(context: Any, parameter: str, values: Array) -> None:
    for index, value in enumerate(values.tolist()):
        context.setParameter(f"{_PREFIX}{parameter}{index}", value)


def _driven_integrator(molecule: Molecule, constrained: bool) -> Any:
    """The steps of LangevinMiddleIntegrator, with the added force as a shift of the unit noise.

    Nothing else about a step changes, so its weight is exact with constraints too.
    """
    dt, kT = molecule.dt, GAS_CONSTANT * molecule.temperature
    damping = math.exp(-molecule.collision_rate * dt)
    spread = math.sqrt(kT * (1 - damping**2))
    integrator = openmm.CustomIntegrator(dt)
    for name in ("log_weight", "change"):
        integrator.addGlobalVariable(name, 0.0)
    for name in ("shift", "kick", "free"):
        integrator.addPerDofVariable(name, 0.0)
    integrator.addUpdateContextState()
    integrator.addComputePerDof("shift", f"{dt / spread!r}*f1/sqrt(m)")
    integrator.addComputePerDof("kick", "shift + gaussian")
    integrator.addComputeSum("change", "shift*(0.5*shift - kick)")
    integrator.addComputeGlobal("log_weight", "log_weight + change")
    integrator.addComputePerDof("v", "v + dt*f0/m")
    if constrained:
        integrator.addConstrainVelocities()
    thermalised = f"{damping!r}*v + {spread!r}*kick/sqrt(m)"
    integrator.addComputePerDof("x", f"x + 0.5*dt*(v + {thermalised})")
    integrator.addComputePerDof("v", thermalised)
    if constrained:
        integrator.addComputePerDof("free", "x")
        integrator.addConstrainPositions()
        integrator.addComputePerDof("v", "v + (x - free)/dt")
    return integrator


def platforms() -> list[str]:
    count = openmm.Platform.getNumPlatforms()
    return [openmm.Platform.getPlatform(index).getName() for index in range(count)]


def platform_named(name: str) -> str:
    known = {each.lower(): each for each in platforms()}
    if name.lower() not in known:
        cure = suggestion(name, known.values())
        raise InputError(f"OpenMM has no platform {quoted(name)} on this machine. {cure}")
    return known[name.lower()]


def fastest_platform(molecule: Molecule) -> str:
    """Of those that are present, by timing a few steps on each."""
    names, seconds = platforms(), {}
    if len(molecule.positions) > _MOST_REFERENCE_ATOMS and "CPU" in names:
        names.remove("Reference")
    for name in names:
        with suppress(InputError, DivergenceError):  # a GPU's platform may have no GPU, say
            seconds[name] = Engine(molecule, name).seconds_per_step()
    return min(seconds, key=seconds.__getitem__, default=names[0])
