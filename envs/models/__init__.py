"""The built-in systems. Each module holds a `DEFINITION`, with the keys of a system file.

One with Python functions holds `PARAMETERS` instead, and `definition(**PARAMETERS)` gives the keys.
"""

from __future__ import annotations

from dataclasses import replace
from importlib import import_module
from typing import TYPE_CHECKING, Any

from rl_rare.envs.errors import InputError
from rl_rare.envs.text import quoted, suggestion

if TYPE_CHECKING:
    from rl_rare.envs.system import System

NAMES = (
    *("bridge", "two_channel", "mueller_brown", "ring_overdamped", "ring_underdamped"),
    *("double_well_10d", "harmonic_chain", "dimer"),
)


def builtin_system(name: str, **overrides: Any) -> System:
    """A built-in system. Overrides that are not None replace its own.

    They are dt, horizon, s, kT, and `parameters`, as in parameters={"barrier": 5} for the dimer.
    """
    from rl_rare.envs.definition.entries import about, known_keys, number
    from rl_rare.envs.definition.keys import overridden  # NAMES must not wait for SymPy
    from rl_rare.envs.system import Recipe

    if name not in NAMES:
        raise InputError(f"There is no built-in system {quoted(name)}. {suggestion(name, NAMES)}")
    model, changes = import_module(f"{__name__}.{name}"), overrides.pop("parameters", None) or {}
    keys = getattr(model, "DEFINITION", None)
    own = model.PARAMETERS if keys is None else keys.get("parameters", {})
    with about("parameters"):
        if changes and not own:
            raise InputError(f"the built-in system {name} has none")
        parameters = own | {k: number(v, {}) for k, v in known_keys(changes, list(own)).items()}
    if keys is None:
        keys = model.definition(**parameters)
    elif changes:
        keys = keys | {"parameters": parameters}
    system = overridden({"name": name, **keys}, overrides)
    recipe = Recipe(overrides | {"parameters": parameters}, name)
    return replace(system, builtin=parameters == own, recipe=recipe)
