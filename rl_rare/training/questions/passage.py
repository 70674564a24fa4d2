"""A rate, or the probability of one set before another, from the legs between wells."""

from __future__ import annotations

import math
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import torch

from rl_rare.agents.approximators.grid import Grid
from rl_rare.agents.walkers import Walkers
from rl_rare.envs.arrays import Array
from rl_rare.envs.numerics.noise import noise_key
from rl_rare.envs.problems.legs import Region
from rl_rare.envs.regions.probes import around_start
from rl_rare.envs.storage import packed, unpacked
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
from rl_rare.training.exploring.landscape import Landscape, Leg
from rl_rare.training.exploring.mapping import Mapping
from rl_rare.training.exploring.routes import Routes
from rl_rare.training.pilot import Pilot
from rl_rare.training.questions import review, transitions
from rl_rare.training.questions.escape import EscapeEstimate
from rl_rare.training.questions.partial_features import learnt_forces
from rl_rare.training.questions.passage_estimate import PassageEstimate
from rl_rare.training.questions.question import Question
from rl_rare.training.questions.well_chain import WellChain
from rl_rare.training.setup import CHECK, INITIAL_WEIGHTS, Setup
from rl_rare.training.trainers.first_force import fit_value, follow_value
from rl_rare.training.trainers.gradient import GradientTrainer, inherit_half


