"""A rate, or the probability of one set before another, from the legs between wells."""

from __future__ import annotations

import math
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import torch

from rl_rare.envs.arrays import Array
from rl_rare.envs.numerics.noise import noise_key
from rl_rare.envs.problems.legs import Region
from rl_rare.envs.regions.probes import around_start
from rl_rare.estimates.chain import REACH, Chain
from rl_rare.estimates.paths import Paths
from rl_rare.estimates.tally import Tally
from rl_rare.estimates.weights import Weights
from rl_rare.result import Result
from rl_rare.settings import Stage
from rl_rare.training import grids, tuning
from rl_rare.training.budget import Budget
from rl_rare.training.curricula.curriculum import Update
from rl_rare.training.curricula.passage import PassageCurriculum
from rl_rare.training.curricula.stages import Stages
from rl_rare.training.parts import CHECK, Parts
from rl_rare.training.pilot import Pilot
from rl_rare.training.questions import review, transitions
from rl_rare.training.questions.network import Network, Route
from rl_rare.training.questions.passage_estimate import PassageEstimate
from rl_rare.training.questions.question import Question
from rl_rare.training.questions.routes import hot_routes
from rl_rare.training.trainers.gradient import GradientTrainer, inherit_half
from rl_rare.training.wells import Explorer, Landscape


