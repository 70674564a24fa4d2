"""How long an estimate runs. That is fixed early, from a short trial.

A run that stopped as soon as its own error bar was small would stop most often where that bar is
too small, and where no heavy weight has come yet.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from rl_rare.envs.molecules.molecule import Molecule
from rl_rare.envs.storage import stored
from rl_rare.settings import Settings
from rl_rare.training import tuning


@dataclass(frozen=True)
class Goal:
    """What the user asks of an estimate."""

    stderr: float
    paths: int | None
    max_steps: float

    @classmethod
    def of(cls, settings: Settings) -> Goal:
        stderr = settings.estimate.stderr or tuning.MOLECULE_STDERR
        usual = tuning.MOLECULE_STEPS * max(1.0, (tuning.MOLECULE_STDERR / stderr) ** 2)
        patient = math.inf if settings.estimate.paths and not settings.training.max_steps else 0
        return cls(stderr, settings.estimate.paths, settings.training.max_steps or usual + patient)


@dataclass(frozen=True)
class Standing:
    """Of an estimate, so far."""

    updates: int
    paths: int
    stderr: float  # the statistical part
    soundness: float  # the share of the data that any error bar needs

    @property
    def variance(self) -> float:
        """Of the estimate from one update, or 0 while that is not known."""
        return self.stderr**2 * self.updates if math.isfinite(self.stderr) else 0.0


@stored("Length")
@dataclass(frozen=True)
class Length:
    variance: float  # of the estimate from one update
    least: int = 1  # updates, whatever the goal

    @classmethod
    def after(cls, trial: Standing, least: int) -> Length:
        return cls(tuning.LENGTH_MARGIN * trial.variance, least)

    def updates(self, goal: Goal) -> int:
        return max(self.least, math.ceil(self.variance / goal.stderr**2))

    def reviewed(self, goal: Goal, now: Standing) -> Length:
        """At its end, it grows by a good step if it has proved far too short."""
        if now.updates < self.updates(goal):
            return self
        if now.soundness < 1:
            return replace(self, least=math.ceil(tuning.LENGTH_GROWTH * now.updates))
        if now.stderr > tuning.MISSED_AIM * goal.stderr:
            return Length.after(now, self.least)
        return self


def updates_left(goal: Goal, now: Standing, length: Length | None) -> int:
    """With no length, as in a run of format 2, the data so far say whether they are enough."""
    if goal.paths:
        progress = now.paths / goal.paths
        return (
            0 if progress >= 1 else math.ceil(max(1, now.updates) * (1 / max(progress, 0.02) - 1))
        )
    length = length or Length(now.variance).reviewed(goal, now)
    return max(0, length.updates(goal) - now.updates)


def least_steps(molecule: Molecule) -> float:
    """For a rate by shooting: the shortest pilot, learning and estimate."""
    learning, estimating = tuning.SHOT_STRIDES
    strides = tuning.LEARNING_UPDATES[0] * learning
    strides += (1 + tuning.LEAST_COUNTED) * estimating
    shooting = strides * molecule.stride * molecule.interval / (1 - tuning.SHOT_SHARE)
    pilot = tuning.SETTLING_UPDATES[0] * tuning.SETTLING_STEPS
    preparing = (molecule.relax + molecule.equilibrate) / molecule.dt
    return tuning.MOLECULE_WALKERS * (preparing + pilot + shooting)
