"""The one or two coordinates in which the mechanism of a transition is drawn."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rl_rare.envs.arrays import Array
from rl_rare.envs.regions.cores import offsets
from rl_rare.envs.system import System

Cell = tuple[float, float] | None


@dataclass(frozen=True)
class Projection:
    names: tuple[str, ...]
    cells: tuple[Cell, ...]
    of_rows: Callable[[Array], Array]  # from (rows, state) to (rows, coordinates)
    # The coordinates are the first state variables, and any others are velocities.
    shows_positions: bool = False

    @classmethod
    def choose(cls, system: System, firsts: Array, lasts: Array) -> Projection:
        """The user's features, or else what says most. Paths lead from `firsts` to `lasts`."""
        if names := system.feature_names[:2]:
            return cls(
                names, (None,) * len(names), lambda x: np.asarray(system.feature_values(x))[:, :2]
            )
        if system.dimension <= 2:
            return cls(system.state_names[:2], system.state_cells[:2], lambda x: x[:, :2], True)
        if system.has_order_parameter:
            return cls(
                ("order parameter",), (None,), lambda x: system.field("order_parameter", x, 0)
            )
        shown = _most_changed(system, firsts, lasts)
        cells = tuple(system.cells[axis] for axis in shown)
        return cls(tuple(system.variables[axis] for axis in shown), cells, lambda x: x[:, shown])

    def __call__(self, states: Array) -> Array:
        """Of states (..., state), some of which may be NaN."""
        points = np.full((*states.shape[:-1], len(self.names)), np.nan)
        known = np.isfinite(states[..., 0])
        points[known] = self.of_rows(states[known])
        return points


def _most_changed(system: System, firsts: Array, lasts: Array) -> list[int]:
    """The two positions that paths change most, beside their spread at the paths' beginnings."""
    periods = np.array([cell[1] - cell[0] if cell else 0.0 for cell in system.cells])
    firsts, lasts = firsts[:, : system.dimension], lasts[:, : system.dimension]
    changes = np.abs(offsets(lasts, firsts, periods)).mean(0)
    spreads = offsets(firsts, firsts[0], periods).std(0)
    scores = changes / spreads if spreads.all() else changes
    return sorted(np.argsort(-scores)[:2].tolist())
