"""The curriculum of a passage: walkers go on from batch to batch, and start again when they end."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from rl_rare.agents.approximators.base import Approximator
from rl_rare.agents.batch import Batch
from rl_rare.agents.walkers import Walkers
from rl_rare.envs.arrays import Array
from rl_rare.envs.numerics.noise import noise_key
from rl_rare.training import tuning
from rl_rare.training.budget import Budget
from rl_rare.training.curricula.curriculum import Conditions, Curriculum, Update
from rl_rare.training.curricula.stages import Stages
from rl_rare.training.setup import Setup


class PassageCurriculum(Curriculum):
    """For one goal. The value of a state does not depend on the origin, so all origins share it."""

    def __init__(self, setup: Setup, budget: Budget, stages: Stages, origins: list[Array]) -> None:
        self.setup, self.budget, self.stages, self.origins = setup, budget, stages, origins
        self.planned, self._is_network = stages.ends[-1], setup.settings.approximator == "mlp"
        self.living, self.sources = Walkers.at(origins[0][:0].T), np.zeros(0, np.intp)
        self.begin(origins[0][:0], np.zeros(len(origins)), 1.0)

    def begin(self, route_states: Array, log_chances: Array, duration: float) -> None:
        """Some paths start from the `route_states`, so that the force keeps to every route."""
        self.route_states = route_states
        # Running means: steps and ends in a batch, and each origin's return times the heat.
        self.steps, self.ends, self.returns = duration, 1.0, log_chances.copy()

    @property
    def duration(self) -> float:
        """Of a typical path, in steps."""
        return min(self.steps / max(self.ends, 1e-9), tuning.LONGEST_DURATION)

    @property
    def length(self) -> int:
        share = 1 / tuning.PASSAGE_BATCHES if self.setup.rule.learns_value else tuning.WHOLE_PATHS
        wanted = max(share * self.duration, tuning.NETWORK_LENGTH * self._is_network)
        usual = 16 * math.ceil(np.clip(wanted, *tuning.PASSAGE_LENGTHS) / 16)
        return self.setup.settings.training.steps or usual

    def miss_reward(self, heat: float = 1.0) -> float:
        """Below what a hit nets, so that paths try, but not far, so that the force is mild."""
        return float(self.returns.min()) / heat - tuning.MISS_WORTH

    def conditions(self, number: int) -> Conditions:
        window = min(self.duration / tuning.PASSAGE_WINDOWS, self.length)
        conditions = self.stages.conditions(number, window)
        # One-step corrections would add up the value's own errors over a long wait.
        step = replace(conditions.step, fits_value=True)
        # A hot path that diverges must cool the force instead.
        is_hot = conditions.cooling and (self._is_network or self.setup.settings.training.heat)
        conditions = replace(conditions, from_afar=len(self.route_states) > 0 and not is_hot)
        return replace(conditions, step=step, length=self.length, evens_weights=False)

    def walkers(self, number: int, approximator: Approximator, key: int) -> Walkers:
        paths, rollout = self.budget.batch_paths(self.length), self.setup.rollout
        setup, self.sources = [self.living[:paths]], self.sources[:paths]
        # The origin with the fewest walkers gets the next, so that each has an equal share.
        origins = self.origins + [self.route_states] * (len(self.route_states) > 0)
        counts = np.bincount(self.sources, minlength=len(origins))
        turns = np.argsort(counts[:, None] + np.arange(paths), axis=None, kind="stable") // paths
        added = np.bincount(turns[: paths - len(self.sources)], minlength=len(counts))
        for origin in np.flatnonzero(added):
            own, favour = (
                noise_key(key, int(origin)),
                [approximator] * int(origin < len(self.origins)),
            )
            setup.append(rollout.first_walkers(favour, own, added[origin], origins[origin]))
        self.sources = np.concatenate([self.sources, np.repeat(np.arange(len(added)), added)])
        return Walkers.joined(setup)

    def rewards(
        self, number: int, batch: Batch, walkers: Walkers, heat: float
    ) -> tuple[Array, Update]:
        # A rule with no value cannot go on from a path's middle, so a late path has missed.
        ended = ~walkers.alive | (not self.setup.rule.learns_value)
        np.minimum(batch.values[-1], 0.0, out=batch.values[-1])  # no chance exceeds 1
        misses = np.where(ended & ~walkers.hit, self.miss_reward(heat), 0.0)
        mine, price = self.setup.workers.share(len(walkers)), self._price(number)
        rewards = batch.log_weights - price * batch.observables
        rewards[batch.lived - 1, np.arange(batch.paths)] += misses[mine.start : mine.stop]
        returns = walkers.log_weights - price * walkers.observables + misses
        groups = [ended & (self.sources == origin) for origin in range(len(self.origins))]
        for origin, group in enumerate(groups):
            if group.any():
                change = heat * returns[group].mean() - self.returns[origin]
                self.returns[origin] += tuning.TRACKING * change
        lived = sum(self.setup.workers.gather(int(batch.lived.sum())))
        self.steps += tuning.TRACKING * (lived - self.steps)
        self.ends += tuning.TRACKING * (int((~walkers.alive).sum()) - self.ends)
        self.living, self.sources = walkers[~ended], self.sources[~ended]
        ended = np.any(groups, axis=0)  # only those from the origins are shown
        scalars = {
            "paths/return": returns[ended].mean() if ended.any() else math.nan,
            "paths/kl": -walkers.log_weights[ended].mean() if ended.any() else math.nan,
            "paths/hit_fraction": walkers.hit[ended].mean() if ended.any() else math.nan,
            "paths/duration": self.duration * self.setup.task.dt,
        }
        terms = [walkers.terms(1.0)[group] for group in groups]
        return rewards, Update(scalars, terms if heat == 1 else None)

    def _price(self, number: int) -> float:
        """The share of the price of waiting in a core that is charged at this update.

        A path with no force yet waits so long that its value is hugely negative. A network would
        spread that over all states, and learn to rush at the goal by the shortest route alone.
        """
        if not self._is_network or not self.stages.ends[0]:
            return 1.0
        first, share = tuning.PRICE_RAMP
        return float(first ** max(0.0, 1 - number / (share * self.stages.ends[0])))

    def stage(self, done: int) -> str:
        return self.stages.name(done)

    def chosen(self, heat: float) -> dict[str, Any]:
        return {"training.heat": heat, "training.steps": self.length, **self.stages.chosen()}

    def state_dict(self) -> dict[str, Any]:
        arrays = *vars(self.living).values(), self.sources, self.returns, self.route_states
        counts = {"steps": self.steps, "ends": self.ends}
        return {"arrays": [torch.tensor(x) for x in arrays]} | counts

    def load_state_dict(self, state: dict[str, Any]) -> None:
        arrays = (x.numpy().copy() for x in state["arrays"])
        *living, self.sources, self.returns, self.route_states = arrays
        self.living, self.steps, self.ends = Walkers(*living), state["steps"], state["ends"]
