"""The SCGF, from one force and paths that never end."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from rl_rare.envs.arrays import Array
from rl_rare.envs.errors import DivergenceError, InputError
from rl_rare.envs.numerics.noise import noise_key
from rl_rare.envs.storage import packed, unpacked
from rl_rare.estimates.cloning import Block, clone, estimate_from_sizes
from rl_rare.estimates.partial import PartialSums
from rl_rare.estimates.paths import Paths
from rl_rare.estimates.scgf import estimate_scgf
from rl_rare.estimates.trace import Trace
from rl_rare.result import Result
from rl_rare.training import grids, tuning
from rl_rare.training.budget import Budget
from rl_rare.training.curricula.ensemble import Ensemble, spread_over
from rl_rare.training.curricula.long_time import LongTimeCurriculum
from rl_rare.training.pilot import Pilot
from rl_rare.training.questions.question import Question
from rl_rare.training.setup import BRANCHING, CHECK, ESTIMATE, SAMPLE, Setup
from rl_rare.training.trainers import least_squares, online
from rl_rare.training.trainers.gradient import GradientTrainer
from rl_rare.training.trainers.least_squares import LeastSquaresTrainer
from rl_rare.training.trainers.online import OnlineTrainer
from rl_rare.training.trainers.trainer import Trainer

_KEPT_NUMBERS = 2**14  # of the states in one path of an estimate
_LEAST_STEPS = 64  # in a path


class LongTimeQuestion(Question):
    advice = " The SCGF may be infinite at this s: try one nearer zero."
    ensemble: Ensemble

    def __init__(self, setup: Setup, budget: Budget) -> None:
        super().__init__(setup, budget)
        training, slow = self.settings.training, budget.relative_slowness
        self.needs_training = bool(self.task.s)  # with no bias the best force is none
        self.training_paths = training.paths or tuning.LONG_PATHS
        if training.rule == "least_squares":
            self.training_paths = least_squares.checked_paths(setup)
        elif training.rule == "online":
            self.training_paths = online.checked_paths(setup)
        else:
            setup.require_memory(self.training_paths, training.steps or 1)
        self.paths = self.settings.estimate.paths or tuning.LONG_PATHS
        if self.paths < 2:
            raise InputError("An error bar on the SCGF needs estimate.paths of at least 2.")
        setup.require_memory(self.paths * setup.workers.ranks, 4096)
        fast = budget.compiled_grid
        self.max_steps = training.max_steps or tuning.LONG_CAPS[not fast] / (1 if fast else slow)
        self._usual_steps = tuning.LONG_STEPS[not fast or self.task.state_size > 1]
        self._usual_steps /= 1 if fast else slow

    def prepare(self, pilot: Pilot) -> None:
        self._begin(Ensemble.explored(pilot, self.training_paths), 0.0)

    def warm_start(self, state: dict[str, Any], s: float | None) -> bool:
        if s == self.task.s:
            return False  # it is the system that differs
        self.load_state_dict(state)
        ensemble, self.steps = self.ensemble, 0
        if self._may_reuse(state):
            self._begin(ensemble, s or 0.0)
            saved = state["trainers"][0]
            carried = {
                name: saved[name] for name in saved.keys() - {"plan", "curriculum", "planned"}
            }
            self.trainer.load_state_dict(self.trainer.state_dict() | carried | {"steps": 0})
        else:
            states = spread_over(ensemble.wells, self.training_paths)
            self._begin(
                replace(ensemble, states=states, correlation=ensemble.undriven_correlation), 0.0
            )

        return True

    def inherit(self, state: dict[str, Any]) -> None:
        if self._may_reuse(state):
            self._begin(self.ensemble, self.task.s or 0.0)  # the force needs no ramp of s
            self.trainer.inherit(state["trainers"][0])

    def _may_reuse(self, state: dict[str, Any]) -> bool:
        """A force that has shut paths out of a well would go on doing so."""
        basis, ensemble = state["trainers"][0]["basis"], self.ensemble
        centre = np.median(self.task.see(ensemble.wells[None])[0], axis=1)
        axes = zip(basis["axes"] if basis else [], centre, strict=False)
        near = all(axis["low"] <= x <= axis["high"] for axis, x in axes)
        trains = self.needs_training or bool(self.settings.updates)
        return near and trains and not ensemble.other_wells

    def _begin(self, ensemble: Ensemble, s: float) -> None:
        """With no force yet, and a plan for one that suits this other s."""
        setup, rule, self.ensemble = self.setup, self.settings.training.rule, ensemble
        box = grids.with_margin(grids.extent(self.task.see(ensemble.wells[None])), 0.5)
        if rule == "gradient":
            curriculum = LongTimeCurriculum(setup, ensemble, s)
            self.trainers = [GradientTrainer(setup, curriculum, box, ensemble.wells.T)]
            self.round_length = self.budget.round_length(self.training_paths * curriculum.length)
            return
        force = grids.make_approximator(setup, box, visited=ensemble.wells.T)
        if rule == "online":
            trainer = OnlineTrainer(setup, force, ensemble)
            self.trainers, self.round_length = [trainer], trainer.round_length
        else:
            self.trainers, self.round_length = [LeastSquaresTrainer(setup, force, ensemble, s)], 1

    @property
    def trainer(self) -> Trainer:
        return self.trainers[0]

    @property
    def typical_states(self) -> Array:
        """Of the paths that are at the system's own kT."""
        solved = isinstance(self.trainer, LeastSquaresTrainer)
        return self.ensemble.states[:, : self.training_paths // 2 if solved else None]

    def review(self, updates: int, may_mend: bool) -> str | None:
        check = self._check(updates)[0]
        self.steps += check.details["steps"]
        healthy = not check.warnings and (check.ess or 0.0) > tuning.LONG_ESS
        return None if healthy else f"fresh paths have uneven weights (ESS {check.ess or 0.0:.2g})"

    def estimate(self, updates: int) -> Result:
        check, trace = self._check(updates)
        steps = self._estimate_steps(check)
        result = self._measure((ESTIMATE, updates), trace.states[-1], steps)[0]
        size, given = tuning.LONG_POPULATION, self.settings.estimate.population
        if (given or 1) > 1 or (given is None and (check.ess or 0.0) < tuning.AMPLE_ESS):
            result = self._branched(result, trace.states[-1], steps, given or size, updates)
        result.details["steps"] += check.details["steps"]
        if self.task.s and self._unsettled(updates):
            result.warnings.append(
                "Training ended before the paths had settled, so states with a higher SCGF may "
                "have been missed. Train for longer (resume= with a larger updates=)."
            )
        return result

    def _branched(
        self, plain: Result, start: Array, steps: float, size: int, updates: int
    ) -> Result:
        """The estimate from populations, if it is asked for or has the smaller error."""
        length = math.ceil(self.ensemble.correlation / tuning.LONG_BRANCHINGS)
        count = max(tuning.LONG_POPULATIONS, self.paths // size)
        blocks = int(np.clip(steps * self.paths / (count * size * length), *tuning.LONG_BLOCKS))
        s, duration = self.task.s or 0.0, length * self.task.dt

        def move(states: Array, key: int) -> Block:
            trace = self.setup.tracer.follow(self.trainer.approximator, key, states, 1, length)
            return Block(trace.states[-1], trace.errors(s)[0], trace.observables[0])

        key = noise_key(self.settings.seed, BRANCHING, updates)
        correlation = plain.details["correlation_time"] / duration
        shape = (size, count), blocks, correlation
        growths = clone(move, partial(spread_over, start), key, *shape, self.setup.partial_sums)
        found = estimate_from_sizes(growths, s, duration, correlation)
        plain.details["steps"] += length * sum(each.walker_blocks for each in growths)
        assert found.scgf_stderr is not None and plain.scgf_stderr is not None
        given = self.settings.estimate.population
        if not given and (found.warnings or found.scgf_stderr > plain.scgf_stderr):
            return plain
        # Branching mends the weights, but a force this poor may also have missed a better state.
        found.warnings += [] if given else plain.warnings
        found.details = plain.details | found.details
        found.details["mean_observable_stderr"] = found.mean_observable_stderr
        return replace(found, scgf_bound=plain.scgf_bound, kl_rate=plain.kl_rate)

    def _unsettled(self, updates: int) -> bool:
        """Whether paths may yet move to other states, which fresh paths cannot show."""
        if isinstance(self.trainer, LeastSquaresTrainer):
            return self.trainer.unsettled
        if isinstance(
            self.trainer, OnlineTrainer
        ):  # its one path visits other wells only on a ring
            return self.ensemble.other_wells and not any(self.task.cells)
        return self.ensemble.other_wells and updates < tuning.LONG_UPDATES

    def _check(self, updates: int) -> tuple[Result, Trace]:
        """Shorter paths, which are also the estimate's burn-in."""
        correlation, given = self.ensemble.correlation, self.settings.estimate.steps
        usual = self._usual_length(correlation)
        most = given / self.paths / 4 if given else usual
        steps = max(_LEAST_STEPS, min(max(tuning.CHECK_LENGTH * correlation, usual / 32), most))
        start = spread_over(self.typical_states, self.paths)
        return self._measure((CHECK, updates), start, steps, burn_in=0.2)

    def _estimate_steps(self, check: Result) -> float:
        """In each path. It follows from other paths: stopping on its own would bias an estimate."""
        asked = self.settings.estimate
        if asked.steps:
            return max(_LEAST_STEPS, asked.steps / self.paths)
        steps, slowest = (
            check.details[key] / self.task.dt for key in ("duration", "correlation_time")
        )
        usual = self._usual_length(slowest)
        goal = asked.stderr or tuning.LONG_PRECISION * abs(check.scgf or 0.0)
        wanted = steps * ((check.scgf_stderr or 0.0) / goal) ** 2 if goal else 0.0
        patience = tuning.PATIENT_SHARE / tuning.ESTIMATE_SHARE if asked.stderr else 1
        least = min(tuning.ESTIMATE_LENGTH * slowest, max(3 * usual, 4 * steps))
        in_time = max(steps, self.budget.steps_in_time / self.paths)
        return float(min(max(min(wanted, usual * patience), least, usual / 8), in_time))

    def _usual_length(self, correlation: float) -> float:
        return min(self._usual_steps / self.paths, tuning.LONGEST_LENGTH * correlation)

    def _measure(
        self, labels: tuple[int, int], start: Array, steps: float, burn_in: float = 0.0
    ) -> tuple[Result, Trace]:
        most = max(128, _KEPT_NUMBERS // self.task.state_size)
        wanted = np.clip(steps / self.ensemble.correlation, *tuning.ESTIMATE_BLOCKS)
        length = math.ceil(steps / min(most, wanted))
        blocks, key = math.ceil(steps / length), noise_key(self.settings.seed, *labels)
        kept = self.setup.partial_sums if labels[0] == ESTIMATE else PartialSums()
        trace = self.setup.tracer.in_pieces(
            self.trainer.approximator, key, start, blocks, length, kept
        )
        result = estimate_scgf(self.task, trace.part(int(burn_in * blocks)), length)
        result.details["steps"] = blocks * length * start.shape[1]
        return result, trace

    def sample(self, paths: int, seed: int, updates: int) -> Paths:
        """Stretches of a few correlation times, from where the driven paths stand."""
        steps = int(np.clip(tuning.SAMPLE_LENGTH * self.ensemble.correlation, *tuning.SAMPLE_STEPS))
        self.setup.require_memory(paths * self.setup.workers.ranks, steps)
        start, key = spread_over(self.typical_states, paths), noise_key(seed, SAMPLE)
        trace = self.setup.tracer.follow(self.trainer.approximator, key, start, steps, 1)
        return Paths(
            t=np.arange(steps + 1, dtype=np.float64) * self.task.dt,
            x=trace.states.transpose(2, 0, 1),
            log_weight=trace.log_weights.sum(0),
            observable=trace.observables.sum(0),
            hit=None,
        )

    def field(self, states: Array, t: float) -> tuple[Array, Array]:
        return super().field(states, 0.0)

    def subdivide(self, factor: int) -> None:
        self.ensemble.correlation *= factor

    def chosen(self) -> dict[str, Any]:
        rule = self.settings.training.rule
        return super().chosen() | {"training.paths": self.training_paths, "training.rule": rule}

    def state_dict(self) -> dict[str, Any]:
        trainers = [self.trainer.state_dict()]
        return {"steps": self.steps, "ensemble": packed(self.ensemble), "trainers": trainers}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.steps = state["steps"]
        self._begin(unpacked(state["ensemble"]), 0.0)
        self.trainer.load_state_dict(state["trainers"][0])

    @contextmanager
    def explaining_divergence(self, updates: int) -> Iterator[None]:
        try:
            yield
        except DivergenceError as error:
            raise DivergenceError(
                f"After {updates} updates at s = {self.task.s:g}: {error}{self.advice}"
            ) from None
