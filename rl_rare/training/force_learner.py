"""The learner of a force: train until fresh paths find them healthy, then estimate."""

from __future__ import annotations

import math
import time
from dataclasses import replace
from typing import Any

import numpy as np

from rl_rare.envs.arrays import Array
from rl_rare.envs.numerics.noise import noise_key
from rl_rare.envs.problems.legs import Region
from rl_rare.envs.storage import packed
from rl_rare.envs.system import System
from rl_rare.estimates.coordinates import force_directions
from rl_rare.estimates.paths import Opener, Paths
from rl_rare.estimates.validity import validity_warnings
from rl_rare.result import Result
from rl_rare.settings import Estimate
from rl_rare.training import tuning, xyz
from rl_rare.training.budget import Budget
from rl_rare.training.deadline import ESTIMATING, LEARNING
from rl_rare.training.learner import Learner, Say
from rl_rare.training.own_agent import traits
from rl_rare.training.pilot import Pilot
from rl_rare.training.questions.question import Question
from rl_rare.training.setup import FINER_STEP, Setup
from rl_rare.training.time_step import add_time_step_error


class ForceLearner(Learner):
    def __init__(self, setup: Setup, kind: type[Question]) -> None:
        super().__init__(setup.task, setup.settings, setup.partial_sums)
        self.setup, self.rule = setup, setup.rule.name
        self.method = f"agent {self.settings.agent} (rule {self.rule})"
        self.budget = Budget(setup)
        self.question = kind(setup, self.budget)
        self._done = self._capped = False
        self._speed = 0.0  # of training, in steps per second

    def prepare(self, say: Say = lambda text: None) -> None:
        pilot = Pilot(self.setup, self.budget.pilot_steps, say)
        self.question.prepare(pilot)
        self.question.steps += pilot.steps

    def warm_start(self, state: dict[str, Any], s: float | None) -> None:
        if self.task.directions or state.get("directions"):
            self.prepare()  # another system's force is a function of other directions
        elif not self.question.warm_start(state["question"], s):
            self.prepare()
            self.question.inherit(state["question"])

    def chosen(self) -> dict[str, Any]:
        chosen = {"approximator": self.settings.approximator, **self.question.chosen()}
        return chosen | {"training.max_steps": self.question.max_steps}

    @property
    def env_steps(self) -> int:
        return self.question.steps + self.question.trained

    @property
    def stage(self) -> str:
        return self.question.trainers[0].stage(self.updates)

    @property
    def updates_left(self) -> int:
        if self._done or not self.question.needs_training:
            return 0
        return self.question.trainers[0].updates_left(self.updates)

    def advance(self, say: Say = lambda text: None) -> dict[str, float]:
        question, length = self.question, self.question.round_length
        stop = min((self.updates // length + 1) * length, self.planned_updates)
        began, steps = time.monotonic(), question.trained
        with question.explaining_divergence(self.updates):
            rounds = self.setup.workers.map_collective(
                lambda trainer: trainer.advance(range(self.updates, stop)), question.learning
            )
            self._keep_time(stop, question.trained - steps, time.monotonic() - began)
            self.updates, running = stop, question.running_estimate(rounds)
            if not self._done and stop != self.settings.updates:
                self._review(say)
        updates = [update for own in rounds for update in own]
        tags = updates[0].scalars
        scalars = {
            tag: _finite_mean([each.scalars[tag] for each in updates]) for tag in tags
        } | running
        return {tag: value for tag, value in scalars.items() if math.isfinite(value)}

    def _keep_time(self, updates: int, steps: int, seconds: float) -> None:
        """Note the speed of the latest round, and shorten the plan to what the time allows."""
        deadline, is_first = self.budget.deadline, not self._speed
        self._speed = deadline.agreed(max(steps, 1) / seconds)
        rounds = deadline.left(LEARNING) * self._speed / max(steps, 1)
        if not is_first and math.isfinite(rounds):  # the first round compiles
            self.question.shorten(updates + int(max(0.0, rounds) * (updates - self.updates)))

    def _review(self, say: Say) -> None:
        """When the plan ends, check fresh paths. Stop if they are healthy, or at the cap."""
        question, updates = self.question, self.updates
        capped = self.settings.updates is None and (
            updates >= question.trainers[0].most_updates
            or question.trained * (1 + question.round_length / updates) > question.max_steps
        )
        capped |= self.settings.updates is None and self.budget.deadline.left(LEARNING) < 0
        if question.trainers[0].updates_left(updates) <= 0:
            before = question.steps
            fault = question.review(updates, may_mend=not capped)
            check = (question.steps - before) / max(1, question.trained) * updates
            extended = [trainer.extend(updates, check) for trainer in question.trainers if fault]
            self._done = not any(extended)
            if not self._done and not capped and self.settings.updates is None:
                say(f"Training goes on to update {self.planned_updates}: {fault}.")
        if capped and not self._done:
            self._done = self._capped = True

    def estimate(self) -> Result:
        question, left = self.question, self.budget.deadline.left(ESTIMATING)
        self.budget.steps_in_time = max(0.0, left) * (self._speed or self.budget.usual_speed)
        with question.explaining_divergence(self.updates):
            result = question.estimate(self.updates)
        if result.warnings and self.settings.max_seconds:
            result.warnings.append("The run was kept to max_seconds. More time may mend this.")
        elif result.warnings and self._capped:
            result.warnings.append(
                f"Training stopped at its cap of {question.max_steps:.2g} steps, or at the most "
                f"updates that its rule takes, before the weights were healthy.{question.advice} "
                "Raise training.max_steps, or give updates."
            )
        if (system := self.task.system) is not None:
            result.warnings += validity_warnings(
                system, paths := question.specimens(self._specimens)
            )
            if directions := self.force_directions(paths):
                result.details["directions"] = directions
            add_time_step_error(result, system, self.settings.estimate, self._at_finer_step)
        result.rule, result.updates, result.env_steps = self.rule, self.updates, self.env_steps
        return result

    def _at_finer_step(self, system: System, factor: int, keys: Estimate) -> Result:
        """With the same forces, since the best force hardly depends on the time step."""
        rollout = self.setup.rollout.on(system)
        rollout.task = replace(rollout.task, subdivision=factor)
        seed = noise_key(self.settings.seed, FINER_STEP, factor) // 2
        setup = replace(
            self.setup, rollout=rollout, settings=replace(self.settings, estimate=keys, seed=seed)
        )
        question = type(self.question)(setup, Budget(setup))
        question.budget.steps_in_time = self.budget.steps_in_time * tuning.PROBE_SHARE
        question.load_state_dict(self.question.state_dict())
        question.subdivide(factor)
        return question.estimate(self.updates)

    def sample(self, paths: int, seed: int) -> Paths:
        return self.question.sample(paths, seed, self.updates)

    def write_frames(self, paths: Paths, opened: Opener, water: bool) -> list[str]:
        if not (self.task.system and self.task.system.particles):
            return []
        xyz.write_xyz(opened, self.task.system, paths)
        return [xyz.NAME]

    def force_directions(self, paths: Paths | None = None) -> list[dict[str, Any]]:
        system = self.task.system
        if system is None or system.dimension <= 2 or system.feature_names or system.particles:
            return []
        paths = paths or self.question.specimens(self._specimens)
        return force_directions(system, paths, lambda states, t: self.field(states, t)[0])

    @property
    def _specimens(self) -> int:
        """How many paths the system's equations are examined on."""
        numbers = (self.task.steps or 1000) * self.task.state_size
        return int(np.clip(tuning.SPECIMEN_NUMBERS // numbers, *tuning.SPECIMENS))

    def field(self, states: Array, t: float) -> tuple[Array, Array]:
        return self.question.field(states, t)

    def specimens(self, count: int) -> Paths:
        return self.question.specimens(count)

    def committor(self, states: Array) -> Array:
        return self.question.committor(states, self.updates)

    @property
    def basin(self) -> Region | None:
        return self.question.basin

    def state_dict(self) -> dict[str, Any]:
        counts: dict[str, Any] = {
            "updates": self.updates,
            "done": self._done,
            "capped": self._capped,
        }
        if self.setup.agent:
            counts["agent"] = traits(self.setup.agent)
        directions = packed(self.task.directions)
        return counts | {"question": self.question.state_dict(), "directions": directions}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.updates, self._done = state["updates"], state["done"]
        self._capped = state["capped"] and self.settings.updates is None
        self.question.load_state_dict(state["question"])


def _finite_mean(values: list[float]) -> float:
    """An update in which no path ended has nothing to say of their ends."""
    finite = [value for value in values if math.isfinite(value)]
    return float(np.mean(finite)) if finite else math.nan