class PassageQuestion(Question):
    trainers: list[GradientTrainer]
    wells: WellChain
    stages: Stages

    def __init__(self, setup: Setup, budget: Budget) -> None:
        super().__init__(setup, budget)
        assert setup.task.system is not None
        self.system = setup.task.system
        setup.require_memory(budget.batch_paths(1), self.settings.training.steps or 1)
        steps_per_update = int(self.forces * budget.batch_steps)
        self.round_length = budget.round_length(steps_per_update)
        self.stages = Stages.plan(self.task, self.settings, int(self.max_steps // steps_per_update))
        self._bounds: dict[str, float | None] = {}  # of each leg, at the last review
        self._checked: dict[Leg, tuple[int, Tally]] = {}  # after so many updates
        self._finished: dict[int, int] = {}  # the goals whose forces will do, since these updates

    def prepare(self, pilot: Pilot) -> None:
        starts = self.system.start_states
        if self.system.equilibrate:
            starts = pilot.first_states(tuning.OCCUPATION_PATHS[1]).T
        mapping = Mapping(pilot, starts, self.budget)
        wells = self.wells = WellChain(self.system, mapping.landscape, starts, {})
        marks, self.trainers = list(map(wells.mark_chance, range(len(wells.landscape.wells)))), []
        routes = {
            goal: Routes.of(mapping, goal, wells.origins(goal), marks) for goal in wells.goals
        }
        for goal, own in routes.items():
            self._add_trainers(goal, np.vstack([own.states, *self._origin_states(goal)]), own)
        jobs = [(trainer, routes[goal]) for goal in routes for trainer in wells.trainers[goal]]
        self.steps += sum(self.setup.workers.map(lambda job: self._first_force(*job), jobs))

    def _origin_states(self, goal: int) -> list[Array]:
        return [self.wells.origin_states(origin) for origin in self.wells.origins(goal)]

    def _add_trainers(self, goal: int, visited: Array, routes: Routes | None = None) -> None:
        wells, heat = self.wells, self.settings.training.heat
        setup = replace(self.setup, rollout=self.setup.rollout.asking(wells.problem(goal)))
        box = grids.with_margin(grids.extent(self.task.see(visited.T[None])), tuning.BOX_MARGIN)
        if routes and self.settings.approximator == "mlp":  # which has no first force
            heat = heat or max(1.0, -routes.log_chances.min() / tuning.HOT_RARITY)
        for own in self.first_heats(heat or 1.0):
            curriculum = PassageCurriculum(
                setup, self.budget, self.stages, self._origin_states(goal)
            )
            if routes:
                curriculum.begin(routes.states, routes.log_chances, routes.duration)
            index = len(self.trainers)
            self.trainers.append(GradientTrainer(setup, curriculum, box, visited, index, own))
        wells.trainers[goal] = self.trainers[-self.forces :]

    def _first_force(self, trainer: GradientTrainer, routes: Routes) -> int:
        """Returns the steps that it took."""
        if not isinstance(trainer.approximator, Grid):
            return 0
        inside = (trainer.box[:, :1] < routes.inputs) & (routes.inputs < trainer.box[:, 1:])
        cells = int(inside.all(0).sum())
        while trainer.approximator.value.coefficients.numel() < cells and trainer.refine():
            pass
        key = noise_key(self.settings.seed, INITIAL_WEIGHTS, trainer.index)
        fit_value(trainer.approximator, routes.inputs, routes.values / trainer.heat)
        grid, rollout = trainer.approximator, trainer.setup.rollout
        steps = follow_value(grid, rollout, [Walkers.at(routes.states.T.copy())], key, trainer.heat)
        if self.task.hides_variables and trainer.heat == 1:
            trainer.cautious = grid.weakened(tuning.CAUTIOUS_SHARE)
        return steps

    def inherit(self, state: dict[str, Any]) -> None:
        """Wells come and go, and are found in any order, so each is known by its place."""
        if self.settings.approximator != "mlp":
            return  # a grid's own map is a better start than another system's force
        landscape = self._landscape_of(state)
        old = WellChain(self.system, landscape, state["starts"].numpy(), {})
        for index, goal in enumerate(old.goals):
            heirs = [goal] if goal < 0 else self._wells_holding(landscape.wells[goal].states)
            saved = state["trainers"][index * self.forces :]
            for heir in heirs:
                inherit_half(self.wells.trainers.get(heir, ()), saved)

    def _wells_holding(self, states: Array) -> list[int]:
        wells = enumerate(self.wells.landscape.wells)
        return [index for index, well in wells if well.core(states).mean() > 0.5]

    @property
    def _learning_goals(self) -> list[int]:
        return [goal for goal in self.wells.trainers if goal not in self._finished]

    @property
    def learning(self) -> list[GradientTrainer]:
        return [trainer for goal in self._learning_goals for trainer in self.wells.trainers[goal]]

    def _check(self, updates: int) -> dict[Leg, Tally]:
        """Fresh paths along every leg."""
        return {leg: self._leg_check(leg, updates) for leg in self.wells.legs}

    def _leg_check(self, leg: Leg, updates: int) -> Tally:
        """It is kept while the force stays the same, since sampling needs the chain too."""
        wells, last = self.wells, self._finished.get(leg[1], updates)
        if leg not in self._checked or self._checked[leg][0] != last:
            mixture, overrun = wells.mixture(leg), self.stages.overrun(last)
            paths = self.budget.leg_check_paths(mixture.length * len(wells.legs) ** 0.5, overrun)
            if self.setup.is_probe:
                paths = self.budget.probe_paths(paths, wells.landscape.slopes.get(str(leg), 1.0))
                if forces := learnt_forces(self.setup, wells, leg, updates):
                    # Plain paths would take long, for little.
                    mixture = replace(mixture, forces=forces, population=paths // 2)
            key = noise_key(self.settings.seed, CHECK, last, wells.legs.index(leg))
            self._checked[leg] = last, Tally(mixture, key, paths)
        return self._checked[leg][1]

    def _chain(self, updates: int) -> Chain:
        return self.wells.measured_chain(self._check(updates))

    def review(self, updates: int, may_mend: bool) -> str | None:
        tallies, before = self._check(updates), self._bounds
        self.steps += sum(t.steps for leg, t in tallies.items() if leg[1] not in self._finished)
        self._bounds = {str(leg): tally.bound for leg, tally in tallies.items()}
        slopes = np.abs(self._chain(updates).sensitivities(self.wells.answer))
        if self.task.hides_variables and not self.wells.landscape.blurred:
            estimate = PassageEstimate(self.setup, self.budget, self.wells, updates)
            if estimate.steps_to_wait(tallies):  # so that a better force would not be used
                return None
        cheap = {leg: self.budget.prefers_sampling(t, self.trained) for leg, t in tallies.items()}
        ailing = {
            leg[1]: leg
            for leg in sorted(tallies, key=lambda leg: slopes[leg])
            if not (leg[0] and self.wells.landscape.blurred)  # where it only draws pictures
            and not self.wells.is_negligible(leg, tallies[leg], slopes[leg])
            and not review.is_done(tallies[leg], before.get(str(leg)), cheap[leg])
            and not review.is_held_back(tallies[leg], before.get(str(leg)))
        }
        # The legs between isomers share a time limit, which any training changes.
        if ailing and may_mend and self.settings.updates is None and not self.wells.has_isomers:
            sound = (goal for goal in self.wells.trainers if goal not in ailing)
            self._finished = {goal: self._finished.get(goal, updates) for goal in sound}
            resting = (str(leg) for leg in tallies if leg[1] in self._finished)
            self._bounds |= {name: before.get(name) for name in resting}
        for goal, leg in ailing.items() if may_mend else ():
            review.mend(self.wells.trainers[goal], tallies[leg], before.get(str(leg)))
            self._checked = {leg: own for leg, own in self._checked.items() if leg[1] != goal}
        worst = max(ailing.values(), key=lambda leg: slopes[leg], default=None)
        return worst and f"{self.wells.describe(worst)}, {review.complaint(tallies[worst])}"

    def estimate(self, updates: int) -> Result:
        if self.wells.landscape.blurred:
            return EscapeEstimate(self.setup, self.budget, self.wells, updates).result()
        return PassageEstimate(self.setup, self.budget, self.wells, updates).result(
            self._check(updates)
        )

    def sample(self, paths: int, seed: int, updates: int) -> Paths:
        self.setup.require_memory(paths, 4 * self.wells.mixture(self.wells.legs[0]).length)
        return transitions.whole_paths(self.wells, self._chain(updates), paths, seed)

    def specimens(self, count: int) -> Paths:
        return transitions.single_legs(self.wells, count, self.settings.seed)

    @property
    def basin(self) -> Region | None:
        return self.wells.in_basin if self.wells.is_rate else None

    def committor(self, states: Array, updates: int) -> Array:
        wells, model = self.wells, self.system.model
        committors = np.zeros(len(wells.landscape.wells))
        if len(wells.trainers) > 1:
            committors = self._chain(updates).committors(
                wells.basin_wells if wells.is_rate else None
            )

        def learnt(states: Array) -> Array:
            total = wells.arrival_chance(REACH, states)
            left = 1 - total
            for well in (well for well in np.argsort(-committors[:-2]) if well in wells.trainers):
                chance = np.minimum(left, wells.arrival_chance(well, states))
                total, left = total + chance * float(committors[well]), left - chance
            return total

        values, zero = learnt(states), wells.in_basin if wells.is_rate else None
        if zero is None:
            values[model.holds("avoid", states, 0.0)] = 0.0
        else:
            # A path can touch the basin and leave it unmarked, which a committor counts as a miss.
            edge = np.quantile(
                learnt(wells.origin_states(wells.first_well or 0)), tuning.BASIN_EDGE
            )
            values = np.where(
                zero(states), 0.0, np.clip((values - edge) / (1 - edge + 1e-300), 0, 1)
            )
        return np.where(model.holds("reach", states, 0.0), 1.0, values)

    def field(self, states: Array, t: float) -> tuple[Array, Array]:
        return super().field(states, 0.0)

    def running_estimate(self, rounds: list[list[Update]]) -> dict[str, float]:
        wells, weights = self.wells, {leg: Weights() for leg in self.wells.legs}
        weights |= {
            leg: self._leg_check(leg, self._finished[leg[1]]).weights
            for leg in weights
            if leg[1] in self._finished
        }
        for goal, own in zip(np.repeat(self._learning_goals, self.forces), rounds, strict=True):
            for update in own:
                if update.terms is None:
                    return {}
                legs = (leg for leg in weights if leg[1] == goal)
                for leg, terms in zip(legs, update.terms, strict=True):
                    weights[leg].add(terms)
        means = {leg: each.log_mean for leg, each in weights.items() if each.nonzero}
        tag = "estimate/log_rate" if wells.is_rate else "estimate/log_prob"
        complete = len(means) == len(weights)
        return {tag: wells.answer(wells.chain(means)) if complete else math.nan}

    def subdivide(self, factor: int) -> None:
        self.wells = replace(self.wells, landscape=self.wells.landscape.subdivided(factor))

    def chosen(self) -> dict[str, Any]:
        chosen, wells = super().chosen() | {"training.forces": self.forces}, self.wells
        if wells.is_rate and not self.system.model.has("basin"):
            basin = wells.landscape.wells[wells.first_well or 0].core.formula()
            chosen |= {"basin": basin} if basin else {}
        return chosen

    def state_dict(self) -> dict[str, Any]:
        return {
            "steps": self.steps,
            "bounds": self._bounds,
            "finished": self._finished,
            "stages": [asdict(stage) for stage in self.stages.stages],
            "landscape": packed(self.wells.landscape),
            "starts": torch.tensor(self.wells.starts),
            "trainers": [trainer.state_dict() for trainer in self.trainers],
        }

    def _landscape_of(self, state: dict[str, Any]) -> Landscape:
        landscape: Landscape = unpacked(state["landscape"], task=self.task, system=self.system)
        return landscape

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.steps, self._bounds, self._checked = state["steps"], state["bounds"], {}
        self._finished = state.get("finished", {}) if self.settings.updates is None else {}
        self.stages = Stages(self.task, self.settings, [Stage(**each) for each in state["stages"]])
        landscape, self.trainers = self._landscape_of(state), []
        self.wells = WellChain(self.system, landscape, state["starts"].numpy(), {})
        self.forces = len(state["trainers"]) // len(self.wells.goals)
        for goal in self.wells.goals:
            self._add_trainers(goal, around_start(self.system, 8))
        for trainer, saved in zip(self.trainers, state["trainers"], strict=True):
            trainer.load_state_dict(saved)
