"""Undriven paths, which show how long the system remembers and which wells it has.

Paths are heated and quenched again. A well that the start never reaches in a run's time can still
hold the tilted state, so training begins with paths in every well that was found.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from rl_rare.agents.approximators.base import Approximator
from rl_rare.envs.arrays import Array
from rl_rare.envs.errors import DivergenceError
from rl_rare.envs.numerics.noise import noise_key
from rl_rare.envs.task import Task
from rl_rare.estimates.trace import CorrelationTimes, Trace, Tracer, unrolled
from rl_rare.training.parts import PILOT

_PATHS, _BLOCKS = 64, 64
_HEATS = (2, 4, 8, 16, 32, 64)
_USUAL_HEAT = 4.0  # looks some way out, for wells that only the tilt creates
_APART = 3.0  # standard deviations from all known states, at which a quenched path is in a new well


@dataclass(frozen=True)
class Pilot:
    correlation: float  # in steps
    heat: float  # at which paths pass between all the wells that were found
    other_wells: bool
    gentle_s: float | None  # an |s| that changes the paths little; None if O does not fluctuate
    steps: int


def run_pilot(
    tracer: Tracer, undriven: Approximator, seed: int, longest: int, heat: float | None
) -> tuple[Pilot, Array]:
    """What was found, and states (state, count) in the wells. No path exceeds `longest` steps."""
    task, steps = tracer.rollout.task, 0

    def follow(start: Array | None, length: int, heat: float = 1.0) -> Trace:
        nonlocal steps
        key = noise_key(seed, PILOT, steps)
        if start is None:
            start = tracer.rollout(undriven, key, range(_PATHS), steps=1).states[0]
        steps += _PATHS * _BLOCKS * length
        return tracer.follow(undriven, key, start, _BLOCKS, length, [heat])

    length, cold = 1, follow(None, 1)
    while (
        blocks := CorrelationTimes.of(task, cold.states).local
    ) > 12 and 4 * length * _BLOCKS <= longest:
        length *= 4
        cold = follow(cold.states[-1], length)
    correlation = blocks * length
    wells, needed, stable, hot = [cold.states[-1]], 0.0, 1.0, cold
    short = math.ceil(min(4 * correlation, longest / 4) / _BLOCKS)
    for trial in _HEATS if heat is None else [heat] * (heat > 1):
        try:
            hot = follow(hot.states[-1], short, trial)
            quenched = follow(hot.states[-1], short).states[-1]
        except DivergenceError:
            break
        stable = trial
        if _new_wells(task, quenched, cold.states, wells).any():
            needed = 2.0 * trial
            wells.append(quenched)
    heat = heat or min(stable, max(_USUAL_HEAT, needed))
    spread = _spread(cold.observables, math.ceil(blocks))
    pilot = Pilot(correlation, heat, len(wells) > 1, 1 / spread if spread else None, steps)
    return pilot, np.concatenate(wells, axis=1)


def _new_wells(task: Task, quenched: Array, cold: Array, wells: list[Array]) -> Array:
    """Which paths lie, in some variable, far from every state that is known."""
    width = unrolled(task, cold).std(0).mean(1)
    known = unrolled(task, np.concatenate([*cold[::8], *wells], axis=1)[None])[0]
    points = unrolled(task, quenched[None])[0]
    gaps = [np.abs(x[:, None] - others).min(1) for x, others in zip(points, known, strict=True)]
    return np.asarray((np.array(gaps) > _APART * width[:, None]).any(0))


def _spread(observables: Array, blocks: int) -> float:
    """The standard deviation of O over a correlation time."""
    totals = np.cumsum(observables, axis=0)
    return float((totals[blocks:] - totals[:-blocks]).std()) if blocks < len(totals) else 0.0
