"""Training by gradient steps, which suits any agent, any module and any env."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rl_rare.agents.approximators.base import Approximator
from rl_rare.agents.approximators.grid import Grid
from rl_rare.agents.batch import Batch
from rl_rare.agents.rules.differential_ac import (
    DifferentialActorCritic,
    DifferentialReturns,
    DifferentialValueBaseline,
)
from rl_rare.agents.rules.policy_gradient import Agent, Step
from rl_rare.envs.arrays import Array
from rl_rare.envs.errors import DivergenceError
from rl_rare.envs.numerics.noise import noise_key
from rl_rare.training import grids
from rl_rare.training.long_time.trainer import Trainer, box_around, fittest
from rl_rare.training.parts import TRAINING, Parts

_AGENTS: dict[str, type[Agent]] = {"mcr": DifferentialReturns, "mcvb": DifferentialValueBaseline}
_UPDATES = 600  # before the first check
_RAMP = 0.25  # the share of them over which s rises
_ROUND_STEPS, _LONGEST_ROUND = 2e6, 10
_REVIEW = 10  # updates between looks at the box and at the wells
_REFINEMENT = 0.5
_PRIOR_VISITS = 0.01  # in correlation times; at least 20 steps


@dataclass
class Plan:
    start_s: float
    ramp: int  # updates until s is the system's
    planned: int
    gains: list[float]  # each path's Σδ since paths were last selected
    visited: list[list[float]] = field(default_factory=list)  # the box since the last review


class GradientTrainer(Trainer):
    usual_paths, most_updates, plan_type = 128, 16 * _UPDATES, Plan
    plan: Plan

    @classmethod
    def check(cls, parts: Parts) -> None:
        training = parts.settings.training
        parts.require_memory(training.paths or cls.usual_paths, training.steps or 1)

    def adopt(self, approximator: Approximator) -> None:
        super().adopt(approximator)
        kind = _AGENTS.get(self.settings.agent, DifferentialActorCritic)
        self.agent = kind(approximator, self.parts.make_optimizer, self.parts.workers)

    def begin(self, s: float) -> None:
        ramp = _RAMP * min(_UPDATES, self.settings.updates or _UPDATES)
        gentle = abs(self.s - s) <= (self.pilot.gentle_s or math.inf)
        self.plan = Plan(s, 0 if gentle else round(ramp), _UPDATES, [0.0] * self.paths)

    def stage(self, done: int) -> str:
        return "ramping" if done < self.plan.ramp else "learning"

    def updates_left(self, done: int) -> int:
        return self.plan.planned - done

    def try_harder(self, done: int) -> bool:
        self.plan.planned = 2 * done
        return True

    def unfinished(self, done: int) -> bool:
        return self.pilot.other_wells and done < _UPDATES

    def chosen(self) -> dict[str, Any]:
        lengths = {"training.window": self._window * self.task.dt, "training.steps": self._length}
        return super().chosen() | lengths

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"optimizer": self.agent.optimizer.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self.agent.optimizer.load_state_dict(state["optimizer"])

    def advance(self, done: int, most: float) -> tuple[int, dict[str, float]]:
        length = int(np.clip(_ROUND_STEPS // (self.paths * self._length), 1, _LONGEST_ROUND))
        count = int(min(length - done % length, most))
        rows = [self._update(number) for number in range(done, done + count)]
        return count, {tag: float(np.mean([row[tag] for row in rows])) for tag in rows[0]}

    @property
    def _window(self) -> float:
        """In steps. Returns must outlast the correlations, where a value function need not."""
        if given := self.settings.training.window:
            return max(1.0, given / self.task.dt)
        return max(1.0, self.correlation * (4 if self.settings.agent in _AGENTS else 0.25))

    @property
    def _length(self) -> int:
        return self.settings.training.steps or max(32, math.ceil(3 * self._window))

    def _update(self, number: int) -> dict[str, float]:
        plan, training = self.plan, self.settings.training
        s = self.s + (self.s - plan.start_s) * min(0.0, (number + 1) / (plan.ramp + 1) - 1)
        batch = self._draw(number)
        rewards = batch.log_weights - s * batch.observables
        gains = rewards.sum(0) + batch.values[-1] - batch.values[0]
        own = np.vstack([batch.log_weights.sum(0), batch.observables.sum(0), gains])
        sums = np.concatenate(self.parts.workers.gather(own), axis=1)
        literal = self.settings.preset == "paper"
        slowing = 1.0 if literal else 1 / (1 + 4 * max(0, number - plan.ramp) / _UPDATES)
        step = Step(
            (training.force_rate or 0.0) * slowing,
            (training.value_rate or 0.0) * slowing,
            self._window,
            max(20.0, _PRIOR_VISITS * self.correlation) if training.per_visit else None,
            literal,
        )
        learning = self.agent.update(batch, rewards, step) | {"s": s}
        self._review(number, batch, sums[2])
        rates = self.rates(*(sums.mean(1) / self._length))
        return rates | {f"learning/{name}": x for name, x in learning.items()}

    def _draw(self, number: int) -> Batch:
        workers, key = self.parts.workers, noise_key(self.settings.seed, TRAINING, number)
        mine, batch = workers.share(self.paths), None
        outcome: Array | str
        try:
            start = self.states[:, mine]
            batch = self.parts.rollout(
                self.approximator, key, mine, start=start, steps=self._length
            )
            outcome = batch.states[-1]
        except DivergenceError as error:  # the other ranks must hear of it too
            outcome = str(error)
        outcomes = workers.gather(outcome)
        for each in outcomes:
            if isinstance(each, str):
                raise DivergenceError(each)
        assert batch is not None
        self.states = np.concatenate(outcomes, axis=1)
        self.steps += self.paths * self._length
        return batch

    def _review(self, number: int, batch: Batch, gains: Array) -> None:
        """Keep the box around the paths, and the paths in the well where they gain most."""
        plan, grid = self.plan, self.approximator
        if self.pilot.other_wells and number >= _RAMP * _UPDATES:
            totals = plan.gains + gains
            if (chosen := fittest(self.states, totals)) is not None:
                self.states, totals = chosen, np.zeros(self.paths)
            plan.gains = totals.tolist()
        if not isinstance(grid, Grid):
            return
        seen = self.parts.workers.gather(grids.extent(batch.states[:: max(1, self._length // 16)]))
        plan.visited = grids.union(*seen, np.array(plan.visited or seen[0])).tolist()
        if number % _REVIEW == 0:
            box, plan.visited = box_around(grid, np.array(plan.visited)[None]), []
            axes = grids.state_axes(self.task, self.settings, box, _REFINEMENT)
            if axes != grid.basis.axes:
                self.adopt(grid.refitted(axes))
