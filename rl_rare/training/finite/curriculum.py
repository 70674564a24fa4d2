"""The stages of training: what each update's reward, temperature and rates are."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from rl_rare.agents.rules.policy_gradient import Step
from rl_rare.envs.errors import InputError
from rl_rare.envs.task import Task
from rl_rare.settings import Settings, Stage
from rl_rare.training.finite.guide import guide_state

_PRIOR_VISITS = 5.0  # more would stall barriers, which paths cross in few steps
_COOLING = (0.25, 0.9)  # the part of the first stage over which kT falls to the system's own


@dataclass(frozen=True)
class Lesson:
    """What holds at one update."""

    stage: Stage
    index: int
    progress: float  # through the stage's planned updates, up to 1
    cooling: float  # 1 at the start, and 0 once kT is the system's own
    step: Step


class Curriculum:
    def __init__(self, task: Task, settings: Settings, stages: list[Stage]) -> None:
        self.task, self.settings, self.stages = task, settings, stages
        self.ends = np.cumsum([stage.updates for stage in stages]).tolist()

    @classmethod
    def plan(cls, task: Task, settings: Settings, affordable: int) -> Curriculum:
        """The settings' stages, shortened in proportion if there are too few updates for them."""
        stages = settings.training.stages
        if not stages:
            raise InputError("training.stages is empty. Give at least one stage.")
        total = sum(stage.updates for stage in stages)
        available = affordable if settings.updates is None else settings.updates
        share = min(1.0, available / max(1, total))
        planned = [_complete(stage, share, task, settings) for stage in stages]
        _check_rewards(task, {stage.reward for stage in planned})
        return cls(task, settings, planned)

    def at(self, update: int) -> Lesson:
        index = min(int(np.searchsorted(self.ends, update, "right")), len(self.ends) - 1)
        stage = self.stages[index]
        done = update - (self.ends[index] - stage.updates)
        progress = min(1.0, done / max(1, stage.updates))
        cooling = (
            float(np.interp(progress, _COOLING, (1, 0))) if index == 0 and stage.updates else 0.0
        )
        slowing = (1 + 3 * done / stage.decay) ** 0.5 if stage.decay else 1.0
        step = Step(
            force_rate=(stage.force_rate or 0.0) / slowing,
            value_rate=(stage.value_rate or 0.0) / slowing**0.5,
            window=max(1.0, (stage.window or 0.0) / self.task.dt),
            prior_visits=_PRIOR_VISITS if self.settings.training.per_visit else None,
            literal=self.settings.preset == "paper",
        )
        return Lesson(stage, index, progress, cooling, step)


def _check_rewards(task: Task, rewards: set[str]) -> None:
    if "sharp" in rewards and (task.s or -1) > 0:
        raise InputError("preset=sharp makes the target typical, so it needs env.s below 0.")
    if "exact" in rewards and task.s is None:
        raise InputError("A stage with reward exact needs the system's s. Give env.s.")
    if "quadratic" in rewards and guide_state(task) is None:
        raise InputError(
            "A stage with reward quadratic needs a guide that is a point inside the target. "
            "Give the system one, or use reward guide."
        )


def _complete(stage: Stage, share: float, task: Task, settings: Settings) -> Stage:
    """A stage with its length, window and rates, where the user's own keys win."""
    training, horizon = settings.training, (task.steps or 0) * task.dt
    usual_window = max(task.dt, horizon / (4 if settings.approximator == "mlp" else 10))
    usual_rates = (0.1, 0.3) if training.per_visit else (1e-3, 1e-3)
    return replace(
        stage,
        reward=stage.reward if task.has_target else "exact",
        updates=int(stage.updates * share),
        decay=stage.decay and max(1.0, stage.decay * share),
        strength=_first(training.strength, stage.strength),
        window=_first(training.window, stage.window, usual_window),
        force_rate=_first(training.force_rate, stage.force_rate, usual_rates[0]),
        value_rate=_first(training.value_rate, stage.value_rate, usual_rates[1]),
    )


def _first(*values: float | None) -> float | None:
    return next((value for value in values if value is not None), None)
