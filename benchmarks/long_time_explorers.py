"""Cells against heat for long times: `python -m benchmarks.long_time_explorers`.

Under a tilt, a well counts however high its barrier is. Each system has one beside the start's, and
an explorer has found it if it has a state on that well's floor.
"""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import rl_rare
from benchmarks.timing import show, use_one_core
from rl_rare.agents.workers import Workers
from rl_rare.envs.arrays import Array
from rl_rare.schema import build
from rl_rare.settings import Settings
from rl_rare.training import tuning
from rl_rare.training.curricula.ensemble import Ensemble
from rl_rare.training.exploring.coordinates import Coordinates
from rl_rare.training.exploring.engine import RolloutEngine
from rl_rare.training.exploring.explorer import Explorer
from rl_rare.training.exploring.metastable import find_wells
from rl_rare.training.pilot import Pilot
from rl_rare.training.select import make_learner

NARROW = "(x^2 + y^2)/2 - 12*exp(-((x - 4)^2 + (y - 1)^2)/0.1)"
# The potential, the start, the time step, and the floor of the other well.
SYSTEMS = {
    "a barrier of 12 kT": ("12*(x^2 - 1)^2", [1], 1e-3, [-1]),
    "a barrier of 100 kT": ("100*(x^2 - 1)^2", [1], 1e-4, [-1]),
    "40 kT, in two variables": ("40*(x^2 - 1)^2 + 5*(y - x^2)^2", [1, 1], 2e-4, [-1, 1]),
    "40 kT, in three": ("40*(x^2 - 1)^2 + 5*(y - x^2)^2 + z^2", [1, 1, 0], 2e-4, [-1, 1, 0]),
    "a narrow well, far out": (NARROW, [0, 0], 2e-3, [4, 1]),
}
FLOOR = 0.5  # its radius, in the first two variables


def heat(pilot: Pilot) -> Array:
    return Ensemble.explored(pilot, tuning.LONG_PATHS).wells


def cells(pilot: Pilot) -> Array:
    """With no reach the search has no depth to stop at, so it gets the steps of a usual rate."""
    engine = RolloutEngine(pilot, Coordinates(pilot.task, np.eye(pilot.task.state_size)))
    explorer = Explorer(engine, pilot.starts(1), pilot.next_key())
    *_, survey = explorer.surveys(0.0, tuning.LEAST_EXPLORING)
    return survey.map.points[:, find_wells(survey.map, True, pilot.longest).sets.any(0)]


def measured(explore: Callable[[Pilot], Array], name: str, seeds: int) -> list[Any]:
    potential, start, dt, floor = SYSTEMS[name]
    keys = {"variables": [*"xyz"[: len(start)]], "potential": potential, "start": start, "dt": dt}
    system, found, seconds = rl_rare.define_system(**keys, observable={"A": "x"}, s=0.3), 0, []
    for seed in range(seeds):
        learner: Any = make_learner(system, build(Settings, {"seed": seed}), Workers())
        began = time.process_time()
        states = explore(Pilot(learner.setup, learner.budget.pilot_steps))
        seconds.append(time.process_time() - began)
        found += bool((np.linalg.norm((states.T - floor)[:, :2], axis=1) < FLOOR).any())
    return [f"{found} of {seeds}", f"{np.median(seconds):.2g}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=6)
    seeds = parser.parse_args().seeds
    use_one_core()

    def rows() -> Iterator[list[Any]]:
        for name in SYSTEMS:
            yield [name, *measured(heat, name, seeds), *measured(cells, name, seeds)]

    show(["system", "found by heat", "seconds", "by cells", "seconds"], rows())


if __name__ == "__main__":
    main()
