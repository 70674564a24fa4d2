"""From a system with a horizon to its routes: sweep ever hotter, until they are within reach."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rl_rare.agents.walkers import Walkers
from rl_rare.envs.arrays import Array
from rl_rare.envs.cells import periods_of, shortest
from rl_rare.envs.errors import InputError
from rl_rare.envs.problems.horizon import Survival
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
    outermost: Array  # (state, paths): in which such paths end, and plain ones make a first step
    lag: int  # steps in a slice
    heat: float  # of the sweep, which is 1 unless the event lies too deep for that
    spare_depth: float  # by which exploring looked further than those paths go

    @property
    def visited(self) -> Array:
        """(state, cells), for a grid to cover."""
        return np.hstack([self.states[:, self.log_shares > -tuning.DEPTH], self.outermost])

    def starts(self, key: int) -> list[Walkers]:
        """At evenly spaced times, and on minor routes far more often than is their share."""
        random, drawn = np.random.default_rng(key), list[Walkers]()
        clocks = np.unique(self.clocks)
        chosen = np.arange(tuning.START_TIMES) * len(clocks) // tuning.START_TIMES
        for clock in clocks[np.unique(chosen)]:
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
    periods = periods_of(task.cells)
    # Where paths must survive, a fair share of them has to outlast each slice.
    lifetime = plain.lived.mean() if isinstance(task.problem, Survival) else steps
    lag, moves = _lag(plain.states, periods, math.ceil(lifetime / tuning.QUICK_LAGS))
    widths = np.where(moves > 0, tuning.CELL_WIDTH * moves / 2, 1.0)
    lattice = Lattice.fitted(walkers.states[:, 0] - widths / 2, widths, periods)
    has_goal = task.has_target and task.system is not None and bool(task.system.model.goal)
    known = Coordinates(task).known_points() if has_goal and not curriculum.guide else None

    def aim_at(sweep: Sweep) -> None:
        if known is not None:
            curriculum.guide = _guide(Coordinates(task), known, sweep, plain.states[-1].T)

    def swept(lag: int, depth: float, heat: float) -> Values:
        sweep = Sweep(pilot, lattice, lag, depth, heat)
        aim_at(sweep)
        is_small = curriculum.guide is not None and not sweep.has_enough_hits
        counts = curriculum.is_near if is_small else lambda ends: ends.hit
        return sweep.valued(lambda ends: np.where(counts(ends), 0.0, -np.inf))

    least_heat = 0.0
    if not task.has_target:  # a large reward may lie deeper than a cold sweep would ever look
        hot = swept(tuning.QUICK_LAGS * lag, tuning.SWEEP_DEPTH, tuning.OBSERVABLE_HEATS[0])
        needed = hot.sweep.heat * (tuning.SWEEP_DEPTH - hot.spare_depth)
        least_heat = needed / (tuning.SWEEP_DEPTH - tuning.DEPTH)
    arrivals = _within_reach(swept, lag, least_heat)
    heat = arrivals.sweep.heat
    aim_at(arrivals.sweep)
    values = _shaped(arrivals, curriculum, heat) if task.has_target else arrivals
    cells, spare = _cells(values, curriculum, heat), heat * arrivals.spare_depth
    return TimedRoutes(*cells, np.hstack([values.last_states, plain.states[1]]), lag, heat, spare)


def _within_reach(
    swept: Callable[[int, float, float], Values], lag: int, least_heat: float
) -> Values:
    """At the least heat that gives enough hits, or for a small target any paths near it."""
    found, depth = list[Values](), tuning.SWEEP_DEPTH
    for heat in (each for each in tuning.SWEEP_HEATS if each >= least_heat):
        quick = swept(tuning.QUICK_LAGS * lag, depth, heat)
        if quick.spare_depth > tuning.LEAST_DEPTH:
            found.append(quick)
            is_small = quick.sweep.hits.size and quick.spare_depth > depth / 2
            if quick.sweep.has_enough_hits or is_small:
                break
        elif found:  # more heat only scatters paths, or makes their steps unstable
            break
    if not found:
        raise InputError(
            f"No pilot path reached the target, although some were {heat * depth:.0f} kT less "
            "likely than plain ones. Check that paths can get there in time, and stay out of any "
            "avoid. If the target is small, give a guide: a point inside it."
        )
    quick = max(found, key=lambda values: values.sweep.has_enough_hits)
    depth += tuning.DEPTH + tuning.DEPTH_MARGIN - quick.spare_depth
    fine = swept(lag, depth, quick.sweep.heat)
    has_hits = fine.sweep.has_enough_hits or not quick.sweep.has_enough_hits
    return fine if has_hits and fine.spare_depth > tuning.LEAST_DEPTH else quick


def _shaped(arrivals: Values, curriculum: HorizonCurriculum, heat: float) -> Values:
    """A needlessly harsh cost for a miss would make the force shun the paths that only just hit."""
    for factor in tuning.MAPPED_STRENGTHS:
        curriculum.aim(arrivals.log_total, factor, heat)
        values = arrivals.sweep.valued(lambda ends: curriculum.end_reward(ends, heat))
        hit_share = math.exp(min(0.0, arrivals.log_total - values.log_total))
        if arrivals.sweep.has_enough_hits and hit_share > tuning.NEAR_SHARE:
            break
    return values


def _lag(states: Array, periods: Array, longest: int) -> tuple[int, Array]:
    """The steps in a slice, and how far plain paths (steps, state, paths) go in them.

    A steady force is a poor way up a slope once a move is much longer than it takes to fall back.
    """

    def squares(lag: int) -> Array:
        stride = lag * (1 + len(states) // lag // tuning.PILOT_BLOCKS)
        firsts = np.arange(0, len(states) - lag, stride)
        changes = (states[firsts + lag] - states[firsts]).swapaxes(1, 2)
        return np.asarray(np.square(shortest(changes, periods)).mean((0, 1)))

    lag, shortest_lag = (math.ceil((len(states) - 1) / count) for count in tuning.SLICES)
    lag = min(lag, max(shortest_lag, longest))
    while lag > shortest_lag and (tuning.RELAXATIONS * squares(lag) < lag * squares(1)).any():
        lag = max(shortest_lag, lag // 2)
    return lag, np.sqrt(squares(lag))


def _guide(coordinates: Coordinates, known: Array, sweep: Sweep, cold: Array) -> Guide | None:
    hits = spread_over(sweep.hits, min(sweep.hits.shape[1], tuning.GUIDE_POINTS // 2))
    points = np.concatenate([known, coordinates(hits.T)])
    visited = spread_over(np.hstack([each.states for each in sweep.slices]), tuning.KEPT_STATES)
    return Guide.scaled(coordinates, points, cold, visited.T) if len(points) else None


def _cells(
    values: Values, curriculum: HorizonCurriculum, heat: float
) -> tuple[Array, Array, Array, Array]:
    """Their clocks, states, values and log shares."""
    slices, shares = values.sweep.slices, np.concatenate(values.log_shares)
    clocks = np.concatenate([np.full(len(each.log_weights), each.clock) for each in slices])
    centred = [
        own - curriculum.value_offset(each.clock * curriculum.task.dt) / heat
        for each, own in zip(slices, values.by_slice, strict=True)
    ]
    # Cells that no path would visit still show the slope of the value.
    states, kept = np.hstack([each.states for each in slices]), shares > -3 * tuning.DEPTH
    return clocks[kept], states[:, kept], np.concatenate(centred)[kept], shares[kept]
