"""The paths of a long-time run, which never end, and what the pilot learnt of their wells."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from rl_rare.envs.arrays import Array
from rl_rare.envs.storage import stored
from rl_rare.envs.task import Task
from rl_rare.estimates.trace import CorrelationTimes, unrolled
from rl_rare.training import tuning
from rl_rare.training.pilot import Pilot


@stored("Ensemble")
@dataclass
class Ensemble:
    wells: Array  # (state, count): undriven states in every well that was found
    other_wells: bool
    heat: float  # at which paths pass between all those wells
    gentle_s: float | None  # an |s| that changes the paths little; None if O does not fluctuate
    undriven_correlation: float  # in steps
    correlation: float  # of the driven paths, within a well
    states: Array  # (state, paths)

    @classmethod
    def explored(cls, pilot: Pilot, paths: int) -> Ensemble:
        """Paths are heated and quenched, since a well that they never reach can hold the tilt."""
        states, system = pilot.starts(tuning.PILOT_PATHS // 4), pilot.task.system
        if system and system.phase:  # paths in step with each other would show one phase at a time
            phases = np.linspace(*system.phase, states.shape[1], endpoint=False)
            states = np.vstack([states[:-1], np.random.default_rng(0).permutation(phases)])
        for cold, length in pilot.lengthening(lambda: states):  # noqa: B007, B023
            states, times = cold.states[-1], CorrelationTimes.of(pilot.task.cells, cold.states)
            # A trace that is barely long enough gives too short a time. The quench would then
            # leave hot paths behind, which look like other wells.
            if times.local <= tuning.RESOLVED_BLOCKS / 2:
                break
        correlation, wells, needed, stable = times.local * length, [states], 0.0, 1.0
        short = math.ceil(min(4 * correlation, pilot.longest / 4) / tuning.PILOT_BLOCKS)

        def quench(heat: float) -> Array:
            nonlocal states
            states = pilot.follow(states, short, heat).states[-1]
            return pilot.follow(states, short).states[-1]

        for stable, quenched in pilot.heating(quench, tuning.QUENCH_HEATS):
            if _new_wells(pilot.task, quenched, cold.states, wells).any():
                needed = 2.0 * stable
                wells.append(quenched)
        heat = pilot.setup.settings.training.heat or min(stable, max(tuning.EXPLORING_HEAT, needed))
        spread, found = _spread(cold.observables, math.ceil(times.local)), np.hstack(wells)
        gentle_s, states = 1 / spread if spread else None, spread_over(found, paths)
        return cls(found, len(wells) > 1, heat, gentle_s, correlation, correlation, states)


def spread_over(states: Array, paths: int) -> Array:
    """So many of the states, such that any run of them draws on every part of the list."""
    golden = np.arange(paths) * (math.sqrt(5) - 1) / 2 % 1
    return states[:, (golden * states.shape[1]).astype(int)]


def resampled(states: Array, log_weights: Array) -> Array | None:
    """Copies of the states in proportion to their weights, or None while those are fairly even."""
    weights = np.exp(log_weights - log_weights.max())
    if weights.mean() ** 2 > tuning.LONG_ESS * (weights**2).mean():
        return None
    marks = (np.arange(len(weights)) + 0.5) * weights.mean()
    return states[:, np.searchsorted(np.cumsum(weights), marks)]


def rates(dt: float, log_weight: float, observable: float, error: float) -> dict[str, float]:
    """TensorBoard scalars, from the means of one step."""
    return {
        "estimate/scgf": error / dt,
        "paths/kl_rate": -log_weight / dt,
        "paths/mean_observable": observable / dt,
    }


def _new_wells(task: Task, quenched: Array, cold: Array, wells: list[Array]) -> Array:
    """Which paths lie, in some variable, far from every state that is known."""
    width = unrolled(task.cells, cold).std(0).mean(1)
    known = unrolled(task.cells, np.concatenate([*cold[::8], *wells], axis=1)[None])[0]
    points = unrolled(task.cells, quenched[None])[0]
    gaps = [np.abs(x[:, None] - others).min(1) for x, others in zip(points, known, strict=True)]
    return np.asarray((np.array(gaps) > tuning.APART * width[:, None]).any(0))


def _spread(observables: Array, blocks: int) -> float:
    """The standard deviation of O over a correlation time."""
    totals = np.cumsum(observables, axis=0)
    return float((totals[blocks:] - totals[:-blocks]).std()) if blocks < len(totals) else 0.0
