"""States at which to examine a system before it runs, placed in the system's own units."""

from __future__ import annotations

import numpy as np

from rl_rare.envs.arrays import Array
from rl_rare.envs.system import System

_LONG_TIME_STEPS = 1000  # stands in for the horizon where there is none


def thermal_reach(system: System) -> Array:
    """How far noise alone carries each state variable within the horizon."""
    duration = system.horizon or _LONG_TIME_STEPS * system.dt
    diffusive = np.sqrt(2 * system.kT * duration / np.array(system.friction))
    if system.mass is None:
        return diffusive
    speed = np.sqrt(system.kT / np.array(system.mass))
    return np.concatenate([np.minimum(diffusive, speed * duration), speed])


def around_start(system: System, count: int) -> Array:
    """Always the same states, from a hundredth of the thermal reach to ten times it."""
    directions = np.random.default_rng(0).normal(size=(count, len(system.start)))
    radii = np.geomspace(0.01, 10, count)[:, None]
    return np.asarray(system.start + radii * directions * thermal_reach(system))
