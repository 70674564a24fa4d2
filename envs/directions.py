"""The few combinations of a system's many variables that its answer depends on.

Directions come in groups that hardly affect each other. The value is then a sum over the groups,
and each group's force depends on its own directions alone. Most systems have one group.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from rl_rare.envs.arrays import Array, Indices
from rl_rare.envs.numerics.jit import inline, jit
from rl_rare.envs.storage import stored


class AffineMap(NamedTuple):
    """A matrix by its nonzero entries, row after row, and an offset for each row."""

    edges: Indices
    columns: Indices
    entries: Array
    offsets: Array

    @classmethod
    def of(cls, matrix: Array, offsets: Array | float = 0.0) -> AffineMap:
        rows, columns = np.nonzero(matrix)
        edges = np.searchsorted(rows, np.arange(len(matrix) + 1))
        return cls(edges, columns.copy(), matrix[rows, columns], offsets + np.zeros(len(matrix)))

    def __call__(self, batch: Array) -> Array:
        """From (steps, columns, paths) to (steps, rows, paths)."""
        out = np.empty((len(batch), len(self.offsets), batch.shape[2]))
        _apply_at_all_steps(self, np.ascontiguousarray(batch), out)
        return out


@inline
def apply_map(affine: Any, source: Array, out: Array) -> None:
    """From (columns, paths) into (rows, paths)."""
    edges, columns, entries, offsets = affine
    for row in range(len(offsets)):
        target = out[row]
        for p in range(len(target)):
            target[p] = offsets[row]
        for k in range(edges[row], edges[row + 1]):
            _add_scaled(target, entries[k], source[columns[k]])


@inline
def _add_scaled(target: Array, factor: float, source: Array) -> None:
    for p in range(len(target)):
        target[p] += factor * source[p]


@jit
def _apply_at_all_steps(affine: Any, batch: Array, out: Array) -> None:
    for j in range(len(batch)):
        apply_map(affine, batch[j], out[j])


@stored("Directions")
@dataclass(frozen=True, eq=False)
class Directions:
    """In a group the most important direction comes first, and a small group is padded with zeros.

    Arrays of a batch are seen with the groups side by side, as (steps, size, groups × paths).
    """

    weights: Array  # (size, groups, state): a direction's coordinate is weights @ state + offset
    offsets: Array  # (size, groups)
    periods: Array  # (size, 2): the cell of a periodic variable, and otherwise zeros
    actions: Array  # (amounts, groups, noises): for a unit amount, which shifts the noise by one

    @property
    def groups(self) -> int:
        return int(self.weights.shape[1])

    def names(self, variables: tuple[str, ...]) -> tuple[str, ...]:
        """One that is a single variable keeps its name."""
        used = (np.flatnonzero(row.any(0)) for row in self.weights)
        return tuple(
            variables[own[0]] if len(own) == 1 else f"direction {number}"
            for number, own in enumerate(used, 1)
        )

    @property
    def cells(self) -> tuple[tuple[float, float] | None, ...]:
        return tuple((low, high) if low < high else None for low, high in self.periods.tolist())

    @cached_property
    def to_inputs(self) -> AffineMap:
        """Of several groups, the first input is the group's number."""
        weights, offsets = self.weights, self.offsets
        if self.groups > 1:
            weights = np.concatenate([np.zeros_like(weights[:1]), weights])
            offsets = np.vstack([np.arange(self.groups) + 0.5, offsets])
        return AffineMap.of(weights.reshape(offsets.size, -1), offsets.ravel())

    @cached_property
    def to_action(self) -> AffineMap:
        return AffineMap.of(self.actions.reshape(-1, self.actions.shape[2]).T)

    @cached_property
    def to_amounts(self) -> AffineMap:
        """The transpose of `to_action`."""
        return AffineMap.of(self.actions.reshape(-1, self.actions.shape[2]))

    def side_by_side(self, batch: Array) -> Array:
        """From (steps, rows × groups, paths)."""
        return batch.reshape(len(batch), -1, self.groups * batch.shape[2])

    def formulas(self, names: tuple[str, ...]) -> list[str]:
        """The first group's coordinates, as they would stand in a system file."""
        formulas = []
        for row, offset in zip(self.weights[:, 0], self.offsets[:, 0], strict=True):
            terms = [f"{w:+.8g}*{name}" for w, name in zip(row, names, strict=True) if w]
            formulas.append(f"({offset:.8g} {' '.join(terms)})")
        return formulas

    def coordinates(self, states: Array) -> Array:
        """Of states laid out as in a batch."""
        return self.side_by_side(self.to_inputs(states))[:, -len(self.weights) :]
