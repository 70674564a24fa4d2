"""A molecule as a system. Its variables are the features, and the atoms stay with the engine."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from rl_rare.envs.arrays import Array, Indices, Mask
from rl_rare.envs.cells import periods_of
from rl_rare.envs.dynamics.control import Dynamics
from rl_rare.envs.errors import InputError
from rl_rare.envs.forces.formulas import ArrayFunction, Formulas
from rl_rare.envs.molecules.geometry import Coordinate, Motions
from rl_rare.envs.system import System

GAS_CONSTANT = 0.00831446261815324  # kJ/mol/K
_STRIDE = 20  # steps, in which a fast feature moves by a fraction of its thermal spread


@dataclass(frozen=True, eq=False, kw_only=True)
class Molecule(System):
    """Make one with `define_system(molecule=...)`.

    The variables are the features, and then any coordinates that only the conditions use. A
    *snapshot* is all that a path goes on from: the rows of an array (2 atoms + 3, 3) hold the
    positions, the velocities and the box vectors.
    """

    xml: str = field(repr=False)  # OpenMM's serialised System
    pdb: str = field(repr=False)  # with the names of the user's file
    positions: Array = field(repr=False)  # (atoms, 3), at the start
    box: Array | None = field(repr=False)  # (3, 3), if the forces are periodic
    temperature: float
    collision_rate: float  # the key `friction`, in 1/ps
    interval: int  # the steps between two readings of the variables
    coordinates: tuple[Coordinate, ...]
    formulas: Formulas = field(repr=False)  # its field "variables", in terms of the coordinates
    expressions: tuple[str, ...] = field(repr=False)  # of the features for OpenMM, in c0, c1, ...
    pushed: tuple[int, ...] = field(repr=False)  # the coordinates that those use
    labels: Indices = field(repr=False)  # (atoms,): the same for atoms that bonds join
    solute: Indices = field(repr=False)  # the heavy atoms of the molecules that the question is on
    motions: Motions = field(repr=False)  # of those molecules
    relax: float = 0.0  # the time for which each start is first held in its shape
    pressure: float | None = None  # in bar, during that time
    notes: tuple[str, ...] = ()  # what a run prints about the atoms and the forces

    has_equations = False
    thermal_keys = {"temperature": GAS_CONSTANT, "kT": 1.0}

    @property
    def dynamics(self) -> Dynamics:
        raise InputError(
            "OpenMM steps a molecule, so it has no equations in its features. It can be trained, "
            "scanned and sampled, and its Gymnasium env is MoleculeEnv."
        )

    @property
    def feature_count(self) -> int:
        return len(self.expressions)

    @property
    def noise_scale(self) -> Array:
        return np.ones(self.feature_count)

    def added_force(self, state: Array, action: Array, t: float | Array) -> Array:
        return action

    @property
    def is_rate(self) -> bool:
        return self.horizon is None and not self.model.has("avoid")

    @property
    def goal_columns(self) -> list[int]:
        """The variables that reach is written in, or else the target, or else avoid."""
        formulas = self.model.formulas
        used = formulas.fields[self.model.goal or "avoid"][0].free_symbols
        return [column for column, symbol in enumerate(formulas.state) if symbol in used]

    @property
    def reading_time(self) -> float:
        return self.interval * self.dt

    @property
    def stride(self) -> int:
        """The readings between two branchings, or two changes of umbrella."""
        return max(1, round(_STRIDE / self.interval))

    @property
    def readings(self) -> int | None:
        """In a whole path, if there is a horizon."""
        return None if self.steps is None else self.steps // self.interval

    @cached_property
    def periods(self) -> Array:
        """Of the features."""
        return periods_of(self.cells[: self.feature_count])

    def observe(self, snapshots: Array) -> Array:
        """The variables (rows, variables)."""
        return self._variables(self._measure(snapshots), 0.0)

    def stops(self, variables: Array) -> Mask:
        """Whether paths end here, if the horizon has not come."""
        if not self.problem.stops_early:
            return np.zeros(len(variables), bool)
        return self.problem.stops(variables, np.zeros(1))

    def counts(self, variables: Array) -> Mask:
        """Whether paths that end here are hits."""
        return self.problem.hit(variables, np.zeros(1))

    def _measure(self, snapshots: Array) -> Array:
        boxes = snapshots[:, -3:]
        return np.stack([each.measure(snapshots, boxes) for each in self.coordinates], axis=1)

    @cached_property
    def _variables(self) -> ArrayFunction:
        return self.formulas.array_function(self.formulas.fields["variables"])
