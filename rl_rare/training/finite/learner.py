"""Finite-time learning: a few forces from different starts, until their weights are healthy."""

from __future__ import annotations

import copy
import math
from dataclasses import asdict
from typing import Any

import numpy as np

from rl_rare.agents.approximators.grid import Grid
from rl_rare.envs.arrays import Array
from rl_rare.envs.errors import InputError
from rl_rare.envs.numerics.noise import noise_key
from rl_rare.estimates.diagnostics import cgf_warnings, disagreement_warnings, weight_warnings
from rl_rare.estimates.finite import Tally, tilted
from rl_rare.estimates.mixture import Mixture
from rl_rare.estimates.stability import time_step_warnings
from rl_rare.estimates.weights import Weights
from rl_rare.result import Result
from rl_rare.settings import Stage
from rl_rare.training import grids
from rl_rare.training.finite import review
from rl_rare.training.finite.budget import Budget
from rl_rare.training.finite.candidate import AGENTS, Candidate, Outcome, make_approximator
from rl_rare.training.finite.curriculum import Curriculum
from rl_rare.training.finite.guide import Coordinates, Guide
from rl_rare.training.finite.pilot import run_pilot
from rl_rare.training.learner import Paths
from rl_rare.training.parts import CHECK, ESTIMATE, SAMPLE, Parts

# Each force's starting heat, as a power of the pilot's. The cycle repeats for more forces.
_HEAT_POWERS = (1.0, 0.6, 1.15, 0.85)


