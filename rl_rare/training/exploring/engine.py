"""A system of formulas or torch functions, as the explorer steps it."""

from __future__ import annotations

import numpy as np

from rl_rare.agents.rollouts.stepped import SteppedRollout
from rl_rare.agents.walkers import Walkers
from rl_rare.envs.arrays import Array
from rl_rare.training import tuning
from rl_rare.training.exploring.cell_map import AVOIDED, DIVERGED, REACHED
from rl_rare.training.exploring.coordinates import Coordinates
from rl_rare.training.exploring.ensemble import GOING, Moved
from rl_rare.training.exploring.pushing import Pusher
from rl_rare.training.pilot import Pilot


class RolloutEngine:
    def __init__(self, pilot: Pilot, coordinates: Coordinates) -> None:
        self.push, self.coordinates, self.periods = Pusher(pilot), coordinates, coordinates.periods
        stepped = isinstance(pilot.setup.rollout, SteppedRollout)
        self.step_cost = max(1, pilot.task.state_size / 2) * (tuning.STEPPED_COST if stepped else 1)

    def advance(self, states: Array, steps: int) -> Moved:
        later, lost = self.push(Walkers.at(states), steps)
        ends = np.where(later.alive, GOING, np.where(later.hit, REACHED, AVOIDED))
        ends[later.log_weights == -np.inf] = DIVERGED
        # Only the walkers with no push say how often the system itself diverges.
        unpushed = tuning.PUSH_COSTS.count(0) / len(tuning.PUSH_COSTS)
        return Moved(later.states, ends, np.exp(later.log_weights) + lost / unpushed)
