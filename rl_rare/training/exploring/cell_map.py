"""What exploring leaves: the cells, and the chance of each move between them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from rl_rare.envs.arrays import Array, Indices, Mask
from rl_rare.training import tuning
from rl_rare.training.exploring.cell_chain import CellChain
from rl_rare.training.exploring.lattice import Lattice, distinct, find

ENDS = REACHED, AVOIDED, DIVERGED = range(3)


@dataclass(frozen=True)
class Moves:
    """Sums of the weights of walkers, by the cell that they set out from."""

    cells: Indices  # sorted, and the last axis of the arrays below
    between: sparse.coo_array  # of those that went to another cell
    totals: Array
    rounds: Array  # in which it had any walkers
    ends: Array  # (ENDS, cells)
    offsets: Array  # (coordinates, cells): times their offsets from the middle, in widths

    @classmethod
    def joined(cls, parts: Sequence[Moves]) -> Moves:
        cells, places = distinct(np.concatenate([part.cells for part in parts]))
        edges = np.cumsum([len(part.cells) for part in parts])
        pairs = list(zip(parts, np.split(places, edges[:-1]), strict=True))

        def total(name: str) -> Array:
            sums = np.zeros((*getattr(parts[0], name).shape[:-1], len(cells)))
            for part, own in pairs:
                sums[..., own] += getattr(part, name)
            return sums

        keys = [own[part.between.row] * len(cells) + own[part.between.col] for part, own in pairs]
        links, places = distinct(np.concatenate(keys))
        weights = np.bincount(places, np.concatenate([part.between.data for part in parts]))
        between = sparse.coo_array((weights, np.divmod(links, len(cells))), (len(cells),) * 2)
        return cls(cells, between, *map(total, ("totals", "rounds", "ends", "offsets")))

    def normalised(self) -> Moves:
        """With a weight of 1 in each cell that has any."""
        totals, between = np.where(self.totals > 0, self.totals, 1.0), self.between.copy()
        between.data = between.data / totals[between.row]
        ones, ends, offsets = (each / totals for each in (self.totals, self.ends, self.offsets))
        return Moves(self.cells, between, ones, self.rounds, ends, offsets)


@dataclass(frozen=True)
class CellMap:
    """Its times and chances can be off by several factors of e, so no estimate rests on them."""

    lattice: Lattice
    lag: int  # steps in a short move
    cells: Indices
    moves: sparse.csr_array  # the chance of each, to another cell
    ends: Array  # (ENDS, cells): likewise
    offsets: Array  # (coordinates, cells): where in its cell the weight lies
    source: Array  # the share of the starts in each cell
    leak: float  # a chance of ending in any move, so that a well with no known way out has a time

    @classmethod
    def of(cls, lattice: Lattice, lag: int, sums: Moves, starts: Array, leak: float) -> CellMap:
        """From normalised sums. A move into a cell that is left out counts as staying.

        Those are left out whose few moves on record lead nowhere, or only by a rare push, since
        they would pass for a trap.
        """
        moves, sound = sums.between.tocsr(), sums.rounds >= tuning.STRETCH
        while (more := (moves @ sound + sums.ends.sum(0) > tuning.NEGLIGIBLE) & ~sound).any():
            sound |= more
        (kept,) = np.nonzero(sound)
        cells, moves = sums.cells[kept], moves[kept][:, kept]
        places, known = find(cells, lattice.locate(starts)[0])
        source = np.bincount(places[known], minlength=len(cells)) / known.sum()
        ends, offsets = sums.ends[:, kept], sums.offsets[:, kept]
        return cls(lattice, lag, cells, moves, ends, offsets, source, leak)

    def chain(
        self,
        absorbing: Mask | None = None,
        marks: Array | float = 0.0,
        order: Indices | None = None,
    ) -> CellChain:
        """Paths also end in the `absorbing` cells, and with the chance `marks` in each move."""
        moves, exits = self.moves, self.ends.sum(0) + self.leak + marks
        if absorbing is not None:
            moves = moves.multiply(~absorbing[:, None]).tocsr()
            exits = np.where(absorbing, 1.0, exits)
        return CellChain(moves, exits, order)

    @property
    def mean_lag(self) -> float:
        return self.lag * (1 + tuning.LONG_SHARE * (tuning.LONG_MOVE - 1))

    def in_one_move(self, chance: Array) -> Array:
        """The chance of what has this `chance` in each step."""
        short, long = (1 - (1 - chance) ** (self.lag * n) for n in (1, tuning.LONG_MOVE))
        return np.asarray(short + tuning.LONG_SHARE * (long - short))

    @cached_property
    def _visits_of_one_path(self) -> Array:
        return self.chain().visits(self.source)

    @cached_property
    def starts_per_passage(self) -> float:
        """A path that touches avoid starts again, and any other end closes the passage."""
        closing = self.ends[REACHED] + self.ends[DIVERGED] + self.leak
        return 1 / float(self._visits_of_one_path @ closing)

    @cached_property
    def visits(self) -> Array:
        """The moves from each cell in one passage."""
        return self._visits_of_one_path * self.starts_per_passage

    def share_ending(self, end: int) -> float:
        return float(self.visits @ self.ends[end])

    @property
    def points(self) -> Array:
        """(coordinates, cells)."""
        return self.lattice.points(self.cells, self.offsets)
