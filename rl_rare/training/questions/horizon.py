"""A probability or a CGF under a horizon, from one force with a map, or from a few heated ones."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

import numpy as np

from rl_rare.agents.approximators.grid import Grid
from rl_rare.envs.arrays import Array
from rl_rare.envs.numerics.noise import noise_key
from rl_rare.estimates.diagnostics import cgf_warnings, disagreement_warnings, weight_warnings
from rl_rare.estimates.mixture import Mixture
from rl_rare.estimates.paths import Paths, padded
from rl_rare.estimates.tally import Tally
from rl_rare.estimates.weights import Weights
from rl_rare.result import Result
from rl_rare.settings import Stage
from rl_rare.training import grids, tuning
from rl_rare.training.budget import Budget
from rl_rare.training.curricula.curriculum import Update
from rl_rare.training.curricula.guide import Coordinates, Guide
from rl_rare.training.curricula.horizon import HorizonCurriculum
from rl_rare.training.curricula.stages import Stages
from rl_rare.training.effort import is_swept
from rl_rare.training.exploring.heating import heat_until_common
from rl_rare.training.exploring.horizon import explore_horizon
from rl_rare.training.pilot import Pilot
from rl_rare.training.questions import review
from rl_rare.training.questions.final_tally import final_tally
from rl_rare.training.questions.question import Question
from rl_rare.training.setup import CHECK, INITIAL_WEIGHTS, SAMPLE, Setup
from rl_rare.training.trainers.first_force import fit_value, follow_value
from rl_rare.training.trainers.gradient import GradientTrainer, inherit_half


class HorizonQuestion(Question):
    trainers: list[GradientTrainer]
    stages: Stages

    def __init__(self, setup: Setup, budget: Budget) -> None:
        super().__init__(setup, budget)
        self.length, self.forces = self.task.steps or 0, self.settings.training.forces or 1
        self.paths = budget.batch_paths(self.length)
        setup.require_memory(self.paths, self.length, min(self.forces, setup.workers.threads))
        steps_per_update = self.forces * self.paths * self.length
        self.round_length = budget.round_length(steps_per_update)
        self.stages = Stages.plan(self.task, self.settings, int(self.max_steps // steps_per_update))
        self.guide: Guide | None = None
        self._bound: float | None = None  # at the last review
        self._spare_depth: float | None = None  # of exploring with cells
        self._checked: tuple[int, Tally] | None = None

    def prepare(self, pilot: Pilot) -> None:
        if is_swept(self.settings, self.task):
            self.trainers = [self._swept_trainer(pilot, index) for index in range(self.forces)]
            return
        cold, hot, self.guide = heat_until_common(pilot)
        box = grids.extent(self.task.see(np.concatenate([cold.states, hot.states])))
        heats = self.first_heats(hot.heat)
        self.trainers = [self._trainer(i, heat, box, hot.visited) for i, heat in enumerate(heats)]

    def _swept_trainer(self, pilot: Pilot, index: int) -> GradientTrainer:
        """Each force has a map of its own, so that several check each other."""
        curriculum = HorizonCurriculum(self.setup, self.stages, self.paths, self.guide, 1.0)
        routes = explore_horizon(pilot, curriculum)
        self.guide, curriculum.starts = curriculum.guide, routes.starts(pilot.next_key())
        curriculum.stretch_steps = min(self.length, tuning.STRETCH_SLICES * routes.lag)
        self._spare_depth = max(self._spare_depth or 0.0, routes.spare_depth)
        box = grids.useful_extent(self.task, routes.visited[None])
        box = grids.with_margin(box, tuning.BOX_MARGIN)
        trainer = GradientTrainer(self.setup, curriculum, box, routes.visited.T, index, routes.heat)
        assert isinstance(grid := trainer.approximator, Grid)
        fit_value(grid, routes.states, routes.values, routes.clocks * self.task.dt)
        key = noise_key(self.settings.seed, INITIAL_WEIGHTS, index)
        self.steps += follow_value(grid, self.setup.rollout, curriculum.starts, key, routes.heat)
        return trainer

    def inherit(self, state: dict[str, Any]) -> None:
        """A map of its own is a better start than another's force, if there is any training."""
        if self._spare_depth is None or self.settings.updates == 0:
            inherit_half(self.trainers, state["trainers"])

    def _trainer(
        self, index: int, heat: float, box: Array, visited: Array | None = None
    ) -> GradientTrainer:
        curriculum = HorizonCurriculum(self.setup, self.stages, self.paths, self.guide, heat)
        return GradientTrainer(self.setup, curriculum, box, visited, index, heat)

    @property
    def mixture(self) -> Mixture:
        forces = [trainer.approximator for trainer in self.trainers]
        return Mixture(self.setup.rollout, forces, self.setup.workers)

    def _check(self, updates: int) -> Tally:
        """Fresh paths. They are kept, since the estimate is planned from the last review's."""
        if self._checked is None or self._checked[0] != updates:
            key = noise_key(self.settings.seed, CHECK, updates)
            paths = self.budget.check_paths(self.length, self.stages.overrun(updates))
            self._checked = updates, Tally(self.mixture, key, paths)
        return self._checked[1]

    def review(self, updates: int, may_mend: bool) -> str | None:
        if self.settings.preset != "default":
            return None
        tally, before = self._check(updates), self._bound
        self.steps, self._bound = self.steps + tally.steps, tally.bound
        done = review.is_done(tally, before, self.budget.prefers_sampling(tally, self.trained))
        key = noise_key(self.settings.seed, CHECK, updates, 1)
        if not done and (
            trial := review.branching_check(self.setup, self.mixture, tally, before, key)
        ):
            self.steps += trial.steps
            done = review.branches_well(trial)
        if may_mend and not done:
            review.mend(self.trainers, tally, before)
            self._checked = None
        return None if done else review.complaint(tally)

    def estimate(self, updates: int) -> Result:
        check = self._check(updates)
        tally = final_tally(self.setup, self.budget, self.mixture, check, (updates,))
        result = tally.result(check if tally.population > 1 else None)
        result.warnings = weight_warnings(tally) + disagreement_warnings(tally)
        result.warnings += cgf_warnings(result)
        if self._spare_depth is not None and tally.weights.nonzero:
            result.notes.append(
                f"Exploring went about {self._spare_depth:.0f} kT beyond the paths that matter, in "
                "search of other routes."
            )
        return result

    def sample(self, paths: int, seed: int, updates: int) -> Paths:
        task, problem = self.task, self.task.problem
        self.setup.require_memory(paths * self.setup.workers.ranks, self.length)
        chunks = list(self.mixture.draw(noise_key(seed, SAMPLE), paths, keep=True))
        # Shuffled, so that the first few paths are a fair sample too.
        order = np.random.default_rng(seed).permutation(paths)
        whole = [path[problem.lead :] for chunk in chunks for path in chunk.paths]
        x, lengths = padded([whole[index] for index in order])
        walkers = chunks[0].walkers.joined([chunk.walkers for chunk in chunks])[order]
        return Paths(
            t=np.arange(x.shape[1], dtype=np.float64) * task.dt,
            x=x,
            log_weight=walkers.log_weights,
            observable=walkers.observables,
            hit=walkers.hit if task.has_target else None,
            length=lengths if problem.stops_early else None,
        )

    def field(self, states: Array, t: float) -> tuple[Array, Array]:
        t += self.task.problem.lead * self.task.dt
        (force, value), curriculum = super().field(states, t), self.trainers[0].curriculum
        assert isinstance(curriculum, HorizonCurriculum)
        return force, value + curriculum.value_offset(t)

    def running_estimate(self, rounds: list[list[Update]]) -> dict[str, float]:
        terms, weights = [update.terms for own in rounds for update in own], Weights()
        if None in terms:
            return {}
        weights.add(np.concatenate([each[0] for each in terms if each]))
        tag = "estimate/log_prob" if self.task.has_target else "estimate/cgf"
        return {tag: weights.log_mean, "estimate/ess": weights.ess} if weights.nonzero else {}

    def chosen(self) -> dict[str, Any]:
        return super().chosen() | {"training.forces": len(self.trainers)}

    def state_dict(self) -> dict[str, Any]:
        guide = self.guide
        return {
            "steps": self.steps,
            "paths": self.paths,
            "bound": self._bound,
            "spare_depth": self._spare_depth,
            "stages": [asdict(stage) for stage in self.stages.stages],
            "guide": guide and {"points": guide.points.tolist(), "scales": guide.scales.tolist()},
            "trainers": [trainer.state_dict() for trainer in self.trainers],
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.steps, self.paths, self._bound = state["steps"], state["paths"], state["bound"]
        self._checked, self._spare_depth = None, state.get("spare_depth")
        self.stages = Stages(self.task, self.settings, [Stage(**each) for each in state["stages"]])
        if guide := state["guide"]:
            arrays = np.array(guide["points"]), np.array(guide["scales"])
            self.guide = Guide(Coordinates(self.task), *arrays)
        self.trainers = []
        for index, saved in enumerate(state["trainers"]):
            self.trainers.append(self._trainer(index, saved["heat"], np.array(saved["box"])))
            self.trainers[-1].load_state_dict(saved)
