"""Least squares on a grid's basis functions, at a sample of states."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
import torch
from scipy import sparse

from rl_rare.agents.approximators.axes import Axis
from rl_rare.envs.arrays import Array

_SMOOTHING = 0.01  # in samples: it decides only where there are none
_RIDGE = 1e-15  # any more would bend the continuation


class Regression:
    """`states` are (rows, state). Coefficients are flat, in the order of the grid's."""

    def __init__(self, axes: list[Axis], states: Array, weights: Array | None = None) -> None:
        self.axes, self.states = axes, states
        self.features = features(axes, states)
        weighted = self.features if weights is None else sparse.diags_array(weights) @ self.features
        self.projection = weighted.T.tocsr()
        self.overlap: Array = (self.projection @ self.features).toarray()

    @cached_property
    def roughness(self) -> sparse.csr_array:
        """The penalty that continues a function as a parabola where there are no states."""
        counts = [axis.count for axis in self.axes]
        total = _RIDGE * sparse.eye_array(math.prod(counts))
        for index, axis in enumerate(self.axes):
            differences = _differences(axis)
            before = sparse.eye_array(math.prod(counts[:index]))
            after = sparse.eye_array(math.prod(counts[index + 1 :]))
            along = sparse.kron(before, sparse.kron(differences.T @ differences, after))
            total = total + _SMOOTHING * along
        return total.tocsr()

    def fit(self, targets: Array) -> Array:
        """(rows, channels) give (channels, coefficients)."""
        sums = torch.from_numpy(self.projection @ targets)
        return torch.linalg.lu_solve(*self._factors, sums).numpy().T

    @cached_property
    def _factors(self) -> tuple[torch.Tensor, torch.Tensor]:
        # Torch, whose threads we control, and not NumPy: the bits must not depend on them.
        matrix = torch.from_numpy(self.overlap + self.roughness.toarray())
        return tuple(torch.linalg.lu_factor(matrix))


def features(axes: list[Axis], states: Array) -> sparse.csr_array:
    """Every basis function at every state, (rows, coefficients)."""
    rows = len(states)
    columns, products = np.zeros((1, rows), np.int32), np.ones((1, rows))
    for axis, x in zip(axes, states.T, strict=True):
        first, weights = axis.locate(x)
        own = ((first + np.arange(axis.support)[:, None]) % axis.count).astype(np.int32)
        columns = (columns[:, None] * axis.count + own).reshape(-1, rows)
        products = (products[:, None] * weights).reshape(-1, rows)
    starts = np.arange(rows + 1, dtype=np.int32) * len(columns)
    shape = rows, math.prod(axis.count for axis in axes)
    return sparse.csr_array((products.T.ravel(), columns.T.ravel(), starts), shape)


def _differences(axis: Axis) -> sparse.csr_array:
    identity = np.eye(axis.count)
    if axis.kind == "fourier":
        modes = (np.arange(axis.count) + 1) // 2
        return sparse.csr_array(identity * (2 * modes / axis.count) ** 3)
    if axis.periodic:
        identity = np.vstack([identity, identity[:3]])
    return sparse.csr_array(np.diff(identity, 3, axis=0))
