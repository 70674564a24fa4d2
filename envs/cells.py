"""Periodic variables: each has a cell (low, high), and any other has None."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from rl_rare.envs.arrays import Array


def periods_of(cells: Sequence[tuple[float, float] | None]) -> Array:
    """Each variable's period, or 0 if it has none."""
    return np.array([cell[1] - cell[0] if cell else 0.0 for cell in cells])


def shortest(differences: Array, periods: Array) -> Array:
    """Differences (..., variables), taken the short way round where there is a period."""
    return differences - periods * np.round(differences / np.where(periods > 0, periods, 1.0))