class FiniteLearner:
    def __init__(self, parts: Parts) -> None:
        self.parts, self.task, self.settings = parts, parts.task, parts.settings
        if self.settings.agent not in AGENTS:
            raise InputError(
                f"agent={self.settings.agent} is for systems with no horizon. Use agent=ac."
            )
        if self.settings.approximator != "mlp":
            grids.check_basis(self.task, self.settings)
        # Training keeps the budget that it began with, but `estimate.*` may change on resuming.
        self.budget = self._estimate_budget = Budget.choose(parts)
        self.curriculum = Curriculum.plan(self.task, self.settings, self.budget.max_updates)
        self.updates = self.env_steps = 0
        asked = self.settings.updates
        self.planned_updates = self.curriculum.ends[-1] if asked is None else asked
        self.guide: Guide | None = None
        self.candidates: list[Candidate] = []
        self._capped = False
        self._bound: float | None = None  # at the last review
        self._next_review = self.curriculum.ends[-1]

    def prepare(self) -> None:
        anywhere = np.tile([0.0, 1.0], (self.task.state_size, 1))
        pilot = run_pilot(self.parts, make_approximator(self.parts, anywhere))
        self.guide, self.env_steps = pilot.guide, pilot.steps
        for index in range(self.budget.forces):
            heat = pilot.heat ** _HEAT_POWERS[index % len(_HEAT_POWERS)]
            box = grids.union(pilot.cold_box, pilot.hot_box)
            self.candidates.append(Candidate(self.parts, index, heat, box, pilot.visited))

    def chosen(self) -> dict[str, Any]:
        first = self.candidates[0]
        chosen: dict[str, Any] = {"approximator": self.settings.approximator}
        if isinstance(first.approximator, Grid):
            basis = first.approximator.basis
            chosen["basis.box"] = [[axis.low, axis.high] for axis in basis.axes]
            chosen["basis.knots"] = list(basis.shape[1:])
            chosen["basis.time_knots"] = basis.shape[0]
        chosen |= {
            "training.paths": self.budget.paths,
            "training.forces": self.budget.forces,
            "training.heat": first.heat,
            "training.max_steps": self.budget.max_steps,
            "training.stages": [
                {name: value for name, value in asdict(stage).items() if value is not None}
                for stage in self.curriculum.stages
            ],
        }
        if self.guide:
            chosen["training.strength"] = self.settings.training.strength or first.shaping.strength
        return chosen

    @property
    def stage(self) -> str:
        lesson = self.curriculum.at(max(0, self.updates - 1))
        if self.task.has_target or len(self.curriculum.stages) == 1:
            return lesson.stage.reward
        return "cooling" if lesson.index == 0 else "exact"

    @property
    def finished(self) -> bool:
        return self.updates >= self.planned_updates

    def advance(self) -> dict[str, float]:
        length = self.budget.round_length
        stop = min((self.updates // length + 1) * length, self.planned_updates)
        lessons = {number: self.curriculum.at(number) for number in range(self.updates, stop)}

        def train(candidate: Candidate) -> list[Outcome]:
            return [
                candidate.update(number, self.budget.paths, lesson, self.guide)
                for number, lesson in lessons.items()
            ]

        outcomes = self.parts.workers.map_collective(train, self.candidates)
        self.env_steps += len(lessons) * self.budget.steps_per_update
        self.updates = stop
        if self.updates >= self._next_review or self.finished:
            self._review()
        return self._scalars([outcome for own in outcomes for outcome in own])

    def estimate(self) -> Result:
        paths = self.settings.estimate.paths
        if paths is None:
            # The number comes from other paths: stopping on the estimate's own would bias it.
            paths = self._estimate_budget.estimate_paths(self._check().weights.ess)
        tally = Tally(self._mixture, noise_key(self.settings.seed, ESTIMATE, self.updates), paths)
        result = tally.result()
        result.warnings = weight_warnings(tally)
        if result.warnings and self._capped:
            result.warnings.append(
                f"Training stopped at its cap of {self.budget.max_steps:.2g} steps before the "
                "weights were healthy. Raise training.max_steps, or give updates."
            )
        states, times = np.concatenate(tally.states, axis=2), tally.steps * self.task.dt
        result.warnings += disagreement_warnings(tally) + cgf_warnings(result)
        result.warnings += time_step_warnings(self.task.system, states, times)
        return result

    def sample(self, paths: int, seed: int) -> Paths:
        steps = self.task.steps or 0
        self.parts.require_memory(paths * self.parts.workers.ranks, steps)
        chunks = list(self._mixture.draw(noise_key(seed, SAMPLE), paths, slice(None)))
        # Shuffled, so that the first few paths are a fair sample too.
        order = np.random.default_rng(seed).permutation(paths)
        observables = np.concatenate([chunk.observables for chunk in chunks])[order]
        return Paths(
            t=np.arange(steps + 1, dtype=np.float64) * self.task.dt,
            x=np.concatenate([chunk.states.transpose(2, 0, 1) for chunk in chunks])[order],
            log_weight=np.concatenate([chunk.log_weights for chunk in chunks])[order],
            observable=observables,
            hit=observables > 0 if self.task.has_target else None,
        )

    def field(self, states: Array, t: float) -> tuple[Array, Array]:
        approximator, layout = self.candidates[0].approximator, (states.T[None], np.array([t]))
        return approximator.forces(*layout)[0].T, approximator.values(*layout)[0]

    def state_dict(self) -> dict[str, Any]:
        guide = self.guide
        return {
            "updates": self.updates,
            "env_steps": self.env_steps,
            "planned_updates": self.planned_updates,
            "capped": self._capped,
            "bound": self._bound,
            "next_review": self._next_review,
            "budget": asdict(self.budget),
            "stages": [asdict(stage) for stage in self.curriculum.stages],
            "guide": guide and {"points": guide.points.tolist(), "scales": guide.scales.tolist()},
            "candidates": [candidate.state_dict() for candidate in self.candidates],
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.updates, self.env_steps = state["updates"], state["env_steps"]
        self.budget, self._bound = Budget(**state["budget"]), state["bound"]
        self._next_review = state["next_review"]
        if self.settings.updates is None:
            self.planned_updates, self._capped = state["planned_updates"], state["capped"]
        stages = [Stage(**stage) for stage in state["stages"]]
        self.curriculum = Curriculum(self.task, self.settings, stages)
        if guide := state["guide"]:
            arrays = np.array(guide["points"]), np.array(guide["scales"])
            self.guide = Guide(Coordinates(self.task), *arrays)
        self.candidates = [
            Candidate.from_state(self.parts, index, saved)
            for index, saved in enumerate(state["candidates"])
        ]

    @property
    def _mixture(self) -> Mixture:
        forces = [candidate.approximator for candidate in self.candidates]
        return Mixture(self.parts.rollout, forces, self.parts.workers)

    def _check(self) -> Tally:
        key = noise_key(self.settings.seed, CHECK, self.updates)
        return Tally(self._mixture, key, self.budget.check_paths)

    def _review(self) -> None:
        """Check fresh paths; then stop, or mend what can be mended and train half as long again."""
        open_ended = self.settings.updates is None
        if self.settings.preset != "default" or (self.finished and not open_ended):
            return
        tally = self._check()
        self.env_steps += tally.weights.paths * (self.task.steps or 0)
        done, coarse = review.is_done(tally, self._bound), review.is_too_coarse(tally, self._bound)
        replacements = review.replacements(tally, self._bound)
        self._bound, self._next_review = tally.bound, math.ceil(1.5 * self.updates)
        if open_ended and not done:
            self.planned_updates = min(self._next_review, self.budget.max_updates)
            self._capped = self.finished
        if self.finished:
            return
        for index, model in replacements.items():
            state = copy.deepcopy(self.candidates[model].state_dict())
            self.candidates[index] = Candidate.from_state(self.parts, index, state)
        # Without a critic, the gap comes from the gradient's noise, which more knots would add to.
        if self.settings.agent == "ac" and coarse:
            for candidate in self.candidates:
                candidate.refine()

    def _scalars(self, outcomes: list[Outcome]) -> dict[str, float]:
        """Means over the round's updates and forces. A heated path's weight is for its own kT."""
        log_weights = np.concatenate([outcome.log_weights for outcome in outcomes])
        observables = np.concatenate([outcome.observables for outcome in outcomes])
        kl, observable = -float(log_weights.mean()), float(observables.mean())
        # A target with no s has only the stage's own reward until the estimate chooses one.
        shaped = float(np.mean([outcome.mean_return for outcome in outcomes]))
        mean_return = shaped if self.task.s is None else -self.task.s * observable - kl
        scalars = {"paths/return": mean_return, "paths/kl": kl}
        scalars["paths/hit_fraction" if self.task.has_target else "paths/observable"] = observable
        for name in outcomes[0].scalars:
            scalars[f"learning/{name}"] = float(np.mean([o.scalars[name] for o in outcomes]))
        weights = Weights()
        weights.add(tilted(self.task, log_weights, observables))
        if weights.nonzero and scalars["learning/heat"] == 1:
            scalars["estimate/log_prob" if self.task.has_target else "estimate/cgf"] = (
                weights.log_mean
            )
            scalars["estimate/ess"] = weights.ess
        return scalars
