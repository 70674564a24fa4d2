"""Which learning rule a run's keys stand for."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

from rl_rare.agents.rules.ac import ActorCritic
from rl_rare.agents.rules.ac_lambda import LambdaActorCritic
from rl_rare.agents.rules.differential_ac import DifferentialActorCritic
from rl_rare.agents.rules.differential_ac_lambda import DifferentialLambdaActorCritic
from rl_rare.agents.rules.differential_mcr import DifferentialReturns
from rl_rare.agents.rules.differential_mcvb import DifferentialValueBaseline
from rl_rare.agents.rules.least_squares import LeastSquaresActorCritic
from rl_rare.agents.rules.mcr import MonteCarloReturns
from rl_rare.agents.rules.mcvb import ValueBaseline
from rl_rare.agents.rules.online import OnlineActorCritic
from rl_rare.envs.errors import InputError
from rl_rare.envs.task import Task
from rl_rare.schema import flatten
from rl_rare.settings import Settings

_CLASSES: tuple[Any, ...] = (
    *(MonteCarloReturns, ValueBaseline, ActorCritic, LambdaActorCritic),
    *(DifferentialReturns, DifferentialValueBaseline, DifferentialActorCritic),
    *(DifferentialLambdaActorCritic, LeastSquaresActorCritic, OnlineActorCritic),
)
RULES = {rule.name: rule for rule in _CLASSES}
_ACTOR_CRITICS = ("ac", "differential_ac")
_GRADIENT_KEYS = ("window", "force_rate", "value_rate", "optimizer", "per_visit")
# The keys that only some kinds of problem read.
_OWNERS = {
    key: (kinds, words)
    for kinds, words, keys in (
        (["long"], "systems with no horizon and an observable", "estimate.steps training.rule"),
        (["long"], "systems with no horizon and an observable", "training.reward_rate"),
        (["long", "passage"], "systems with no horizon", "training.steps"),
        (["finite"], "systems with a horizon", "basis.time_knots training.strength"),
        (
            ["finite", "passage"],
            "systems with a horizon or reach",
            "training.stages training.forces",
        ),
    )
    for key in keys.split()
}


def rule_of(settings: Settings, task: Task) -> Any:
    """For settings with the preset applied, which have a `training.rule` in the long-time limit."""
    if settings.training.rule in RULES:
        return RULES[settings.training.rule]
    if task.problem.kind != "long" and settings.agent == "differential_ac":
        raise InputError(
            "agent=differential_ac is for an observable with no horizon. Use agent=ac."
        )
    name = settings.agent.removeprefix("differential_")
    soft = "_lambda" if name == "ac" and settings.preset != "paper" else ""
    return RULES[("differential_" if task.problem.kind == "long" else "") + name + soft]


def choose_rule(settings: Settings, task: Task, approximator: str) -> str:
    """The user's `training.rule` if it can be used; else least squares if that can."""
    training, rule = settings.training, settings.training.rule
    if rule in ("least_squares", "online") and settings.agent not in _ACTOR_CRITICS:
        raise InputError(f"training.rule={rule} is an actor-critic. Use agent=differential_ac.")
    given = [name for name in _GRADIENT_KEYS if getattr(training, name) is not None]
    obstacles = {
        "an actor-critic": settings.agent not in _ACTOR_CRITICS,
        "a system's equations": task.system is None,
        "a system with no features": task.features is not None,
        "splines or Fourier modes": approximator not in ("spline", "fourier")
        or settings.basis.bins,
        f"no training.{''.join(given[:1])}": given,
    }
    missing = [need for need, blocked in obstacles.items() if blocked]
    if rule == "least_squares" and missing:
        raise InputError(f"training.rule={rule} needs {missing[0]}. Use training.rule=gradient.")
    return rule or ("gradient" if missing else "least_squares")


def refuse_misplaced_keys(settings: Settings, task: Task) -> None:
    """A key that belongs to another kind of problem would be ignored without a word."""
    given = flatten(asdict(settings))
    for key, (kinds, words) in _OWNERS.items():
        if given[key] is not None and task.problem.kind not in kinds:
            raise InputError(f"{key} is only for {words}. Leave it out.")
