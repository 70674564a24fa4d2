"""Plain paths in a well, which show its states and how long a path remembers where it was."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from rl_rare.envs.arrays import Array, Indices, Mask
from rl_rare.envs.cells import periods_of, shortest
from rl_rare.envs.problems.legs import Region
from rl_rare.envs.regions.search import influential
from rl_rare.envs.system import System
from rl_rare.estimates.trace import CorrelationTimes
from rl_rare.training import tuning
from rl_rare.training.curricula.ensemble import spread_over
from rl_rare.training.exploring.coordinates import Coordinates
from rl_rare.training.pilot import Pilot, rows_of


@dataclass(frozen=True)
class Settled:
    states: Array  # (rows, state)
    correlation: float  # in steps
    unsettled: Mask  # the coordinates that were still spreading on the longest paths
    holds: bool = True  # whether paths settle, at least in a coordinate along which they leave
    # If most left first, `correlation` is their lifetime, and this is what shorter paths gave.
    unresolved: float | None = None
    drifting: tuple[str, ...] = ()  # variables that features hide, and that did not settle


@dataclass(frozen=True)
class _Positions:
    rows: Indices  # in the state
    periods: Array
    names: list[str]

    def __call__(self, states: Array) -> Array:
        return states[self.rows]


def settle(
    pilot: Pilot,
    coordinates: Coordinates | _Positions,
    states: Array,
    inside: Region,
    patience: float,
) -> Settled:
    """From states (state, paths) that are spread over the well about as plain paths are.

    Paths are followed until one of them covers as much of the well as all do together, or
    until the correlation time is seen to exceed the `patience`, which then stands for it.
    """
    assert (system := pilot.task.system) is not None
    count, latest = len(coordinates.periods), math.inf
    times, least = np.full(count, np.nan), max(_damping_steps(system), period_steps(system))
    quick = np.zeros(count, bool)  # in which a typical path settles, whatever a few others do
    for trace, length in pilot.lengthening(lambda: states):  # noqa: B023
        rows = rows_of(trace.states)
        there = trace.alive & inside(rows).reshape(trace.alive.shape)
        (stayed,) = np.nonzero(there[-1] & (there.mean(0) > 0.9))
        points = coordinates(rows.T).reshape(count, *there.shape).swapaxes(0, 1)
        if len(stayed) < tuning.LASTING_SHARE * there.shape[1]:  # they leave before they settle
            kept, lifetime = rows[there.ravel()], there.sum(0).mean() * length
            # A leg can wait in a brief well that leads only to the end.
            left = ~there[-1] & (trace.alive[-1] | (lifetime > tuning.LONGEST_DURATION))
            holds = (_crossed(points, there, left, coordinates.periods) & quick).any()
            return Settled(kept, lifetime, np.zeros(count, bool), bool(holds), latest)
        states = trace.states[-1][:, np.resize(stayed, there.shape[1])]
        within, between = _times(
            system, coordinates, points[..., stayed], trace.states[..., stayed]
        )
        quick |= within <= tuning.RESOLVED_BLOCKS / 2
        blocks = np.maximum(between, least / length)
        resolved = np.isnan(times) & (blocks <= tuning.RESOLVED_BLOCKS)
        times, latest = np.where(resolved, blocks * length, times), float(blocks.max() * length)
        if not np.isnan(times).any() or tuning.RESOLVED_BLOCKS * length >= patience:
            break
    if np.isnan(times).any() and patience < np.inf:
        return Settled(rows[there.ravel()], patience, np.isnan(times))
    return Settled(rows[there.ravel()], float(np.nanmax(times, initial=1.0)), np.isnan(times))


def _times(
    system: System, coordinates: Coordinates | _Positions, points: Array, states: Array
) -> Array:
    """Within wells and between them, (2, coordinates). No well holds the phase of a drive."""
    own = np.array(coordinates.names) != "t"
    times = np.repeat([[np.inf], [0.0]], len(own), axis=1)
    cells = [(0.0, period) if period else None for period in coordinates.periods[own]]
    phase = states[:, -1:] if system.phase else states[:, :0]
    all_cells = [*cells, *[system.phase] * phase.shape[1]]
    measured = CorrelationTimes.of(all_cells, np.concatenate([points[:, own], phase], axis=1))
    times[:, own] = measured.within_wells[: own.sum()], measured.between_wells[: own.sum()]
    return times


def with_slow_variables(pilot: Pilot, settled: Settled, inside: Region) -> Settled:
    """A slow variable may hardly show in the features, and yet decide the rate.

    Where most positions keep spreading, the whole system drifts or turns, which is harmless.
    """
    assert (system := pilot.task.system) is not None
    (rows,) = np.nonzero(influential(system)[: system.dimension])
    names = [system.state_names[row] for row in rows]
    positions = _Positions(rows, periods_of(system.state_cells)[rows], names)

    def after(earlier: Settled, patience: float) -> Settled:
        starts = spread_over(earlier.states.T, tuning.WELL_PATHS)
        return settle(pilot, positions, starts, inside, patience)

    later = after(settled, tuning.LEAST_LIFETIME)
    if later.unresolved or later.unsettled.mean() > 0.5:
        return settled
    later = after(later, math.inf) if later.unsettled.any() else later
    drifting = tuple(np.array(names)[later.unsettled].tolist())
    correlation = max(settled.correlation, later.correlation)
    return replace(settled, states=later.states, correlation=correlation, drifting=drifting)


def _crossed(points: Array, there: Mask, left: Mask, periods: Array) -> Mask:
    """The coordinates in which the paths that have left a well end far from its states."""
    if not (there.any() and left.any()):
        return np.zeros(len(periods), bool)
    inside = points.swapaxes(1, 2)[there]
    own, ends = (shortest(x - inside[0], periods) for x in (inside, points[-1].T[left]))
    return np.asarray(np.median(np.abs(ends - own.mean(0)), axis=0) > tuning.APART * own.std(0))


def rearranging_steps(system: System) -> float:
    """In which particles diffuse past their neighbours, though no feature may show it."""
    if (particles := system.particles) is None or particles.count < 2 or system.friction is None:
        return 0.0
    spacing = np.median(particles.nearest_neighbours(np.array(system.start))[0])
    frictions = (np.array(system.friction) / system.kT)[particles.positions]
    time = tuning.REARRANGING * spacing**2 * frictions.mean() / (2 * particles.dimensions)
    return float(time / system.dt)


def period_steps(system: System) -> float:
    """Of a drive. A rate is a mean over its phases, so no path has settled in less."""
    return (system.phase[1] - system.phase[0]) / system.dt if system.phase else 0.0


def _damping_steps(system: System) -> float:
    """With weak friction a path swings many times before it forgets its energy."""
    if system.mass is None or system.friction is None:
        return 0.0
    damped = np.array(system.friction) > 0
    return (
        float(np.max(np.array(system.mass)[damped] / np.array(system.friction)[damped])) / system.dt
    )
