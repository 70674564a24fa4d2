"""The one or two coordinates in which the mechanism of a transition is drawn."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from rl_rare.envs.arrays import Array
from rl_rare.envs.system import System

Cell = tuple[float, float] | None
_MINOR = 0.05  # a weight in a unit vector that would not show in a picture


@dataclass(frozen=True)
class Projection:
    names: tuple[str, ...]
    cells: tuple[Cell, ...]
    of_rows: Callable[[Array], Array]  # from (rows, state) to (rows, coordinates)
    # The coordinates are the first state variables, and any others are velocities.
    shows_positions: bool = False

    @classmethod
    def choose(cls, system: System, directions: list[dict[str, Any]]) -> Projection:
        """The user's features, or else what says most. `directions` are those of the force."""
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
        first = [{"weights": {name: 1.0}} for name in system.variables[:2]]
        return cls.along(system, directions[:2] or first)

    @classmethod
    def along(cls, system: System, directions: list[dict[str, Any]]) -> Projection:
        """A direction that is one variable is shown as that, and so is one with an angle in it."""
        names, cells, rows = [], [], []
        for number, each in enumerate(directions, start=1):
            row = np.array([each["weights"].get(name, 0.0) for name in system.variables])
            main = int(np.abs(row).argmax())
            periodic = any(
                cell and abs(w) > _MINOR for cell, w in zip(system.cells, row, strict=True)
            )
            alone = periodic or np.sort(np.abs(row))[-2] < _MINOR
            names.append(system.variables[main] if alone else f"direction {number}")
            cells.append(system.cells[main] if alone else None)
            rows.append(np.eye(len(row))[main] if alone else row)
        matrix = np.array(rows).T
        return cls(tuple(names), tuple(cells), lambda x: x[:, : system.dimension] @ matrix)

    def __call__(self, states: Array) -> Array:
        """Of states (..., state), some of which may be NaN."""
        points = np.full((*states.shape[:-1], len(self.names)), np.nan)
        known = np.isfinite(states[..., 0])
        points[known] = self.of_rows(states[known])
        return points
