"""Long-time learning: train one force until fresh paths find it healthy, then estimate."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from rl_rare.envs.arrays import Array
from rl_rare.envs.errors import DivergenceError
from rl_rare.envs.numerics.noise import noise_key
from rl_rare.estimates.scgf import estimate_scgf
from rl_rare.estimates.stability import time_step_warnings
from rl_rare.estimates.trace import Trace, Tracer
from rl_rare.result import Result
from rl_rare.training import grids
from rl_rare.training.finite.candidate import make_approximator
from rl_rare.training.learner import Paths
from rl_rare.training.long_time.budget import Budget
from rl_rare.training.long_time.gradient import GradientTrainer
from rl_rare.training.long_time.iteration import IterationTrainer
from rl_rare.training.long_time.online import OnlineTrainer
from rl_rare.training.long_time.pilot import Pilot, run_pilot
from rl_rare.training.long_time.trainer import Trainer, spread_over
from rl_rare.training.parts import CHECK, ESTIMATE, SAMPLE, Parts

_TRAINERS: dict[str | None, type[Trainer]] = {
    "least_squares": IterationTrainer,
    "gradient": GradientTrainer,
    "online": OnlineTrainer,
}
_BLOCKS = 1024, 8192  # in a path of an estimate, however long it is
_KEPT_NUMBERS = 2**14  # of such a path's states
_SAMPLE_LENGTH, _SAMPLE_STEPS = 10, (100, 10_000)  # correlation times, and the limits in steps
_MAYBE_INFINITE = "The SCGF may be infinite at this s: try one nearer zero."


class LongTimeLearner:
    def __init__(self, parts: Parts) -> None:
        self.parts, self.task, self.settings = parts, parts.task, parts.settings
        if self.settings.approximator != "mlp":
            grids.check_basis(self.task, self.settings)
        self._kind = _TRAINERS[self.settings.training.rule]
        self._kind.check(parts)
        self.budget = Budget.choose(parts)
        self._tracer = Tracer(parts.rollout, parts.workers, self.budget.group)
        self.updates = self._other_steps = 0
        # With no bias the best force is none.
        self._done, self._capped = not self.task.s, False
        self.trainer: Trainer

    def prepare(self) -> None:
        undriven = make_approximator(self.parts, np.tile([0.0, 1.0], (self.task.state_size, 1)))
        seed, heat = self.settings.seed, self.settings.training.heat
        pilot, wells = run_pilot(self._tracer, undriven, seed, self.budget.pilot_steps, heat)
        self._other_steps = pilot.steps
        self.trainer = self._kind(self.parts, self._tracer, pilot, wells)
        self.trainer.begin(0.0)

    def warm_start(self, state: dict[str, Any], s: float) -> None:
        """In place of `prepare`: begin from a learner of the same system at another s."""
        self.trainer = self._trainer_like(state["trainer"])
        self.trainer.load_state_dict(state["trainer"])
        self.trainer.steps = 0
        if not self.trainer.is_fair_start or (self.finished and not self.task.s):
            self.trainer, s = self._trainer_like(state["trainer"]), 0.0
        self.trainer.begin(s)

    def chosen(self) -> dict[str, Any]:
        rule, most = self.settings.training.rule, self.budget.max_steps
        return self.trainer.chosen() | {"training.rule": rule, "training.max_steps": most}

    @property
    def env_steps(self) -> int:
        return self._other_steps + self.trainer.steps

    @property
    def stage(self) -> str:
        return self.trainer.stage(self.updates)

    @property
    def planned_updates(self) -> int:
        if self.settings.updates is not None:
            return self.settings.updates
        return self.updates + (0 if self._done else self.trainer.updates_left(self.updates))

    @property
    def finished(self) -> bool:
        return (
            self._done if self.settings.updates is None else self.updates >= self.settings.updates
        )

    def advance(self) -> dict[str, float]:
        with self._explaining_divergence():
            count, scalars = self.trainer.advance(self.updates, self.planned_updates - self.updates)
            self.updates += count
            if self.settings.updates is None:
                self._decide()
        return scalars

    def estimate(self) -> Result:
        with self._explaining_divergence():
            check, trace = self._check()
            steps = self.budget.estimate_steps(check, self.task.dt)
            result, trace = self._measure(ESTIMATE, trace.states[-1], steps)
        result.details["steps"] += check.details["steps"]
        if self.task.s and self.trainer.unfinished(self.updates):
            result.warnings.append(
                "Training ended before the paths had settled, so states with a higher SCGF may "
                "have been missed. Train for longer (resume= with a larger updates=)."
            )
        if result.warnings and self._capped:
            result.warnings.append(
                f"Training stopped at its cap, after {self.updates} updates, before the force was "
                f"healthy. {_MAYBE_INFINITE} Otherwise give more updates."
            )
        states = trace.states[:: max(1, len(trace.states) // 16)]
        result.warnings += time_step_warnings(self.task.system, states, np.zeros(len(states)))
        return result

    def sample(self, paths: int, seed: int) -> Paths:
        """Stretches of a few correlation times, from where the driven paths stand."""
        steps = int(np.clip(_SAMPLE_LENGTH * self.trainer.correlation, *_SAMPLE_STEPS))
        self.parts.require_memory(paths * self.parts.workers.ranks, steps)
        start = spread_over(self.trainer.typical_states, paths)
        force, key = self.trainer.approximator, noise_key(seed, SAMPLE)
        trace = self._tracer.follow(force, key, start, steps, 1)
        return Paths(
            t=np.arange(steps + 1, dtype=np.float64) * self.task.dt,
            x=trace.states.transpose(2, 0, 1),
            log_weight=trace.log_weights.sum(0),
            observable=trace.observables.sum(0),
            hit=None,
        )

    def field(self, states: Array, t: float) -> tuple[Array, Array]:
        approximator, layout = self.trainer.approximator, (states.T[None], np.zeros(1))
        return approximator.forces(*layout)[0].T, approximator.values(*layout)[0]

    def state_dict(self) -> dict[str, Any]:
        return {
            "updates": self.updates,
            "other_steps": self._other_steps,
            "done": self._done,
            "capped": self._capped,
            "trainer": self.trainer.state_dict(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.updates, self._other_steps = state["updates"], state["other_steps"]
        if self.settings.updates is None:
            self._done, self._capped = state["done"], state["capped"]
        self.trainer = self._trainer_like(state["trainer"])
        self.trainer.load_state_dict(state["trainer"])

    def _trainer_like(self, state: dict[str, Any]) -> Trainer:
        """One with the same pilot, and no force yet."""
        pilot, wells = Pilot(**state["pilot"]), state["wells"].numpy()
        return self._kind(self.parts, self._tracer, pilot, wells)

    def _decide(self) -> None:
        """Stop once the force is healthy, or no more can be done, or at the cap."""
        trainer = self.trainer
        if not trainer.updates_left(self.updates):
            check = self._check()[0]
            self._other_steps += check.details["steps"]
            healthy = not check.warnings and (check.ess or 0.0) > 0.9
            self._done = healthy or not trainer.try_harder(self.updates)
        if not self._done:
            spent = self.updates >= trainer.most_updates or self.env_steps >= self.budget.max_steps
            self._done = self._capped = spent

    def _check(self) -> tuple[Result, Trace]:
        start = spread_over(self.trainer.typical_states, self.budget.paths)
        return self._measure(CHECK, start, self.budget.check_steps(self.trainer.correlation), 0.2)

    def _measure(
        self, use: int, start: Array, steps: float, burn_in: float = 0.0
    ) -> tuple[Result, Trace]:
        most = max(128, _KEPT_NUMBERS // self.task.state_size)
        length = math.ceil(steps / min(most, np.clip(steps / self.trainer.correlation, *_BLOCKS)))
        blocks, key = math.ceil(steps / length), noise_key(self.settings.seed, use, self.updates)
        trace = self._tracer.follow(self.trainer.approximator, key, start, blocks, length)
        result = estimate_scgf(self.task, trace.part(int(burn_in * blocks)), length)
        result.details["steps"] = blocks * length * start.shape[1]
        return result, trace

    @contextmanager
    def _explaining_divergence(self) -> Iterator[None]:
        try:
            yield
        except DivergenceError as error:
            raise DivergenceError(
                f"After {self.updates} updates at s = {self.task.s:g}: {error} {_MAYBE_INFINITE}"
            ) from None
