"""The key `variables`: names such as x, and lists such as x[100] or x[N]."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

from rl_rare.envs.definition.entries import about, new_name, number
from rl_rare.envs.definition.parser import Names
from rl_rare.envs.errors import InputError
from rl_rare.envs.text import plain

MAX_VARIABLES = 1000
_LIST = re.compile(r"([^\s,\[]+)\s*\[([^\]]*)\]")


def declared(keys: Mapping[str, Any], has_functions: bool) -> dict[str, str | None]:
    """The names of the positions and then of any velocities. A list has its length, as written."""
    given = keys.get("variables")
    if given is None and has_functions and not isinstance(keys["start"], dict):
        count = len(keys["start"]) if isinstance(keys["start"], list) else 1
        given = [f"x{index}" for index in range(count)]
    if isinstance(given, str):
        given = [match[0] for match in re.finditer(rf"{_LIST.pattern}|[^\s,]+", plain(given))]
    with about("variables"):
        if not given or not isinstance(given, list):
            raise InputError("a list of names is needed, as in variables: [x, y]")
        sizes: dict[str, str | None] = {}
        for written in given:
            match = _LIST.fullmatch(plain(written).strip()) if isinstance(written, str) else None
            sizes[new_name(match[1] if match else written, sizes)] = match[2] if match else None
        inertial = sizes if "mass" in keys else {}
        return sizes | {new_name(f"v_{name}", sizes): size for name, size in inertial.items()}


def state_names(
    sizes: Mapping[str, str | None], inertial: bool, constants: Names, has_functions: bool
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The positions and the velocities, with each list as x[0], x[1] and so on."""
    names: list[str] = []
    for name, size in sizes.items():
        with about(f"variables: {name}[{size}]"):
            names += [name] if size is None else [f"{name}[{k}]" for k in _range(size, constants)]
    count = len(names) // 2 if inertial else len(names)
    if count > MAX_VARIABLES and not has_functions:
        raise InputError(f"variables: there are {count}; the limit is {MAX_VARIABLES}.")
    return tuple(names[:count]), tuple(names[count:])


def _range(size: str, constants: Names) -> range:
    if re.search(r"\.\.|[,:]", size):
        raise InputError("a list has one length, as in x[100], and its index counts from 0")
    length = number(size, constants)
    if not (length.is_integer() and 1 <= length <= MAX_VARIABLES):
        raise InputError(
            f"its length must be a whole number from 1 to {MAX_VARIABLES}, not {length:g}"
        )
    return range(int(length))
