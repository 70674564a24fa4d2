"""The curriculum under a horizon: whole paths, and stretches that begin along a map's routes.

A force that is trained on its own paths alone gives up any route that it drives badly at first.
With no map, paths are cooled from a heat at which the event is common.
"""

from __future__ import annotations

import math
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import torch

from rl_rare.agents.approximators.base import Approximator
from rl_rare.agents.batch import Batch
from rl_rare.agents.walkers import Walkers
from rl_rare.envs.arrays import Array, Mask
from rl_rare.envs.problems.horizon import Survival
from rl_rare.training import tuning
from rl_rare.training.curricula.curriculum import Conditions, Curriculum, Update
from rl_rare.training.curricula.guide import Guide
from rl_rare.training.curricula.shaping import Shaping
from rl_rare.training.curricula.stages import Stages
from rl_rare.training.setup import Setup


class HorizonCurriculum(Curriculum):
    def __init__(
        self, setup: Setup, stages: Stages, paths: int, guide: Guide | None, heat: float
    ) -> None:
        self.setup, self.task, self.stages = setup, setup.task, stages
        self.paths, self.guide, self.planned = paths, guide, stages.ends[-1]
        self.shaping = Shaping(strength=tuning.FIRST_STRENGTH * heat)
        self._survives = isinstance(self.task.problem, Survival)
        self.mean_observables: Array | None = None  # of each step, over recent batches
        self.starts: list[Walkers] = []  # on the routes of a map, at evenly spaced times
        self.stretch_steps = 0  # of a path from there

    def aim(self, log_prob: float, factor: float, heat: float) -> None:
        """Make a miss cost `factor` times as much as an event that is so likely at this heat."""
        paid = -min(0.0, log_prob)
        self.shaping = Shaping(min(factor, self._ample) * (2 + paid) * heat, paid=paid)

    @property
    def _ample(self) -> float:
        return tuning.SURVIVAL_STRENGTH if self._survives else tuning.AMPLE_STRENGTH

    def end_reward(self, ends: Walkers, heat: float) -> Array:
        """In the first update."""
        stage = self.stages.at(0)[0]
        if stage.reward == "exact":
            return np.where(ends.hit, -(self.task.s or 0.0) / heat, 0.0)
        return self.shaping.end_reward(self.task, stage, 0.0, heat, ends, self._distance(ends))

    def is_near(self, ends: Walkers) -> Mask:
        """As good as a hit, since a target may be too small for any walker to end in it."""
        return ends.hit | (self._distance(ends) < tuning.NEAR)

    def _stretch(self, number: int) -> Walkers | None:
        """Where the paths of this update begin, unless they are whole."""
        if not self.starts or number >= self.stages.ends[0] or number % tuning.WHOLE_EVERY == 0:
            return None
        # Stretches go back in time, as the value does, and each overlaps the one before.
        turn = number - number // tuning.WHOLE_EVERY - 1
        return self.starts[-1 - int(turn / tuning.STRETCHES % 1 * len(self.starts))]

    def conditions(self, number: int) -> Conditions:
        usual = self.stages.conditions(number, (self.task.steps or 0) / self.stages.windows)
        if self.starts:  # the box must keep the map's minor routes
            usual = replace(usual, box="stays" if number < self.stages.ends[0] else "grows")
        if self._stretch(number) is None:
            return usual
        step, factor = usual.step, tuning.STRETCH_RATES
        rates = factor * step.force_rate, min(1.0, factor * step.value_rate)
        window = max(1.0, self.stretch_steps / tuning.STRETCH_WINDOWS)
        step = replace(step, force_rate=rates[0], value_rate=rates[1], window=window)
        return replace(usual, step=step, length=self.stretch_steps, from_afar=True)

    def walkers(self, number: int, approximator: Approximator, key: int) -> Walkers:
        if (stretch := self._stretch(number)) is None:
            return self.setup.rollout.first_walkers([approximator], key, self.paths)
        count = self.paths * ((self.task.steps or 0) // self.stretch_steps)
        return stretch[np.random.default_rng(key).integers(len(stretch), size=count)]

    def rewards(
        self, number: int, batch: Batch, walkers: Walkers, heat: float
    ) -> tuple[Array, Update]:
        task, (stage, progress) = self.task, self.stages.at(number)
        is_whole = self._stretch(number) is None
        kl, observable = -walkers.log_weights.mean(), walkers.observables.mean()
        rewards, shaped = batch.log_weights, 0.0  # the batch has no further use for them
        if stage.reward == "exact":
            rewards -= (task.s or 0.0) / heat * self._centred(batch)
        else:
            distance = self._distance(walkers)
            ends = self.shaping.end_reward(task, stage, progress, heat, walkers, distance)
            ends *= ~walkers.alive
            mine = self.setup.workers.share(len(walkers))
            rewards[batch.lived - 1, np.arange(batch.paths)] += ends[mine.start : mine.stop]
            if is_whole:
                self.shaping.review(stage, heat, walkers, distance, self._ample)
            shaped = ends.mean()
        # A target with no s has only the stage's own reward until the estimate chooses one.
        mean_return = (shaped if task.s is None else -task.s * observable) - kl
        tag = "paths/hit_fraction" if task.has_target else "paths/observable"
        scalars = {"paths/return": mean_return, "paths/kl": kl, tag: observable}
        if not is_whole:  # a stretch has nothing to show
            return rewards, Update(dict.fromkeys(scalars, math.nan), [np.zeros(0)])
        terms = [walkers.terms(task.problem.bias(task.s))] if heat == 1 else None
        return rewards, Update(scalars, terms)

    def _distance(self, walkers: Walkers) -> Array:
        """From a hit. A path that had to survive also fell short by the time that was left."""
        distance = self.guide.distance(walkers.states.T) if self.guide else np.zeros(len(walkers))
        if self._survives:
            distance += 1 - walkers.clocks / (self.task.steps or 1)
        return distance

    def _centred(self, batch: Batch) -> Array:
        """The changes in O less their means, since the zero of an observable is arbitrary."""
        if self.task.has_target:
            return batch.observables
        if not self.starts:  # a map's value is for the means that plain paths gave
            sums = self.setup.workers.sum(torch.from_numpy(batch.observables.sum(1))).numpy()
            means, before = sums / self.paths, self.mean_observables
            self.mean_observables = (
                means if before is None else before + tuning.TRACKING * (means - before)
            )
        assert self.mean_observables is not None
        first = round(batch.times[0] / self.task.dt)
        return batch.observables - self.mean_observables[first:][: len(batch.observables), None]

    def value_offset(self, t: float) -> float:
        """What centring the rewards has taken off the value at this time."""
        if self.mean_observables is None:
            return 0.0
        first = max(0, round(t / self.task.dt))
        return -(self.task.s or 0.0) * float(self.mean_observables[first:].sum())

    def stage(self, done: int) -> str:
        is_first = done <= self.stages.ends[0] < self.stages.ends[-1]
        return "routes" if self.starts and is_first else self.stages.name(done)

    def chosen(self, heat: float) -> dict[str, Any]:
        explorer = {"training.explorer": "cells"} if self.starts else {"training.heat": heat}
        chosen = {"training.paths": self.paths, **explorer, **self.stages.chosen()}
        if self.task.has_target:
            given = self.setup.settings.training.strength
            chosen["training.strength"] = given or self.shaping.strength
        return chosen

    def state_dict(self) -> dict[str, Any]:
        means = None if self.mean_observables is None else torch.tensor(self.mean_observables)
        starts = [(int(each.clocks[0]), torch.tensor(each.states)) for each in self.starts]
        routes = {"starts": starts, "stretch_steps": self.stretch_steps}
        return {"shaping": asdict(self.shaping), "mean_observables": means} | routes

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.shaping, means = Shaping(**state["shaping"]), state["mean_observables"]
        self.mean_observables = None if means is None else means.numpy()
        self.starts = [Walkers.at(x.numpy(), clock=clock) for clock, x in state.get("starts", ())]
        self.stretch_steps = state.get("stretch_steps", 0)
