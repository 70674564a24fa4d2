"""Keys that hold a value for each variable, such as `start` and `force`."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import sympy

from rl_rare.envs.definition.indices import Passes, lists_among
from rl_rare.envs.definition.parser import Names, parse_entries, parse_formula
from rl_rare.envs.errors import InputError
from rl_rare.envs.text import plain, quoted, suggestion


@dataclass
class _Shared:
    text: str
    passes: Passes
    values: list[sympy.Expr] = field(default_factory=list)


class InPass(NamedTuple):
    """One variable's share of a formula that is written, and read, once for many."""

    shared: _Shared
    k: int

    def value(self, names: Names, check: Callable[[str], None] | None = None) -> sympy.Expr:
        if not (shared := self.shared).values:
            if check:
                check(shared.text)
            shared.values = shared.passes.each(parse_formula(shared.text, names, shared.passes))
        return shared.values[self.k]


def one_each(
    value: Any, names: Sequence[str], defaults: Mapping[str, Any], constants: Names
) -> list[Any]:
    """One entry for each name, from a list, a mapping by name or index, or a bare value.

    A bare value serves one variable, or all of them if some are declared as a list.
    """
    lists = lists_among(names)
    if isinstance(value, Mapping):
        given: dict[str, Any] = {}
        for key, item in value.items():
            for name, entry in _entries(plain(str(key)), item, names, {**constants, **lists}):
                if name in given:
                    raise InputError(f"{name} is given twice. Let the ranges meet, not overlap")
                given[name] = entry
        given = {**defaults, **given}
        if missing := [name for name in names if name not in given]:
            raise InputError(f"a value for {missing[0]} is missing")
        return [given[name] for name in names]
    if lists and not isinstance(value, list):
        return repeated(value, len(names))
    items = value if isinstance(value, list) else [value]
    if len(items) != len(names):
        hint = " Decimals take a point, not a comma." if len(items) > len(names) else ""
        raise InputError(
            f"wrong length: expected a list of {len(names)}, as in [{', '.join(names[:12])}], "
            f"but found {len(items)}.{hint}"
        )
    return items


def repeated(value: Any, count: int) -> list[Any]:
    return _in_passes(value, Passes()) * count


def _entries(key: str, item: Any, names: Sequence[str], known: Names) -> list[tuple[str, Any]]:
    """The variables that a key such as y, x, x[0] or x[i] stands for, each with its entry."""
    if "[" in key:
        passes, axes = parse_entries(key, known)
        return list(zip((names[axis] for axis in axes), _in_passes(item, passes), strict=True))
    if members := [name for name in names if name.startswith(f"{key}[")]:
        return list(zip(members, one_each(item, members, {}, known), strict=True))
    if key not in names:
        declared = dict.fromkeys(name.partition("[")[0] for name in names)
        raise InputError(f"{quoted(key)} is not a variable. {suggestion(key, declared)}")
    return [(key, item)]


def _in_passes(item: Any, passes: Passes) -> list[Any]:
    if isinstance(item, list):  # a row of a matrix, or the ends of a period
        columns = [_in_passes(part, passes) for part in item]
        return [[column[k] for column in columns] for k in range(len(passes))]
    if not isinstance(item, str):
        return [item] * len(passes)
    shared = _Shared(item, passes)
    return [InPass(shared, k) for k in range(len(passes))]
