"""From a system with a horizon to its routes: sweep ever deeper, until nothing more matters."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from rl_rare.agents.walkers import Walkers
from rl_rare.envs.arrays import Array
from rl_rare.envs.cells import periods_of, shortest
from rl_rare.envs.errors import InputError
from rl_rare.training import tuning
from rl_rare.training.curricula.ensemble import spread_over
from rl_rare.training.curricula.guide import Coordinates, Guide
from rl_rare.training.curricula.horizon import HorizonCurriculum
from rl_rare.training.exploring.lattice import Lattice
from rl_rare.training.exploring.sweep import Sweep, Values
from rl_rare.training.pilot import Pilot


@dataclass(frozen=True)
class TimedRoutes:
    """Cells that paths which matter could visit, from all slices."""

    clocks: Array
    states: Array  # (state, cells)
    values: Array
    log_shares: Array  # of the answer, that goes through each
    lag: int  # steps in a slice
    spare_depth: float  # by which exploring looked further than those paths go

    @property
    def visited(self) -> Array:
        """(state, cells), for a grid to cover."""
        return self.states[:, self.log_shares > -tuning.DEPTH]

    def starts(self, key: int) -> list[Walkers]:
        """At evenly spaced times, and on minor routes far more often than is their share."""
        random, drawn = np.random.default_rng(key), list[Walkers]()
        clocks = np.unique(self.clocks)
        for clock in clocks[
            np.unique(np.arange(tuning.START_TIMES) * len(clocks) // tuning.START_TIMES)
        ]:
            (cells,) = np.nonzero(self.clocks == clock)
            lower = self.log_shares[cells].max() - self.log_shares[cells]
            chances = np.exp(-tuning.ROUTE_POWER * lower) * (lower < tuning.DEPTH)
            cells = random.choice(cells, tuning.PILOT_PATHS, p=chances / chances.sum())
            drawn.append(Walkers.at(self.states.take(cells, 1), clock=int(clock)))
        return drawn


def explore_horizon(pilot: Pilot, curriculum: HorizonCurriculum) -> TimedRoutes:
    """It also gives the curriculum a guide, if it has none, and its first rewards."""
    task, steps = pilot.task, pilot.task.steps or 0
    walkers = Walkers.at(pilot.starts(curriculum.paths))
    plain = pilot.setup.rollout.advance(pilot.undriven, pilot.next_key(), walkers, steps)[0]
    pilot.steps += steps * len(walkers)
    if not task.has_target:
        curriculum.mean_observables = plain.observables.mean(1)
    periods, has_guide = periods_of(task.cells), curriculum.guide is not None
    lag, moves = _lag(plain.states, periods)
    widths = np.where(moves > 0, tuning.CELL_WIDTH * moves / 2, 1.0)
    lattice = Lattice.fitted(walkers.states[:, 0] - widths / 2, widths, periods)
    has_goal = task.has_target and task.system is not None and bool(task.system.model.goal)
    known = Coordinates(task).known_points() if has_goal else None

    def values_of(sweep: Sweep) -> Values:
        values = sweep.valued(lambda ends: np.where(ends.hit, 0.0, -np.inf))
        if not task.has_target:
            return values
        if known is not None and not has_guide:
            curriculum.guide = _guide(Coordinates(task), known, sweep, plain.states[-1].T)
        curriculum.aim(values.log_total if sweep.hits.size else -sweep.depth)
        return sweep.valued(curriculum.end_reward)

    depth, is_final = tuning.FIRST_DEPTH, False
    while True:
        sweep = Sweep(pilot, lattice, lag if is_final else tuning.QUICK_LAGS * lag, depth)
        values = values_of(sweep)
        spare, is_last = depth - values.needed_depth, depth > tuning.MOST_DEPTH
        if is_final and (spare > tuning.LEAST_DEPTH or is_last):
            break
        is_final = is_last or (spare > tuning.LEAST_DEPTH and sweep.hits.size > 0)
        wanted = values.needed_depth + tuning.DEPTH + tuning.DEPTH_MARGIN
        depth = wanted if is_final else 2 * depth
    if (known is not None and curriculum.guide is None) or values.log_total == -math.inf:
        raise InputError(
            f"No pilot path reached the target, although some were {depth:.0f} kT less likely than "
            "plain ones. Give a guide: a point inside the target."
        )
    return _routes(values, curriculum, lag, spare)


def _lag(states: Array, periods: Array) -> tuple[int, Array]:
    """The steps in a slice, and how far plain paths (steps, state, paths) go in them.

    A steady force is a poor way up a slope once a move is much longer than it takes to fall back.
    """

    def squares(lag: int) -> Array:
        firsts = np.arange(
            0, len(states) - lag, lag * (1 + len(states) // lag // tuning.PILOT_BLOCKS)
        )
        changes = (states[firsts + lag] - states[firsts]).swapaxes(1, 2)
        return np.asarray(np.square(shortest(changes, periods)).mean((0, 1)))

    lag, shortest_lag = (math.ceil((len(states) - 1) / count) for count in tuning.SLICES)
    while lag > shortest_lag and (tuning.RELAXATIONS * squares(lag) < lag * squares(1)).any():
        lag = max(shortest_lag, lag // 2)
    return lag, np.sqrt(squares(lag))


def _guide(coordinates: Coordinates, known: Array, sweep: Sweep, cold: Array) -> Guide | None:
    hits = spread_over(sweep.hits, min(sweep.hits.shape[1], tuning.GUIDE_POINTS // 2))
    points = np.concatenate([known, coordinates(hits.T)])
    visited = spread_over(np.hstack([each.states for each in sweep.slices]), tuning.KEPT_STATES)
    return Guide.scaled(coordinates, points, cold, visited.T) if len(points) else None


def _routes(values: Values, curriculum: HorizonCurriculum, lag: int, spare: float) -> TimedRoutes:
    slices, shares = values.sweep.slices, np.concatenate(values.log_shares)
    clocks = np.concatenate([np.full(len(each.log_weights), each.clock) for each in slices])
    centred = [
        own - curriculum.value_offset(each.clock * curriculum.task.dt)
        for each, own in zip(slices, values.by_slice, strict=True)
    ]
    # Cells that no path would visit still show the slope of the value.
    states, kept = np.hstack([each.states for each in slices]), shares > -3 * tuning.DEPTH
    return TimedRoutes(
        clocks[kept], states[:, kept], np.concatenate(centred)[kept], shares[kept], lag, spare
    )
