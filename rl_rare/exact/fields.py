"""What the solvers read from a system's definition."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache

import numpy as np
import sympy

from rl_rare.envs.arrays import Array
from rl_rare.envs.forces.formulas import TIME
from rl_rare.envs.forces.operations import sign
from rl_rare.envs.system import System

GOLDEN = (5**0.5 - 1) / 2
CELL_SAMPLES = {1: 4181, 2: 233}  # Fibonacci numbers, by number of axes


def wrapped(system: System, points: Array) -> Array:
    """A copy of the points, with periodic positions inside their cells."""
    return system.wrap(points.copy())


def coefficients(
    system: System, points: Array, t: float, spacing: Array
) -> tuple[Array, Array, Array]:
    """The drift of the noisy coordinates (positions, or velocities with inertia), A and B.

    A cell that is cut by a jump gets its mean, or the grid would misplace the jump by up to half
    a spacing.
    """
    values, n, switches = _columns(system, points, t), system.dimension, _switches(system)
    if switches:
        corners = mesh([np.array([-0.5, 0.5])] * len(spacing)) * spacing
        sides = np.array([switches(wrapped(system, points + each), t) > 0 for each in corners])
        cut = (sides != sides[0]).any((0, 2))
        rank = np.arange(CELL_SAMPLES[len(spacing)])
        unit = np.column_stack([(rank + 0.5) / len(rank), (rank * GOLDEN + 0.5 / len(rank)) % 1])
        samples = points[cut, None] + (unit[:, : len(spacing)] - 0.5) * spacing
        inside = _columns(system, samples.reshape(-1, len(spacing)), t)
        values[cut] = inside.reshape(-1, len(rank), values.shape[1]).mean(1)
    return values[:, :n], values[:, n], values[:, n + 1 :]


def _columns(system: System, points: Array, t: float) -> Array:
    """The drift, A and B side by side."""
    points, n, model = wrapped(system, points), system.dimension, system.model
    values = np.zeros((len(points), 2 * n + 1))
    force, friction = model.force(points, t), np.array(system.friction)
    inertial = system.mass is not None
    values[:, :n] = (
        (force - friction * points[:, n:]) / system.mass if inertial else force / friction
    )
    if not model.has_target:
        for k, (dt, *move) in enumerate(np.eye(n + 1)):
            values[:, n + k] = model.increment(points, np.tile(move, (len(points), 1)), t, dt)
    return values


@lru_cache(maxsize=1)
def _switches(system: System) -> Callable[[Array, float], Array] | None:
    """Functions that change sign where the force, A or B jumps, if the formulas have any."""
    model = system.model
    if model.functions:
        return None
    found = [jump.args[0] for jump in _terms(system).atoms(sign)]  # as from step, abs, min or max
    return model.formulas.array_function(found) if found else None


def _terms(system: System) -> sympy.Tuple:
    fields = system.model.formulas.fields
    return sympy.Tuple(*(term for name in ("force", "A", "B") for term in fields.get(name, ())))


def diffusion(system: System) -> Array:
    """The diffusion constants of the noisy coordinates."""
    friction = np.array(system.friction)
    if system.mass is None:
        return system.kT / friction
    return system.kT * friction / np.array(system.mass) ** 2


def step_spread(system: System) -> Array:
    """The standard deviations of the noisy coordinates over one step."""
    return np.sqrt(2 * diffusion(system) * system.dt)


def known_steady(system: System) -> bool:
    """Whether formulas show that the force, A and B do not depend on time."""
    return not (system.model.functions or _terms(system).has(TIME))


def depends_on_time(system: System) -> bool:
    """Whether the force, A or B depends on time. Python functions can only be sampled."""
    if not system.model.functions:
        return not known_steady(system)
    points = np.array(system.start) + np.outer([0, 1, -9], step_spread(system))
    samples = [_columns(system, points, t) for t in system.dt * np.geomspace(1, 1e7, 24)]
    return not all(np.array_equal(samples[0], other, equal_nan=True) for other in samples)


def log_end_weight(system: System, points: Array) -> Array:
    """ln of what a last state counts for: the target's indicator, or exp(−s end)."""
    end = system.model.end(wrapped(system, points), system.horizon or 0.0)
    if system.model.has_target:
        return np.where(end > 0, 0.0, -np.inf)
    return np.where(np.isfinite(end), -(system.s or 0.0) * end, -np.inf)


def mesh(coordinates: list[Array]) -> Array:
    """Every combination of the axes' coordinates, (points, axes), the last axis fastest."""
    return np.stack([part.ravel() for part in np.meshgrid(*coordinates, indexing="ij")], axis=1)
