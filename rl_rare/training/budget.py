"""How many paths and steps a run may spend."""

from __future__ import annotations

import math

import numpy as np

from rl_rare.agents.rollouts.stepped import SteppedRollout
from rl_rare.envs.task import Task
from rl_rare.estimates.diagnostics import weight_warnings
from rl_rare.estimates.tally import Tally
from rl_rare.training import tuning
from rl_rare.training.deadline import Deadline
from rl_rare.training.effort import effort_of
from rl_rare.training.setup import Setup


class Budget:
    """All of it follows from the cost of a step. Only `estimate.*` may change on resuming."""

    def __init__(self, setup: Setup) -> None:
        self._settings, task = setup.settings, setup.task
        self._grid = setup.settings.approximator not in ("mlp", "pairs")
        self._is_probe = setup.is_probe
        self.slowness = _slowness(setup)
        self.compiled_grid = self._grid and not isinstance(setup.rollout, SteppedRollout)
        self.usual_steps = tuning.MLP_STEPS / self.slowness
        self.pilot_steps = int(tuning.OTHER_PILOT_STEPS / self.relative_slowness)  # in one path
        if self.compiled_grid:
            self.usual_steps = tuning.GRID_STEPS[task.seen.state_size] / (
                1 if task.seen is task else 2
            )
            self.usual_steps /= _dilution(task)
            self.pilot_steps = tuning.GRID_PILOT_STEPS
        self.effort = effort_of(setup.settings, task)
        self._batch_paths = (tuning.GROUP_PATHS,) * 2 if task.groups > 1 else tuning.BATCH_PATHS
        self.usual_stderr = tuning.STDERR
        if task.problem.kind == "passage":
            self.pilot_steps *= tuning.SETTLING_PATIENCE
            self.usual_stderr = tuning.PASSAGE_STDERR
        # At a finer step the forces have passed their checks already.
        rough = setup.settings.estimate.paths if task.subdivision > 1 else None
        self._most_check_paths = max(50, rough // 4) if rough else tuning.CHECK_PATHS[1]
        asked = setup.settings.estimate.stderr
        self.stderr = asked or self.usual_stderr
        share = tuning.PATIENT_SHARE if asked and not rough else tuning.ESTIMATE_SHARE
        self.estimate_steps = share * self.usual_steps
        self._most_estimate_steps = tuning.ROUGH_SHARE * self.usual_steps
        self.max_steps = setup.settings.training.max_steps or self.usual_steps  # of training
        self.deadline = Deadline(setup.settings.max_seconds, setup.workers)
        self.steps_in_time = math.inf  # that the deadline leaves for an estimate

    @property
    def usual_speed(self) -> float:
        """In steps per second, where a run has not measured its own."""
        return self.usual_steps / tuning.USUAL_SECONDS

    @property
    def exploring_costs(self) -> tuple[float, float]:
        """The least and the most, in steps of a small compiled system."""
        least, most = tuning.LEAST_EXPLORING, tuning.EXPLORING_CAPS[self._grid]
        least *= min(1.0, self.usual_stderr / self.stderr) ** 2
        return least, most * max(1.0, self.max_steps / self.usual_steps)

    @property
    def relative_slowness(self) -> float:
        """The cost of a step beyond that of an ordinary stepped one."""
        return max(1.0, self.slowness / tuning.STEPPED_SLOWNESS)

    @property
    def batch_steps(self) -> float:
        usual = tuning.GRID_BATCH_STEPS if self._grid else tuning.MLP_BATCH_STEPS
        return min(usual * self.effort**0.5, self.usual_steps / tuning.LEAST_BATCHES)

    def batch_paths(self, length: int) -> int:
        """In one force's batch of paths of so many steps."""
        least, most = self._batch_paths
        least = 16 * round(least * self.effort**0.5 / 16)
        usual = np.clip(self.batch_steps // length // 32 * 32, least, most)
        return self._settings.training.paths or int(usual)

    def round_length(self, steps_per_update: int) -> int:
        """Updates between two reports of progress."""
        updates = tuning.ROUND_SHARE * self.usual_steps // steps_per_update
        return int(np.clip(updates, 1, tuning.LONGEST_ROUND))

    def check_paths(self, length: float, overrun: float) -> int:
        """`overrun` is the updates over those of the stages. Uneven weights take more to judge."""
        steps = tuning.ESTIMATE_SHARE * self.usual_steps / 4
        least, most = tuning.CHECK_PATHS
        paths = int(
            np.clip(steps // length, least, most * min(1.0, self.effort * max(1.0, overrun)))
        )
        return min(paths, self._most_check_paths)

    def leg_check_paths(self, length: float, overrun: float) -> int:
        """A leg's training is short, so that a full check would cost many times as much."""
        (least, most), growth = tuning.LEG_CHECK_PATHS, max(1.0, overrun)
        paths = max(min(growth * least, most), growth * min(tuning.LEG_CHECK_STEPS / length, most))
        return int(min(paths, self._most_check_paths))

    def probe_paths(self, paths: int, importance: float) -> int:
        """At the finer step, where a leg that hardly bears on the answer needs few."""
        return min(paths, max(tuning.PROBE_PATHS[0], int(paths * importance)))

    def prefers_sampling(self, check: Tally, trained: int) -> bool:
        """Whether more training, and its check, would cost more steps than they could save.

        `trained` is the steps spent so far. Only weights that are fairly even show their variance.
        """
        sampling = check.cost / self.stderr**2
        even = check.ess > max(tuning.USEFUL_ESS, tuning.BRANCHING_ESS * self.effort)
        even &= check.gap * self.effort < tuning.WIDE_GAP
        if sampling > self.estimate_steps:  # the aim is out of reach, so a rougher one holds
            sampling = self.estimate_paths(check) * check.steps / check.paths
            even = check.ess > tuning.USEFUL_ESS and not self._settings.estimate.paths
        cheaper = tuning.LIKELY_SAVING * sampling < (tuning.GROWTH - 1) * trained + check.steps
        return self.compiled_grid and even and cheaper

    def estimate_paths(self, trial: Tally, importance: float = 1.0, share: float = 1.0) -> int:
        """Enough to reach the standard error, in a factor whose log counts with `importance`.

        The factor may take this `share` of the estimate's steps.
        """
        if given := self._settings.estimate.paths:
            return self.probe_paths(given, importance) if self._is_probe else given
        few, usual = tuning.LEAST_ESTIMATE_PATHS
        ess, length = max(trial.ess, 1e-9), trial.steps / trial.paths
        # A rougher aim needs fewer, but their weights must still be able to show a tail.
        enough = usual * (self.usual_stderr / self.stderr) ** 2
        enough = np.clip(max(enough, tuning.LEAST_EFFECTIVE / ess), few, usual)
        # More paths do not mend unsound weights, but they do bring sound ones to the user's aim.
        is_pursued = self._settings.estimate.stderr and not weight_warnings(trial)
        variance = min(1 / ess - 1, math.inf if is_pursued else 1 / tuning.USEFUL_ESS)
        enough = max(enough * min(1.0, importance), min(enough, tuning.LEAST_EFFECTIVE / 2 / ess))
        wanted = max(enough, variance / self.stderr**2 * importance)
        # Where the aim is out of reach, a rougher one is still worth more steps than usual.
        rough = min(
            (1 / ess - 1) / tuning.ROUGH_STDERR**2 * importance,
            share * self._most_estimate_steps // length,
        )
        return int(max(few, min(wanted, max(rough, share * self.estimate_steps // length))))


def _dilution(task: Task) -> float:
    """How many times fewer steps a system gets for its variables, or for their pairs."""
    work = task.system.model.formulas.work("force") if task.system else 0.0
    if work > tuning.PASSES_WITHOUT_PAIRS * task.state_size:
        least, most = tuning.PAIR_DILUTIONS
        return min(least + work / tuning.CHEAP_WORK, most)
    return float(np.clip(task.state_size / tuning.CHEAP_VARIABLES, 1, tuning.MOST_DILUTION))


def _slowness(setup: Setup) -> float:
    """About the cost of a step that is no compiled grid's, in those of the compiled mlp."""
    if not isinstance(setup.rollout, SteppedRollout):
        return 1.0
    if setup.rollout.most_paths:
        return tuning.SINGLE_ENV_SLOWNESS
    has_features = setup.task.system is not None and setup.task.system.features is not None
    return tuning.FEATURES_SLOWNESS if has_features else tuning.STEPPED_SLOWNESS
