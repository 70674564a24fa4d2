"""Which learning rule a run's keys stand for."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any

from rl_rare.agents.rules.ac import ActorCritic
from rl_rare.agents.rules.ac_lambda import LambdaActorCritic
from rl_rare.agents.rules.agent import Agent
from rl_rare.agents.rules.differential import (
    DifferentialActorCritic,
    DifferentialLambdaActorCritic,
    DifferentialReturns,
    DifferentialValueBaseline,
)
from rl_rare.agents.rules.least_squares import LeastSquaresActorCritic
from rl_rare.agents.rules.mcr import MonteCarloReturns
from rl_rare.agents.rules.mcvb import ValueBaseline
from rl_rare.agents.rules.online import OnlineActorCritic
from rl_rare.envs.errors import InputError
from rl_rare.envs.task import Task
from rl_rare.schema import flatten
from rl_rare.settings import Settings

Forms = tuple[type[Agent] | None, type[Agent]]  # for paths that end, and for the long-time limit


@dataclass(frozen=True)
class Family:
    """The rules that one value of the key `agent` stands for. An outside agent is its only rule."""

    usual: Forms
    paper: Forms | None = None  # where those of preset=paper differ
    # Whether it is the actor-critic, whose aim the rules in `SOLVERS` reach without batches, and
    # for which a short training has been tuned.
    is_tuned: bool = False


BUILT_IN = {
    "mcr": Family((MonteCarloReturns, DifferentialReturns)),
    "mcvb": Family((ValueBaseline, DifferentialValueBaseline)),
    "ac": Family(
        (LambdaActorCritic, DifferentialLambdaActorCritic),
        (ActorCritic, DifferentialActorCritic),
        is_tuned=True,
    ),
    "differential_ac": Family(
        (None, DifferentialLambdaActorCritic), (None, DifferentialActorCritic), is_tuned=True
    ),
}
SOLVERS: dict[str | None, Any] = {
    rule.name: rule for rule in (LeastSquaresActorCritic, OnlineActorCritic)
}
_GRADIENT_KEYS = ("window", "force_rate", "value_rate", "optimizer", "per_visit")
# The keys that only some kinds of problem read.
_OWNERS = {
    key: (kinds, words)
    for kinds, words, keys in (
        (["long"], "systems with no horizon and an observable", "estimate.steps training.rule"),
        (["long"], "systems with no horizon and an observable", "training.reward_rate"),
        (["long", "passage"], "systems with no horizon", "training.steps"),
        (["finite"], "systems with a horizon", "basis.time_knots training.strength"),
        (["finite"], "systems with a horizon", "training.explorer"),
        (
            ["finite", "passage"],
            "systems with a horizon or reach",
            "training.stages training.forces",
        ),
    )
    for key in keys.split()
}


def agent_of(settings: Settings, task: Task, own: type[Agent] | None = None) -> type[Agent]:
    """The form of the agent that suits the problem and the preset."""
    family = Family((own, own)) if own else BUILT_IN[settings.agent]
    forms = family.paper if family.paper and settings.preset == "paper" else family.usual
    if (agent := forms[task.problem.kind == "long"]) is None:
        raise InputError(
            f"agent={settings.agent} is for an observable with no horizon. Use agent=ac."
        )
    return agent


def is_tuned(settings: Settings) -> bool:
    return settings.agent in BUILT_IN and BUILT_IN[settings.agent].is_tuned


def choose_rule(settings: Settings, task: Task, approximator: str) -> str:
    """The user's `training.rule` if it can be used; else least squares if that can."""
    training, rule = settings.training, settings.training.rule
    if rule in SOLVERS and not is_tuned(settings):
        raise InputError(f"training.rule={rule} is an actor-critic. Use agent=differential_ac.")
    given = [name for name in _GRADIENT_KEYS if getattr(training, name) is not None]
    obstacles = {
        "an actor-critic": not is_tuned(settings),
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
