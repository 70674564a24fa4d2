"""Warnings of what a definition names and never uses, which was often meant to set a key."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from rl_rare.envs.definition.entries import meant_line, new_name
from rl_rare.envs.definition.parser import names_in, unused_definitions

_NO_FORMULAS = ("name", "variables", "integrator", "calculus", "tables", "file", "molecule")


def unused_warnings(keys: Mapping[str, Any], known: Sequence[str]) -> list[str]:
    """`keys` have been read without a refusal, and `known` are all that could be given."""
    parameters = {new_name(name, ()): x for name, x in keys.get("parameters", {}).items()}
    formulas = list(_formulas({key: x for key, x in keys.items() if key != "parameters"}))
    variables = list(_formulas(keys.get("variables")))
    formulas += re.findall(r"\[(.*?)\]", " ".join(variables))  # the lengths of lists
    used = set().union(*map(names_in, formulas)) if parameters else set()
    for name in reversed(parameters):  # each may use those before it
        if name in used:
            used.update(*map(names_in, _formulas(parameters[name])))
    unused = {name: "parameter" for name in parameters if name not in used}
    for text in (text for text in formulas if ";" in text):
        unused |= dict.fromkeys(unused_definitions(text), "definition of")
    warnings = []
    for name, kind in unused.items():
        warning = f"The {kind} {name} is unused, so it has no effect."
        if (meant := meant_line(name, known, name)) and meant[0] not in keys:
            warning += f" If it was meant to set {meant[0]}, add the line {meant[1]}."
        elif meant:
            warning += f" The key {meant[0]} is given without it."
        warnings.append(warning)
    return warnings


def _formulas(value: Any) -> Iterator[str]:
    if isinstance(value, Mapping):
        yield from (key for key in map(str, value) if "[" in key)  # as in x[N - 1]
        value = [item for key, item in value.items() if key not in _NO_FORMULAS]
    if isinstance(value, str):
        yield value
    elif isinstance(value, list):
        for item in value:
            yield from _formulas(item)
