"""The Markov chain of the moves between cells.

It is solved by an elimination that never subtracts, so that a chance of e⁻¹⁰⁰ keeps its digits
(Grassmann, Taksar and Heyman, Oper. Res. 33, 1107, 1985).
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from rl_rare.envs.arrays import Array, Indices
from rl_rare.envs.numerics.jit import inline, jit

_BLOCK = 128  # cells that are eliminated in one pass over the matrix


class CellChain:
    """`moves[i, j]` is the chance of going from cell i to j, and `exits` that of ending.

    What is left of a row stays in its cell. Cells are eliminated from the last of `order` on.
    """

    def __init__(self, moves: sparse.csr_array, exits: Array, order: Indices | None = None) -> None:
        if order is None:  # neighbours get near numbers, which keeps the matrix banded
            order = reverse_cuthill_mckee(moves + moves.T, symmetric_mode=True)
        self._order, self._rank, entries = order, np.argsort(order), moves.tocoo()
        rows, columns = self._rank[entries.row], self._rank[entries.col]
        self._matrix = np.zeros(moves.shape)
        self._matrix[rows, columns] = entries.data
        first = np.arange(len(exits))
        np.minimum.at(first, np.maximum(rows, columns), np.minimum(rows, columns))
        self._first = np.minimum.accumulate(first[::-1])[::-1].copy()
        self._leaving = _eliminate(self._matrix, exits[order], self._first)

    def expected(self, gains: Array) -> Array:
        """From each cell, the total of the `gains` of all its moves until the path ends."""
        totals = self._gathered(gains)
        _substitute(self._matrix, self._leaving, self._first, totals)
        return totals[self._rank]

    def visits(self, source: Array) -> Array:
        """The moves that are made from each cell, by paths that begin as `source` says."""
        totals = source[self._order]
        _gather(self._matrix.T, self._leaving, self._first, totals)
        _substitute(self._matrix.T, self._leaving, self._first, totals)
        return totals[self._rank]

    def escape_times(self) -> Array:
        """From each cell, the moves until a path ends or is in one that is earlier in `order`."""
        return (self._gathered(np.ones(len(self._order))) / self._leaving)[self._rank]

    def _gathered(self, gains: Array) -> Array:
        totals = gains[self._order].astype(np.float64)
        _gather(self._matrix, self._leaving, self._first, totals)
        return totals


def _eliminate(matrix: Array, exits: Array, first: Indices) -> Array:
    """Route the paths through each cell in turn past it. Returns each one's chance of leaving.

    A block of cells at a time, so that nearly all of the work is products of matrices.
    """
    leaving = np.zeros_like(exits)
    for end in range(len(exits), 0, -_BLOCK):
        begin = max(0, end - _BLOCK)
        block, rest = slice(begin, end), slice(first[begin], begin)
        own, out, into = matrix[block, block].copy(), matrix[block, rest], matrix[rest, block]
        leaving[block], onward, back = _eliminate_block(own, exits[block] + out.sum(1))
        matrix[block, block], out[:], into[:] = own, onward @ out, into @ back
        shares = into / leaving[block]
        matrix[rest, rest] += shares @ out
        exits[rest] += shares @ (onward @ exits[block])
    return leaving


@jit
def _eliminate_block(matrix: Array, exits: Array) -> tuple[Array, Array, Array]:
    """With the matrices that do the same to the moves out of the block, and to those into it."""
    size = len(exits)
    leaving, onward, back = np.zeros(size), np.eye(size), np.eye(size)
    for k in range(size - 1, -1, -1):
        leaving[k] = exits[k] + matrix[k, :k].sum()
        for i in range(k):
            if matrix[i, k] > 0:
                share = matrix[i, k] / leaving[k]
                exits[i] += share * exits[k]
                _add_multiple(matrix[i, :k], share, matrix[k, :k])
                _add_multiple(onward[i, k:], share, onward[k, k:])
            if matrix[k, i] > 0:
                _add_multiple(back[i, k:], matrix[k, i] / leaving[k], back[k, k:])
    return leaving, onward, back.T


@inline
def _add_multiple(row: Array, factor: float, other: Array) -> None:
    for j in range(len(row)):
        row[j] += factor * other[j]


@jit
def _gather(matrix: Array, leaving: Array, first: Indices, totals: Array) -> None:
    for k in range(len(totals) - 1, -1, -1):
        own = totals[k] / leaving[k]
        for i in range(first[k], k):
            totals[i] += matrix[i, k] * own


@jit
def _substitute(matrix: Array, leaving: Array, first: Indices, totals: Array) -> None:
    for k in range(len(totals)):
        for j in range(first[k], k):
            totals[k] += matrix[k, j] * totals[j]
        totals[k] /= leaving[k]
