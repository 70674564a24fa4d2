"""The stages of training: what each update's reward, temperature and rates are."""

from __future__ import annotations

import math
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from rl_rare.agents.rules.policy_gradient import Step
from rl_rare.envs.errors import InputError
from rl_rare.envs.task import Task
from rl_rare.settings import Settings, Stage
from rl_rare.training import tuning
from rl_rare.training.curricula.curriculum import Conditions
from rl_rare.training.curricula.guide import guide_state


class Stages:
    def __init__(self, task: Task, settings: Settings, stages: list[Stage]) -> None:
        self.task, self.settings, self.stages = task, settings, stages
        self.ends = np.cumsum([stage.updates for stage in stages]).tolist()
        # The actor-critic's windows in a path, unless the user gives their length.
        self.windows = tuning.MLP_WINDOWS if settings.approximator == "mlp" else tuning.GRID_WINDOWS

    @classmethod
    def plan(cls, task: Task, settings: Settings, affordable: int) -> Stages:
        """The settings' stages, shortened in proportion if there are too few updates for them."""
        stages = settings.training.stages
        if not stages:
            raise InputError("training.stages is empty. Give at least one stage.")
        total = sum(stage.updates for stage in stages)
        available = affordable if settings.updates is None else settings.updates
        share = min(1.0, available / max(1, total))
        planned = [_complete(stage, share, task, settings) for stage in stages]
        if task.steps:
            _check_rewards(task, {stage.reward for stage in planned})
        return cls(task, settings, planned)

    def shorten(self, updates: int) -> None:
        share = updates / self.ends[-1]
        self.stages = [_complete(stage, share, self.task, self.settings) for stage in self.stages]
        self.ends = np.cumsum([stage.updates for stage in self.stages]).tolist()

    def at(self, number: int) -> tuple[Stage, float]:
        """An update's stage, and how far through its planned updates it is, up to 1."""
        index, done = self._place(number)
        return self.stages[index], min(1.0, done / max(1, self.stages[index].updates))

    def conditions(self, number: int, usual_window: float) -> Conditions:
        """`usual_window` is in steps."""
        (index, done), (stage, progress) = self._place(number), self.at(number)
        cools = index == 0 and stage.updates
        slowing = (1 + 3 * done / stage.decay) ** 0.5 if stage.decay else 1.0
        step = Step(
            force_rate=(stage.force_rate or 0.0) / slowing,
            value_rate=(stage.value_rate or 0.0) / slowing**0.5,
            window=max(1.0, stage.window / self.task.dt if stage.window else usual_window),
            prior_visits=tuning.PRIOR_VISITS if self.settings.training.per_visit else None,
            error_limit=math.inf if self.settings.preset == "paper" else tuning.ERROR_LIMIT,
        )
        cooling = float(np.interp(progress, tuning.COOLING, (1, 0))) if cools else 0.0
        # The correction rewards any ripple in the value, which a network then amplifies.
        is_grid = self.settings.approximator != "mlp"
        evens = index > 0 and self.settings.preset == "default" and is_grid
        usual = Conditions(step, None, cooling, "grows" if index else "follows")
        return replace(usual, evens_weights=evens, sharpens=stage.reward == "sharp")

    def overrun(self, done: int) -> float:
        return done / max(1, self.ends[-1])

    def name(self, done: int) -> str:
        index = self._place(max(0, done - 1))[0]
        if index or len(self.stages) == 1 or (self.task.has_target and self.task.steps):
            return self.stages[index].reward
        return "cooling" if self.task.steps else "routes"

    def chosen(self) -> dict[str, Any]:
        given = [{k: v for k, v in asdict(stage).items() if v is not None} for stage in self.stages]
        return {"training.stages": given}

    def _place(self, number: int) -> tuple[int, int]:
        index = min(int(np.searchsorted(self.ends, number, "right")), len(self.ends) - 1)
        return index, number - (self.ends[index] - self.stages[index].updates)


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
    training, windows = settings.training, Stages(task, settings, []).windows
    usual_window = max(1, task.steps / windows) * task.dt if task.steps else None
    usual_rates = (0.1, 0.3) if training.per_visit else (1e-3, 1e-3)
    return replace(
        stage,
        reward=stage.reward if task.has_target and task.steps else "exact",
        updates=int(stage.updates * share),
        decay=stage.decay and max(1.0, stage.decay * share),
        strength=_first(training.strength, stage.strength),
        window=_first(training.window, stage.window, usual_window),
        force_rate=_first(training.force_rate, stage.force_rate, usual_rates[0]),
        value_rate=_first(training.value_rate, stage.value_rate, usual_rates[1]),
    )


def _first(*values: float | None) -> float | None:
    return next((value for value in values if value is not None), None)
