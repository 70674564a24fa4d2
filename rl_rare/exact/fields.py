"""What the solvers read from a system's definition."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
import sympy

from rl_rare.envs.arrays import Array, Mask
from rl_rare.envs.forces.formulas import TIME, ArrayFunction
from rl_rare.envs.forces.loops import calls, depends_on
from rl_rare.envs.forces.model import Model
from rl_rare.envs.forces.operations import sign
from rl_rare.envs.system import System

GOLDEN = (5**0.5 - 1) / 2
CELL_SAMPLES = {1: 4181, 2: 233}  # Fibonacci numbers, by number of axes
OF_A_STEP = ("force", "friction", "drift", "noise", "A", "B")


def cell_samples(axes: int, count: int | None = None) -> Array:
    """Points (count, axes) that cover a cell from −1/2 to 1/2, no two with a shared coordinate."""
    rank = np.arange(count or CELL_SAMPLES[axes])
    unit = np.column_stack([(rank + 0.5) / len(rank), (rank * GOLDEN + 0.5 / len(rank)) % 1])
    return unit[:, :axes] - 0.5


@lru_cache(maxsize=1)
def switches(model: Model) -> ArrayFunction | None:
    """Functions that change sign where a step's formulas jump, if they have any."""
    if model.functions:
        return None
    found = [jump.args[0] for jump in calls(sign, _terms(model, OF_A_STEP))]  # as from step or abs
    return model.formulas.array_function(found) if found else None


def _terms(model: Model, names: tuple[str, ...]) -> sympy.Tuple:
    return sympy.Tuple(*(term for name in names for term in model.formulas.fields.get(name, ())))


def known_steady(system: System, names: tuple[str, ...] = OF_A_STEP) -> bool:
    """Whether formulas show that these fields do not depend on time."""
    model = system.model
    return not (
        model.functions.keys() - {"target", "end"} or TIME in depends_on(_terms(model, names))
    )


def force_uses_velocity(system: System) -> bool:
    """Python functions can only be sampled."""
    if system.model.formulas.state[-1] in depends_on(_terms(system.model, ("force",))):
        return True
    states = system.start + np.outer([0, 0, 0, 1, 1, 1], [1, 0]) + np.outer([0, 1, -9] * 2, [0, 1])
    forces = system.field("force", states, system.dt).reshape(2, 3)
    return bool((np.ptp(forces, axis=1) > 0).any())


def behind_a_wall(system: System, states: Array, t: float) -> Mask:
    if not system.model.has("covered"):
        return np.zeros(len(states), bool)
    return ~system.model.holds("covered", states, t)


def log_end_weight(system: System, states: Array) -> Array:
    """ln of what a last state counts for: 1 if it is a hit, or exp(−s end)."""
    states, t = system.wrap(states.copy()), system.horizon or 0.0
    if system.problem.has_hits:
        counts, weight = system.problem.hit(states, np.array(t)), np.zeros(len(states))
    else:
        weight = -(system.s or 0.0) * system.model.end(states, t)
        counts = np.isfinite(weight)
    return np.where(counts & ~behind_a_wall(system, states, t), weight, -np.inf)


def mesh(coordinates: list[Array]) -> Array:
    """Every combination of the axes' coordinates, (points, axes), the last axis fastest."""
    return np.stack([part.ravel() for part in np.meshgrid(*coordinates, indexing="ij")], axis=1)
