"""Undriven paths at rising temperature, which show where the target is and how to reach it.

At c times the temperature, ln p is roughly c times nearer zero and the same routes lead there. So
a force that is trained hot and then cooled meets every route, and keeps those that still count.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rl_rare.agents.approximators.base import Approximator
from rl_rare.envs.arrays import Array
from rl_rare.envs.errors import DivergenceError, InputError
from rl_rare.envs.numerics.noise import noise_key
from rl_rare.training.finite.guide import Coordinates, Guide
from rl_rare.training.grids import extent
from rl_rare.training.parts import PILOT, Parts

_CLOSE = 0.15  # as good as a hit, as a share of the usual distance: a target may be tiny
_HEATS = [2 ** (level / 2) for level in range(25)]
_ENOUGH = 0.03  # the share of paths that must arrive
_PATHS, _BATCH_STEPS = 256, 2_000_000


@dataclass(frozen=True)
class Pilot:
    heat: float  # at which the event is no longer rare, or the highest that the time step allows
    cold_box: Array
    hot_box: Array
    visited: Array  # (rows, state), by the hot paths
    guide: Guide | None
    steps: int


@dataclass(frozen=True)
class _Sample:
    heat: float
    states: Array  # at a few times
    observable: Array

    @property
    def ends(self) -> Array:
        return self.states[-1].T

    @property
    def visited(self) -> Array:
        return self.states[1:].transpose(0, 2, 1).reshape(-1, self.states.shape[1])


def run_pilot(parts: Parts, undriven: Approximator) -> Pilot:
    task, given_heat = parts.task, parts.settings.training.heat
    coordinates = Coordinates(task)
    known = coordinates.known_points() if task.has_target else None
    cold = _draw(parts, undriven, 1.0)
    samples, shortfalls = [cold], [_shortfall(parts, coordinates, known, cold, cold)]
    for trial in _HEATS[1:] if given_heat is None else [given_heat]:
        past_the_best = known is not None and shortfalls[-1] > 2 * min(shortfalls)
        if given_heat is None and (shortfalls[-1] <= 1 or past_the_best):
            break
        try:
            samples.append(_draw(parts, undriven, trial))
        except DivergenceError:
            if given_heat is None:
                break
            # Going on with no heat at all would miss the very routes that the user is after.
            raise InputError(
                f"Paths diverge at training.heat={given_heat:g}. Give less heat, or a smaller "
                "env.dt."
            ) from None
        shortfalls.append(_shortfall(parts, coordinates, known, cold, samples[-1]))
    hot = samples[-1 if given_heat or known is None else _best(shortfalls)]
    guide = None
    if known is not None:
        points = np.concatenate([known, coordinates(hot.ends[hot.observable > 0])])
        if not len(points):
            raise InputError(
                f"No pilot path reached the target, even at {samples[-1].heat:.3g} times the "
                "temperature. Give a guide: a point inside the target."
            )
        guide = Guide.scaled(coordinates, points, cold.ends, hot.visited)
    steps = len(samples) * _PATHS * (task.steps or 0)
    return Pilot(hot.heat, extent(cold.states), extent(hot.states), hot.visited, guide, steps)


def _draw(parts: Parts, undriven: Approximator, heat: float) -> _Sample:
    """Every rank draws the same paths."""
    steps, key = parts.task.steps or 0, noise_key(parts.settings.seed, PILOT)
    times = np.unique(np.linspace(0, steps, 33).round().astype(int))
    size = max(1, _BATCH_STEPS // steps)
    states, observables = [], []
    for first in range(0, _PATHS, size):
        batch = parts.rollout(undriven, key, range(first, min(_PATHS, first + size)), heat=heat)
        states.append(batch.states[times])
        observables.append(batch.observables.sum(0))
    return _Sample(heat, np.concatenate(states, axis=2), np.concatenate(observables))


def _shortfall(
    parts: Parts, coordinates: Coordinates, known: Array | None, cold: _Sample, hot: _Sample
) -> float:
    """How far the event is from common in this sample. At 1 or less it is common enough."""
    if known is None:
        # Weights exp(−s O / heat) that differ little. Heat does not even out a quadratic O.
        wanted = abs(parts.task.s or 0.0) * float(hot.observable.std()) / 2
        return float(np.clip(wanted, 4, 16)) / hot.heat
    hit = hot.observable > 0
    if not len(known):
        return _ENOUGH * (_PATHS + 1) / (hit.sum() + 1)
    guide = Guide.scaled(coordinates, known, cold.ends, hot.visited)
    close = _CLOSE * max(1e-9, float(np.median(guide.distance(cold.ends))))
    return float(np.quantile(np.where(hit, 0, guide.distance(hot.ends)), _ENOUGH)) / close


def _best(shortfalls: list[float]) -> int:
    """The hottest sample, unless more heat only scattered the paths away from a small target."""
    least = min(shortfalls)
    if shortfalls[-1] == least:
        return len(shortfalls) - 1
    return next(index for index, value in enumerate(shortfalls) if value <= 1.2 * least)
