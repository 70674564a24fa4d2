"""Wells that a map cannot see, since paths that only pass by share their cells.

The map mixes the two kinds of path, and so takes such a well for a shallow dip. Plain paths from
the dip show whether it holds them far longer than the map says.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rl_rare.envs.arrays import Array, Mask
from rl_rare.envs.problems.legs import LegPassage
from rl_rare.training import tuning
from rl_rare.training.curricula.ensemble import spread_over
from rl_rare.training.exploring.coordinates import Coordinates
from rl_rare.training.exploring.cores import Core
from rl_rare.training.exploring.explorer import Survey
from rl_rare.training.exploring.isomers import Isomer
from rl_rare.training.exploring.landscape import Well
from rl_rare.training.exploring.metastable import Basins
from rl_rare.training.pilot import Pilot, rows_of


def hidden_wells(
    pilot: Pilot, survey: Survey, coordinates: Coordinates, sets: Mask
) -> Iterator[tuple[int, Array]]:
    """Beside the known wells' `sets`: the floor of each, and states (rows, state) held there."""
    assert (system := pilot.task.system) is not None
    found = survey.map
    dips = found.chain(order=np.argsort(-found.visits)).escape_times() * found.mean_lag
    dips *= (found.visits > tuning.LIKELY_JUMP) & ~sets.any(0)  # few passages meet the others
    for cell in np.argsort(-dips)[: tuning.MOST_DIPS]:
        if dips[cell] < tuning.LEAST_DIP:
            return
        known = Basins.of(found, sets)
        # A wait that is too long for a leg makes a well, even where the map foresees it.
        crossing = known.crossing_times[0] * found.mean_lag
        too_long = max(tuning.LONGEST_DURATION, tuning.SEPARATION * crossing)
        steps = min(tuning.LINGERING * known.times[cell] * found.mean_lag, too_long)
        floors = Core(coordinates, found.lattice, found.cells[sets.any(0)])
        problem = LegPassage(system.model, system.dt, absorbing=(floors,))
        own = np.arange(len(dips)) == cell
        first = survey.drawn(own * 1.0, tuning.WELL_PATHS, pilot.next_key())
        length = math.ceil(min(steps, pilot.longest) / tuning.PILOT_BLOCKS)
        trace = pilot.follow(first.T, length, problem=problem)
        if (held := trace.alive[-1]).mean() > tuning.HELD_SHARE:
            sets = np.vstack([sets, own])
            yield int(cell), rows_of(trace.states[1:, :, held])


class Held(NamedTuple):
    isomer: Isomer
    starts: Array  # (state, paths) inside it
    share: float  # of the well's paths that stay in it


def held_isomer(pilot: Pilot, well: Well, steps: float) -> Held | None:
    """The commonest shape in which a well holds plain paths for so many steps, if any."""
    assert (system := pilot.task.system) is not None
    starts = spread_over(well.states.T, tuning.WELL_PATHS)
    problem = LegPassage(system.model, system.dt)
    trace = pilot.follow(starts, math.ceil(steps / tuning.PILOT_BLOCKS), problem=problem)
    rows = rows_of(trace.states)
    inside = well.core(rows).reshape(trace.alive.shape) & trace.alive
    held = inside.mean(0) > tuning.CORE_SHARE / 2
    if held.mean() < tuning.HELD_SHARE:
        return None
    states, paths = rows[(inside & held).ravel()], np.nonzero(inside & held)[1]
    isomer, count = Isomer.commonest(system, states, paths)
    if count < tuning.HELD_SHARE * len(held):
        return None
    return Held(isomer, spread_over(states[isomer(states)].T, tuning.WELL_PATHS), count / len(held))
