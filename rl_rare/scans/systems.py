"""The system at each value of a scan."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from rl_rare.envs.definition.entries import about
from rl_rare.envs.definition.keys import overridden
from rl_rare.envs.errors import InputError
from rl_rare.envs.models import builtin_system
from rl_rare.envs.system import System
from rl_rare.envs.text import quoted, suggestion


def check_name(system: System, name: str) -> None:
    """Refuse what cannot be scanned."""
    parameters = system.recipe.keys.get("parameters", {})
    counted = ("count",) * bool(system.particles)
    if name not in (known := ("s", *system.thermal_keys, "horizon", *counted, *parameters)):
        raise InputError(
            f"Cannot scan over {quoted(name)}: it is not s, kT, horizon or a parameter of the "
            f"system. {suggestion(name, known)}"
        )
    if (
        name == "count"
        and name not in parameters
        and system.particles
        and system.particles.types[1:]
    ):
        raise InputError(
            "There are several types. Write their counts with a parameter, and scan that."
        )
    if name == "s" and system.problem.kind == "passage":
        raise InputError("This question has no bias s. Scan over kT, horizon or a parameter.")
    if name == "kT" and name not in parameters and not isinstance(system.kT, float):
        raise InputError(
            "This system has no single kT. Write its noise with a parameter, and scan over that."
        )


def system_at(system: System, name: str, value: float) -> System:
    """Its formulas are read again, since any of them may use kT or the parameter."""
    if name == "s":  # one probability of a hit gives the CGF at every s
        return system if system.problem.has_hits else replace(system, s=value)
    keys, builtin_name = system.recipe
    parameters = keys.get("parameters", {})
    change: dict[str, Any] = {name: value}
    if name in parameters:
        change = {"parameters": {**parameters, name: value}}
    elif name == "count":
        change = {"particles": {**keys["particles"], "count": value}}
    with about(f"At {name} = {value:g}"):
        if builtin_name:
            return builtin_system(builtin_name, **{**keys, **change})
        return overridden(keys, change)


def estimate_name(system: System) -> str:
    """The key of `result.json` that answers the system's question."""
    problem = system.problem
    if problem.kind == "long":
        return "scgf"
    if problem.kind == "passage" and not system.model.has("avoid"):
        return "log_rate"
    return "log_prob" if problem.has_hits else "cgf"
