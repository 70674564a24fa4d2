"""The curriculum in the long-time limit: stretches of paths that go on, while s rises."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from rl_rare.agents.approximators.base import Approximator
from rl_rare.agents.batch import Batch
from rl_rare.agents.rules.policy_gradient import Step
from rl_rare.agents.walkers import Walkers
from rl_rare.envs.arrays import Array
from rl_rare.training import tuning
from rl_rare.training.curricula.curriculum import Conditions, Curriculum, Update
from rl_rare.training.curricula.ensemble import Ensemble, rates, resampled
from rl_rare.training.setup import Setup


class LongTimeCurriculum(Curriculum):
    most_updates, refinement = 16 * tuning.LONG_UPDATES, tuning.LONG_REFINEMENT
    regrid_updates = tuning.LONG_REGRID_UPDATES

    def __init__(self, setup: Setup, ensemble: Ensemble, first_s: float) -> None:
        self.setup, self.settings, self.ensemble = setup, setup.settings, ensemble
        self.s, self.first_s, self.planned = setup.task.s or 0.0, first_s, tuning.LONG_UPDATES
        gentle = abs(self.s - first_s) <= (ensemble.gentle_s or math.inf)
        updates = min(self.planned, self.settings.updates or self.planned)
        self.ramp = 0 if gentle else round(tuning.LONG_RAMP * updates)  # until s is the system's
        self.gains = np.zeros(ensemble.states.shape[1])  # each path's Σδ since the last selection

    @property
    def window(self) -> float:
        """In steps."""
        has_critic = bool(self.setup.rule.has_critic and self.setup.rule.learns_value)
        given = (self.settings.training.window or 0.0) / self.setup.task.dt
        return max(1.0, given or self.ensemble.correlation * tuning.LONG_WINDOWS[has_critic])

    @property
    def length(self) -> int:
        return self.settings.training.steps or max(32, math.ceil(3 * self.window))

    def conditions(self, number: int) -> Conditions:
        training, paper = self.settings.training, self.settings.preset == "paper"
        slowing = 1.0 if paper else 1 + 4 * max(0, number - self.ramp) / tuning.LONG_UPDATES
        share, least = tuning.LONG_PRIOR_VISITS
        step = Step(
            force_rate=(training.force_rate or 0.0) / slowing,
            value_rate=(training.value_rate or 0.0) / slowing,
            window=self.window,
            prior_visits=max(least, share * self.ensemble.correlation)
            if training.per_visit
            else None,
            error_limit=math.inf if paper else tuning.ERROR_LIMIT,
        )
        return Conditions(step, self.length)

    def walkers(self, number: int, approximator: Approximator, key: int) -> Walkers:
        return Walkers.at(self.ensemble.states)

    def rewards(
        self, number: int, batch: Batch, walkers: Walkers, heat: float
    ) -> tuple[Array, Update]:
        s = self.s + (self.s - self.first_s) * min(0.0, (number + 1) / (self.ramp + 1) - 1)
        rewards = batch.log_weights - s * batch.observables
        own = rewards.sum(0) + batch.values[-1] - batch.values[0]
        gains, self.ensemble.states = np.concatenate(self.setup.workers.gather(own)), walkers.states
        # Paths do not pass between wells by themselves, so those that gain most are copied.
        if self.ensemble.other_wells and number >= tuning.LONG_RAMP * tuning.LONG_UPDATES:
            self.gains = self.gains + gains
            if (chosen := resampled(walkers.states, self.gains)) is not None:
                self.ensemble.states, self.gains = chosen, np.zeros(len(gains))
        means = (x.mean() / self.length for x in (walkers.log_weights, walkers.observables, gains))
        return rewards, Update(rates(self.setup.task.dt, *means) | {"learning/s": s})

    def stage(self, done: int) -> str:
        return "ramping" if done < self.ramp else "learning"

    def chosen(self, heat: float) -> dict[str, Any]:
        return {"training.window": self.window * self.setup.task.dt, "training.steps": self.length}

    def state_dict(self) -> dict[str, Any]:
        return {"first_s": self.first_s, "ramp": self.ramp, "gains": self.gains.tolist()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.first_s, self.ramp, self.gains = (
            state["first_s"],
            state["ramp"],
            np.array(state["gains"]),
        )
