"""Filling in, from a preset's rules, the settings that the user left open."""

from __future__ import annotations

from dataclasses import asdict, is_dataclass, replace
from importlib import resources
from typing import Any

import yaml

from rl_rare.agents.approximators.shared import obstacle
from rl_rare.agents.approximators.stencil import MAX_NOISES
from rl_rare.envs.errors import InputError
from rl_rare.envs.system import System
from rl_rare.envs.task import Task
from rl_rare.schema import flatten
from rl_rare.settings import Settings, Stage
from rl_rare.training import tuning
from rl_rare.training.effort import effort_of, hastened, is_swept
from rl_rare.training.rules import BUILT_IN, agent_of, choose_rule, refuse_misplaced_keys

_GRIDS = ("spline", "gaussian", "fourier")
_READ_BY_PAIRS = ("training.paths", "training.window", "training.max_steps")
_BASIS_READERS = {
    "hidden": ("mlp",),
    "families": ("gaussian",),
    "time_width": ("gaussian",),
    "directions": (*_GRIDS, "mlp"),
}


def resolve(settings: Settings, task: Task, own_modules: bool = False) -> Settings:
    """Settings with a definite approximator, and with the preset's values where they had None."""
    if is_for_pairs(settings, None if own_modules else task.system):
        return _for_pairs(settings, task)
    approximator = settings.approximator
    if approximator == "auto":
        has_features = task.system is not None and task.system.features is not None
        large = task.seen.state_size > tuning.GRID_LIMIT or task.seen.force_size > MAX_NOISES
        large |= task.directions is not None and is_for_network(settings)
        approximator = "mlp" if own_modules or has_features or large else "spline"
    chosen = replace(settings, approximator=approximator)
    facts = {
        "system": task.name if task.system and task.system.builtin else "custom",
        "env": "ours" if task.system else "outside",
        "agent": agent_of(settings, task).name if settings.agent in BUILT_IN else "own",
        "approximator": "mlp" if approximator == "mlp" else "grid",
        "horizon": task.problem.kind,
        "groups": "several" if task.groups > 1 else "one",
        "explorer": "cells" if is_swept(chosen, task) else "heat",
    }
    refuse_misplaced_keys(settings, task)
    if settings.training.explorer not in (None, facts["explorer"]):
        raise InputError(
            "training.explorer=cells needs agent=ac, preset=default, splines in the system's own "
            "variables, and no training.heat. Leave it out."
        )
    if task.problem.kind == "long":
        facts["rule"] = choose_rule(settings, task, approximator)
    rules = _matching(settings.preset, facts)
    if settings.preset == "paper" and not rules:
        raise InputError(
            f"The paper does not study {task.name} with agent={settings.agent}, so there is no "
            "preset=paper for it. Use preset=default."
        )
    if settings.preset == "sharp":
        rules = _matching("default", facts) + rules
    filled = settings
    for values in reversed(rules):
        filled = _fill(filled, values)
    filled = _fill(filled, {"approximator": approximator, "training": {"rule": facts.get("rule")}})
    _refuse_idle_keys(settings, filled.approximator, task)
    if settings.training.stages is None and (effort := effort_of(filled, task)) < 1:
        stages = [hastened(stage, effort) for stage in filled.training.stages or ()]
        filled = replace(filled, training=replace(filled.training, stages=stages))
    return filled


def is_for_network(settings: Settings) -> bool:
    """Whether the user asks for the mlp, or in many variables gives keys that were meant for it."""
    training = settings.training
    rates = [(each.force_rate, each.value_rate) for each in [training, *(training.stages or ())]]
    keys = [settings.basis.hidden, training.optimizer, *(rate for pair in rates for rate in pair)]
    given = settings.device != "cpu" or training.optimizer_options or any(keys)
    return settings.approximator == "mlp" or (settings.approximator == "auto" and bool(given))


def is_for_pairs(settings: Settings, system: System | None) -> bool:
    """Particles with an observable share a force, unless a key asks for something else."""
    unread = _unread_by_pairs(settings)
    usual = settings.approximator == "auto" and not unread and not obstacle(system)
    return usual or settings.approximator == "pairs"


def _for_pairs(settings: Settings, task: Task) -> Settings:
    if need := obstacle(task.system):
        raise InputError(f"approximator=pairs needs {need}. Leave approximator at auto.")
    for name in _unread_by_pairs(settings)[:1]:
        raise InputError(f"{name} cannot be used with approximator=pairs. Leave one of them out.")
    refuse_misplaced_keys(settings, task)
    return replace(settings, approximator="pairs")


def _unread_by_pairs(settings: Settings) -> list[str]:
    given, usual = (flatten(asdict(each)) for each in (settings, Settings()))
    chosen = (name for name, value in given.items() if value != usual.get(name))
    others = (
        "basis.",
        "training.",
        "preset",
        "rollout",
        "device",
        *["agent"] * (settings.agent not in BUILT_IN),
    )
    return [name for name in chosen if name.startswith(others) and name not in _READ_BY_PAIRS]


def _refuse_idle_keys(given: Settings, approximator: str, task: Task) -> None:
    """A key that nothing reads would be ignored without a word."""
    for name, value in vars(given.basis).items():
        readers = _BASIS_READERS.get(name, _GRIDS)
        if value is not None and approximator not in readers:
            raise InputError(
                f"basis.{name} does nothing with approximator={approximator}. Leave it out, or "
                f"give approximator={readers[0]}."
            )
    if given.training.per_visit and approximator == "mlp":
        raise InputError("training.per_visit is for grids, not for the mlp. Leave it out.")
    if given.training.strength is not None and not task.has_target:
        raise InputError("training.strength is only for systems with a target. Leave it out.")


def _matching(preset: str, facts: dict[str, str]) -> list[dict[str, Any]]:
    text = (resources.files("rl_rare.configs") / "preset" / f"{preset}.yaml").read_text("utf-8")
    return [rule["set"] for rule in yaml.safe_load(text) if rule["when"].items() <= facts.items()]


def _fill(section: Any, values: dict[str, Any]) -> Any:
    changes = {}
    for name, value in values.items():
        present = getattr(section, name)
        if is_dataclass(present):
            changes[name] = _fill(present, value)
        elif present in (None, "auto", {}):
            changes[name] = [Stage(**stage) for stage in value] if name == "stages" else value
    return replace(section, **changes)
