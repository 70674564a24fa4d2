"""How much of the usual training a run gets, when it is asked for less or has little time."""

from __future__ import annotations

from dataclasses import replace

from rl_rare.envs.task import Task
from rl_rare.settings import Settings, Stage
from rl_rare.training import tuning
from rl_rare.training.rules import is_tuned


def is_one_spline(settings: Settings, task: Task) -> bool:
    """The default in a few variables, which alone is known to bear larger rates."""
    usual = (settings.preset, settings.approximator) == ("default", "spline")
    return usual and task.system is not None and task.groups == 1 and task.problem.kind != "long"


def is_swept(settings: Settings, task: Task) -> bool:
    """Whether a horizon is explored with cells, and not with heat."""
    is_wanted = settings.training.explorer != "heat" and settings.training.heat is None
    is_usual = task.seen is task and is_tuned(settings) and is_one_spline(settings, task)
    return bool(task.steps) and is_wanted and is_usual


def effort_of(settings: Settings, task: Task) -> float:
    """The share of the updates. A batch's paths and the knots in time go with its square root."""
    is_fixed = settings.updates is not None or settings.estimate.paths
    if is_fixed or not (is_tuned(settings) and is_one_spline(settings, task)):
        return 1.0
    # What more training saves in the estimate goes as one over the square of the aim.
    needed = (tuning.STDERR / (settings.estimate.stderr or tuning.STDERR)) ** 2
    seconds = settings.max_seconds or tuning.USUAL_SECONDS
    affordable = (seconds / tuning.TRAINING_SECONDS) ** (2 / 3)
    return max(tuning.LEAST_EFFORT, min(1.0, needed, affordable))


def hastened(stage: Stage, effort: float) -> Stage:
    """With fewer updates, and rates that make up for much of that."""
    assert stage.force_rate is not None and stage.value_rate is not None
    force, value = (effort**-power for power in tuning.HASTE_POWERS)
    return replace(
        stage,
        updates=round(stage.updates * effort),
        decay=stage.decay and stage.decay * effort,
        force_rate=min(tuning.LARGEST_RATES[0], stage.force_rate * force),
        value_rate=min(tuning.LARGEST_RATES[1], stage.value_rate * value),
    )