class PassageQuestion(Question):
    trainers: list[GradientTrainer]
    network: Network

    def __init__(self, parts: Parts, budget: Budget) -> None:
        super().__init__(parts, budget)
        assert parts.task.system is not None
        self.system, self.forces = parts.task.system, self.settings.training.forces or 1
        parts.require_memory(budget.batch_paths(1), self.settings.training.steps or 1)
        steps_per_update = int(self.forces * budget.batch_steps)
        self.round_length = budget.round_length(steps_per_update)
        self.stages = Stages.plan(self.task, self.settings, int(self.max_steps // steps_per_update))
        self._bounds: dict[str, float | None] = {}  # of each leg, at the last review
        self._checked: tuple[int, dict[Route, Tally]] | None = None

    def prepare(self, pilot: Pilot) -> None:
        explorer = Explorer(pilot)
        landscape, starts = explorer.explore(), self.system.start_states
        if self.system.equilibrate:
            starts = pilot.first_states(tuning.OCCUPATION_PATHS[1]).T
        self._begin(
            landscape, starts, np.concatenate(explorer.visited[-len(landscape.wells) - 1 :])
        )
        for goal in self.network.trainers if self.settings.approximator == "mlp" else ():
            states = hot_routes(pilot, self.network, goal)
            for curriculum in self.network.curricula(goal):
                curriculum.route_states = states

    def _begin(self, landscape: Landscape, starts: Array, visited: Array) -> None:
        network = self.network = Network(self.system, landscape, starts, {})
        box, self.trainers = grids.extent(self.task.see(visited.T[None])), []
        slowest = max((well.correlation for well in landscape.wells), default=0.0)
        duration = tuning.BURN_IN * slowest or landscape.duration
        for goal in dict.fromkeys(goal for _, goal in network.legs):
            parts = replace(self.parts, rollout=self.parts.rollout.asking(network.problem(goal)))
            origins = [network.origin_states(origin) for origin, end in network.legs if end == goal]
            for heat in self.first_heats(landscape.heat):
                curriculum = PassageCurriculum(parts, self.budget, self.stages, origins, duration)
                index = len(self.trainers)
                self.trainers.append(GradientTrainer(parts, curriculum, box, visited, index, heat))
            network.trainers[goal] = self.trainers[-self.forces :]

    def inherit(self, state: dict[str, Any]) -> None:
        """Wells come and go, and are found in any order, so each is known by its place."""
        landscape = Landscape.from_state(self.system, state["landscape"])
        old = Network(self.system, landscape, state["starts"].numpy(), {})
        for index, goal in enumerate(dict.fromkeys(goal for _, goal in old.legs)):
            heirs = [goal] if goal < 0 else self._wells_holding(landscape.wells[goal].states)
            saved = state["trainers"][index * self.forces :]
            for heir in heirs:
                inherit_half(self.network.trainers.get(heir, ()), saved)

    def _wells_holding(self, states: Array) -> list[int]:
        wells = enumerate(self.network.landscape.wells)
        return [index for index, well in wells if well.core(states).mean() > 0.5]

    def _check(self, updates: int) -> dict[Route, Tally]:
        """Fresh paths along every leg. They are kept, since sampling needs the chain too."""
        if self._checked is None or self._checked[0] != updates:
            tallies, overrun = {}, self.stages.overrun(updates)
            for number, leg in enumerate(self.network.legs):
                mixture = self.network.mixture(leg)
                key = noise_key(self.settings.seed, CHECK, updates, number)
                paths = self.budget.check_paths(4 * mixture.length, overrun, tuning.LEAST_LEG_CHECK)
                tallies[leg] = Tally(mixture, key, paths)
            self._checked = updates, tallies
        return self._checked[1]

    def _chain(self, updates: int) -> Chain:
        return self.network.chain(
            {leg: t.weights.log_mean for leg, t in self._check(updates).items()}
        )

    def review(self, updates: int, may_mend: bool) -> bool:
        tallies, before = self._check(updates), self._bounds
        self.steps += sum(tally.steps for tally in tallies.values())
        self._bounds = {str(leg): tally.bound for leg, tally in tallies.items()}
        slopes = np.abs(self._chain(updates).sensitivities(self.network.answer))
        cheap = {leg: self.budget.prefers_sampling(t, self.trained) for leg, t in tallies.items()}
        ailing = {
            leg[1]: leg
            for leg in sorted(tallies, key=lambda leg: slopes[leg])
            if not review.is_negligible(tallies[leg], slopes[leg])
            and not review.is_done(tallies[leg], before.get(str(leg)), cheap[leg])
        }
        for goal, leg in ailing.items() if may_mend else ():
            review.mend(self.network.trainers[goal], tallies[leg], before.get(str(leg)))
            self._checked = None
        return not ailing

    def estimate(self, updates: int) -> Result:
        return PassageEstimate(self.parts, self.budget, self.network, updates).result(
            self._check(updates)
        )

    def sample(self, paths: int, seed: int, updates: int) -> Paths:
        self.parts.require_memory(paths, 4 * self.network.mixture(self.network.legs[0]).length)
        return transitions.whole_paths(self.network, self._chain(updates), paths, seed)

    def specimens(self, count: int) -> Paths:
        return transitions.single_legs(self.network, count, self.settings.seed)

    @property
    def basin(self) -> Region | None:
        return self.network.in_basin if self.network.is_rate else None

    def committor(self, states: Array, updates: int) -> Array:
        network, model = self.network, self.system.model
        committors = np.zeros(len(network.landscape.wells))
        if len(network.trainers) > 1:
            committors = self._chain(updates).committors(
                network.basin_wells if network.is_rate else None
            )

        def learnt(states: Array) -> Array:
            total = network.arrival_chance(REACH, states)
            left = 1 - total
            for well in (well for well in np.argsort(-committors[:-2]) if well in network.trainers):
                chance = np.minimum(left, network.arrival_chance(well, states))
                total, left = total + chance * float(committors[well]), left - chance
            return total

        values, zero = learnt(states), network.in_basin if network.is_rate else None
        if zero is None:
            values[model.holds("avoid", states, 0.0)] = 0.0
        else:
            # A path can touch the basin and leave it unmarked, which a committor counts as a miss.
            edge = np.quantile(
                learnt(network.origin_states(network.first_well or 0)), tuning.BASIN_EDGE
            )
            values = np.where(
                zero(states), 0.0, np.clip((values - edge) / (1 - edge + 1e-300), 0, 1)
            )
        return np.where(model.holds("reach", states, 0.0), 1.0, values)

    def field(self, states: Array, t: float) -> tuple[Array, Array]:
        return super().field(states, 0.0)

    def running_estimate(self, rounds: list[list[Update]]) -> dict[str, float]:
        network, weights = self.network, {leg: Weights() for leg in self.network.legs}
        for goal, own in zip(np.repeat(list(network.trainers), self.forces), rounds, strict=True):
            for update in own:
                if update.terms is None:
                    return {}
                legs = (leg for leg in weights if leg[1] == goal)
                for leg, terms in zip(legs, update.terms, strict=True):
                    weights[leg].add(terms)
        means = {leg: each.log_mean for leg, each in weights.items() if each.nonzero}
        tag = "estimate/log_rate" if network.is_rate else "estimate/log_prob"
        complete = len(means) == len(weights)
        return {tag: network.answer(network.chain(means)) if complete else math.nan}

    def subdivide(self, factor: int) -> None:
        landscape = self.network.landscape
        landscape.wells = [replace(w, correlation=w.correlation * factor) for w in landscape.wells]
        landscape.burn_in, landscape.duration = (
            factor * landscape.burn_in,
            factor * landscape.duration,
        )

    def chosen(self) -> dict[str, Any]:
        chosen, network = super().chosen() | {"training.forces": self.forces}, self.network
        if network.is_rate and not self.system.model.has("basin"):
            chosen["basin"] = network.landscape.wells[network.first_well or 0].core.formula()
        return chosen

    def state_dict(self) -> dict[str, Any]:
        return {
            "steps": self.steps,
            "bounds": self._bounds,
            "stages": [asdict(stage) for stage in self.stages.stages],
            "landscape": self.network.landscape.state_dict(),
            "starts": torch.tensor(self.network.starts),
            "trainers": [trainer.state_dict() for trainer in self.trainers],
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.steps, self._bounds, self._checked = state["steps"], state["bounds"], None
        self.stages = Stages(self.task, self.settings, [Stage(**each) for each in state["stages"]])
        landscape = Landscape.from_state(self.system, state["landscape"])
        self._begin(landscape, state["starts"].numpy(), around_start(self.system, 8))
        for trainer, saved in zip(self.trainers, state["trainers"], strict=True):
            trainer.load_state_dict(saved)
