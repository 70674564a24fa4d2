"""A file of states from which paths start."""

from __future__ import annotations

import numpy as np

from rl_rare.envs.arrays import Array
from rl_rare.envs.definition.columns import Columns
from rl_rare.envs.errors import InputError


def read_starts(columns: Columns, variables: tuple[str, ...], velocities: tuple[str, ...]) -> Array:
    """(rows, state). Columns are taken by name if a header has the variables, and else in order."""
    names, values = variables + velocities, columns.values
    header = {name.lower(): k for name, k in columns.names.items()}
    named = {n: columns.names.get(n, header.get(n.lower())) for n in names if n.lower() in header}
    by_name = list(named) == list(names[: len(named)]) and len(named) >= len(variables)
    if by_name and len(named) in (len(names), values.shape[1]) or by_name and not velocities:
        values = values[:, np.array(list(named.values()))]
    elif any(k != names.index(name) for name, k in named.items()):
        missing = next(name for name in names if name not in named)
        raise InputError(f"its header has {next(iter(named))}, but not {missing}. Name them all")
    if values.shape[1] not in (len(variables), len(names)):
        raise InputError(
            f"it has {values.shape[1]} column(s), but a state is {', '.join(names[:12])}. Give one "
            "state in each row, or a header with these names"
        )
    for row, column in np.argwhere(~np.isfinite(values))[:1]:
        raise InputError(f"{columns.place(row)}: {names[column]} is missing or not finite")
    return np.pad(values, ((0, 0), (0, len(names) - values.shape[1])))


def typical(starts: Array) -> tuple[float, ...]:
    """The row nearest to the median, which unlike the mean is a state that occurs."""
    distances = np.abs(starts - np.median(starts, 0)) / np.maximum(starts.std(0), 1e-300)
    return tuple(starts[distances.sum(1).argmin()].tolist())
