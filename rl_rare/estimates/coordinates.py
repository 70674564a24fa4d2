"""The combinations of the variables that a learnt force acts along: its reaction coordinates."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from rl_rare.envs.arrays import Array
from rl_rare.envs.regions.probes import thermal_reach
from rl_rare.envs.system import System
from rl_rare.estimates.paths import Paths

_TIMES = 64  # at which the paths are looked at
_LEAST_SHARE = 1e-3  # of the force's cost, below which a direction is not named
_MOST = 10  # directions that are named
_TERMS = 6  # that are spelt out in words
_LEAST_WEIGHT = 0.05  # of a direction's largest, below which a variable is left out of the words


def force_directions(
    system: System, paths: Paths, action: Callable[[Array, float], Array]
) -> list[dict[str, Any]]:
    """Each with its `share` of the squared force, and the `weights` of a unit vector by name.

    `action` is the learnt one at states (rows, state) and a time.
    """
    forces = []
    for index in np.unique(np.linspace(0, len(paths.t) - 2, _TIMES).astype(int)):
        if len(states := paths.x[np.isfinite(paths.x[:, index + 1, 0]), index]):
            t = float(paths.t[index]) if system.horizon else 0.0
            forces.append(system.added_force(states, action(states, t), t))
    # In these units a force costs its square, and points along the slope of the value.
    reach = thermal_reach(system)[: system.dimension]
    pushes = np.nan_to_num(np.concatenate(forces)) * (1 / reach if system.kT is None else reach)
    if not pushes.any():
        return []
    if system.directions and system.directions.groups > 1:
        # The groups' forces are alike, and principal axes would only mix them.
        rows = system.directions.weights[..., : system.dimension].reshape(-1, len(reach)) * reach
        axes = np.array(_distinct(rows))
    else:
        axes = np.linalg.svd(pushes, full_matrices=False)[2]
    along = pushes @ axes.T
    shares = (along**2).sum(0) / (along**2).sum()
    found = []
    for index in np.argsort(-shares, kind="stable")[:_MOST]:
        weights = axes[index] / reach * (1 if along[:, index].sum() >= 0 else -1)
        named = zip(system.variables, (weights / np.linalg.norm(weights)).tolist(), strict=True)
        if shares[index] >= _LEAST_SHARE:
            found.append({"share": float(shares[index]), "weights": {k: w for k, w in named if w}})
    return found


def _distinct(rows: Array) -> list[Array]:
    """Unit vectors, without padding, and without repeats, such as a velocity's."""
    kept: list[Array] = []
    for row in rows[rows.any(1)]:
        unit = row / np.linalg.norm(row)
        if all(abs(unit @ other) < 1 - _LEAST_SHARE for other in kept):
            kept.append(unit)
    return kept


def in_words(weights: dict[str, float], most: int = _TERMS) -> str:
    """The largest terms of a direction, in the order of the variables."""
    least = _LEAST_WEIGHT * max(map(abs, weights.values()))
    large = [name for name, weight in weights.items() if abs(weight) >= least]
    if len(large) == 1:
        return f"{'−' * (weights[large[0]] < 0)}{large[0]}"
    shown = sorted(large, key=lambda name: -round(abs(weights[name]), 2))[:most]
    terms = [
        f"{'−' if weights[name] < 0 else '+'} {abs(weights[name]):.2f} {name}"
        for name in large
        if name in shown
    ]
    rest = f" and {len(large) - len(shown)} more terms" * (len(large) > len(shown))
    return " ".join(terms).removeprefix("+ ") + rest
