"""Heating plain paths until the event at a horizon is common, where cells cannot explore.

At c times the temperature, ln p is roughly c times nearer zero and the same routes lead there. So
a force that is trained hot and then cooled meets every route, and keeps those that still count.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from rl_rare.envs.arrays import Array, Mask
from rl_rare.envs.errors import InputError
from rl_rare.training import tuning
from rl_rare.training.curricula.guide import Coordinates, Guide
from rl_rare.training.pilot import Pilot, rows_of


@dataclass(frozen=True)
class Sample:
    """Undriven paths at one heat."""

    heat: float
    states: Array  # at a few times
    observable: Array

    @property
    def hit(self) -> Mask:
        return self.observable > 0

    @property
    def ends(self) -> Array:
        return self.states[-1].T

    @property
    def visited(self) -> Array:
        return rows_of(self.states[1:])


def heat_until_common(pilot: Pilot) -> tuple[Sample, Sample, Guide | None]:
    """Paths at the system's kT, those at the heat that training starts from, and the guide."""
    task, given = pilot.task, pilot.setup.settings.training.heat
    length = math.ceil((task.steps or 0) / (tuning.PILOT_BLOCKS // 2))

    def draw(heat: float) -> Sample:
        trace = pilot.follow(pilot.starts(tuning.PILOT_PATHS), length, heat)
        return Sample(heat, trace.states, trace.observables.sum(0))

    coordinates, cold = Coordinates(task), draw(1.0)
    if task.has_target and task.system and not task.system.model.goal:
        return cold, draw(given or 1.0), None  # heat only makes survival rarer
    known = coordinates.known_points() if task.has_target else None

    def shortfall(hot: Sample) -> float:
        """How far the event is from common in this sample. At 1 or less it is common enough."""
        if known is None:
            # Weights exp(−s O / heat) that differ little. Heat does not even out a quadratic O.
            wanted = abs(task.s or 0.0) * float(hot.observable.std()) / 2
            return float(np.clip(wanted, *tuning.OBSERVABLE_HEATS)) / hot.heat
        if not len(known):
            return float(tuning.COMMON * (len(hot.hit) + 1) / (hot.hit.sum() + 1))
        guide = Guide.scaled(coordinates, known, cold.ends, hot.visited)
        close = tuning.CLOSE * max(1e-9, float(np.median(guide.distance(cold.ends))))
        distances = np.where(hot.hit, 0, guide.distance(hot.ends))
        return float(np.quantile(distances, tuning.COMMON)) / close

    samples, shortfalls = [cold], [shortfall(cold)]
    for _, sample in pilot.heating(draw) if given or shortfalls[0] > 1 else ():
        samples.append(sample)
        shortfalls.append(shortfall(sample))
        if shortfalls[-1] <= 1 or (known is not None and shortfalls[-1] > 2 * min(shortfalls)):
            break
    hot, least = samples[-1], min(shortfalls)
    if known is None:
        return cold, hot, None
    if not given and shortfalls[-1] > least:  # more heat only scattered paths from a small target
        hot = next(s for s, value in zip(samples, shortfalls, strict=True) if value <= 1.2 * least)
    points = np.concatenate([known, coordinates(hot.ends[hot.hit])])
    if not len(points):
        raise InputError(
            f"No pilot path reached the target, even at {samples[-1].heat:.3g} times the "
            "temperature. Give a guide: a point inside the target."
        )
    return cold, hot, Guide.scaled(coordinates, points, cold.ends, hot.visited)
