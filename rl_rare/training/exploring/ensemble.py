"""Walkers that are copied and thinned so that every cell keeps a few, however unlikely it is.

This is a weighted ensemble (Huber and Kim, Biophys. J. 70, 97, 1996), whose weights count the
visits of one passage.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from rl_rare.agents.rollouts.branching import Populations
from rl_rare.envs.arrays import Array, Indices, Mask
from rl_rare.envs.cells import shortest
from rl_rare.training import tuning
from rl_rare.training.exploring.cell_map import DIVERGED, ENDS, CellMap, Moves
from rl_rare.training.exploring.lattice import Lattice, distinct, find

GOING = -1  # a walker's end, while it has none
_UNLIKELY = 1e-40  # a move that is rarer still would only fill the chain with slow subnormals
_WEIGHTLESS = 1e-200  # a lighter walker could underflow when it is copied


class Moved(NamedTuple):
    states: Array  # (state, walkers)
    ends: Indices  # one of ENDS, or GOING
    factors: Array  # on the weights, where moves were not drawn as the system draws them


class Engine(Protocol):
    """All that exploring asks of a system. States are (state, walkers)."""

    periods: Array  # of the coordinates, and 0 for one that has none
    step_cost: float  # in the steps of a small compiled system

    def coordinates(self, states: Array) -> Array:
        """(coordinates, walkers)."""

    def advance(self, states: Array, steps: int) -> Moved:
        """With no added force. Neighbouring walkers are often copies of each other."""


class ShortMoves(NamedTuple):
    """Of one round, to judge the cells' widths and the lag by."""

    homes: Indices  # a number for the cell that each set out from
    changes: Array  # (coordinates, walkers)
    factors: Array

    @property
    def sizes(self) -> Array:
        """The width of a Gaussian move. A mean square would be that of a few unstable steps."""
        means = np.abs(self.changes) @ self.factors / self.factors.sum()
        return np.asarray(math.sqrt(math.pi / 2) * means)


@dataclass(frozen=True)
class Ensemble:
    """Walkers are the last axis of each array."""

    lattice: Lattice
    states: Array
    points: Array
    weights: Array
    cells: Indices  # those that are occupied, in order
    homes: Indices  # the place of each walker's among them
    offsets: Array  # from its middle, in widths

    @classmethod
    def on(cls, lattice: Lattice, states: Array, points: Array, weights: Array) -> Ensemble:
        keys, offsets = lattice.locate(points)
        return cls(lattice, states, points, weights, *distinct(keys), offsets)

    @property
    def totals(self) -> Array:
        return np.asarray(np.bincount(self.homes, self.weights), float)

    @property
    def shares(self) -> Array:
        """Of each walker in its cell."""
        return np.asarray(self.weights / (self.totals[self.homes] + 1e-300))

    @property
    def followed(self) -> Mask:
        return self.totals > math.exp(-tuning.DEPTH - tuning.DEPTH_MARGIN)

    def moved(
        self,
        engine: Engine,
        lag: int,
        fresh: Ensemble,
        known: CellMap | None,
        random: np.random.Generator,
    ) -> tuple[Ensemble, Moves, ShortMoves]:
        """One round: even out the numbers, move all walkers, and add the `fresh` ones."""
        followed, shares = self.followed, self.shares
        middles = np.array([np.bincount(self.homes, shares * row) for row in self.offsets], float)
        layers = self._layers(middles, known)
        parents, weights = _resampled(layers, self.weights * followed[self.homes], random)
        # Long moves settle what is slow or hidden, and only short ones can climb a steep slope.
        is_long = random.random(len(parents)) < tuning.LONG_SHARE
        order, short = np.argsort(is_long, kind="stable"), len(parents) - int(is_long.sum())
        parents, lags = parents[order], (lag, lag * tuning.LONG_MOVE)
        groups = zip(np.split(parents, [short]), lags, strict=True)
        moved = [engine.advance(self.states.take(own, 1), n) for own, n in groups if len(own)]
        states, ends, factors = (np.concatenate(each, -1) for each in zip(*moved, strict=True))
        with np.errstate(all="ignore"):
            points = engine.coordinates(states)
            changes = shortest((points - self.points.take(parents, 1)).T, engine.periods).T
        stable = (np.abs(changes) < tuning.RUNAWAY * self.lattice.widths[:, None]).all(0)
        ends, homes = np.where(stable | (ends != GOING), ends, DIVERGED), self.homes[parents]
        (going,), weights = np.nonzero(ends == GOING), weights[order] * factors
        pairs = (states, fresh.states), (points, fresh.points), (weights, fresh.weights)
        later = Ensemble.on(self.lattice, *(np.hstack([x.take(going, -1), y]) for x, y in pairs))
        moves = self._moves(later, self.totals * followed, middles, homes, weights, ends)
        going = going[going < short]
        return later, moves, ShortMoves(homes[going], changes.take(going, 1), factors[going])

    def _layers(self, middles: Array, known: CellMap | None) -> Indices:
        """Each cell is cut into layers along its slope, so that walkers climb even a steep one.

        The weight gathers on a cell's low side, which shows the slope's direction.
        """
        if known is not None:
            places, is_known = find(known.cells, self.cells)
            middles = np.where(is_known, known.offsets[:, places], middles)
        uphill = -middles / (np.abs(middles).sum(0) + 1e-300)
        heights = np.einsum("ij,ij->j", self.offsets, uphill.take(self.homes, 1)) + 0.5
        layers = np.minimum(heights * tuning.LAYERS, tuning.LAYERS - 1).astype(np.intp)
        return np.asarray(self.homes * tuning.LAYERS + layers)

    def _moves(
        self,
        later: Ensemble,
        totals: Array,
        middles: Array,
        homes: Indices,
        weights: Array,
        ends: Indices,
    ) -> Moves:
        cells, places = distinct(np.append(self.cells, later.cells))
        (own, others), going = np.split(places, [len(self.cells)]), ends == GOING
        rows = own[homes[going]]
        columns = others[later.homes[: len(rows)]]
        is_likely = weights[going] > _UNLIKELY * totals[homes[going]]
        (left,) = np.nonzero((rows != columns) & is_likely)
        links = weights[going][left], (rows[left], columns[left])
        sums, ended = np.zeros((1 + len(middles), len(cells))), np.zeros((len(ENDS), len(cells)))
        sums[0, own], sums[1:, own] = totals, middles * totals
        np.add.at(ended, (ends[~going], own[homes[~going]]), weights[~going])
        between = sparse.coo_array(links, (len(cells),) * 2)
        return Moves(cells, between, sums[0], np.sign(sums[0]), ended, sums[1:])


def _resampled(
    layers: Indices, weights: Array, random: np.random.Generator
) -> tuple[Indices, Array]:
    """The parents and weights of new walkers. Each layer keeps its total."""
    (order,), count = np.nonzero(weights > _WEIGHTLESS), layers.max() + 1
    order = order[np.argsort(layers[order].astype(np.min_scalar_type(count)), kind="stable")]
    layers, weights = layers[order], weights[order]
    populations = Populations(layers, tuning.LAYER_WALKERS, np.log(weights))
    parents = populations.branch(0.0, random)
    new, own = np.exp(populations.log_weights), populations.members
    return order[parents], new * (np.bincount(layers, weights)[own] / np.bincount(own, new)[own])
