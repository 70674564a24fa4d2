"""Following plain paths into every cell that a passage could visit, however seldom.

Every few rounds the chain of the walkers' moves sets the weight of each cell, so that no slow
process has to be waited for. Exploring ends when it finds nothing new.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from rl_rare.envs.arrays import Array, Indices, Mask
from rl_rare.envs.cells import shortest
from rl_rare.training import tuning
from rl_rare.training.exploring.cell_map import DIVERGED, REACHED, CellMap, Moves
from rl_rare.training.exploring.ensemble import GOING, Engine, Ensemble, ShortMoves
from rl_rare.training.exploring.lattice import Lattice, find


@dataclass(frozen=True)
class Survey:
    """What has been found so far."""

    map: CellMap
    states: Array  # (state, walkers)
    homes: Indices  # the place of each one's cell in the map
    shares: Array  # each one's part of the weight in its cell
    depth: float  # a passage visits the cells that were found of late at most e^−depth times
    spreading: int  # the coordinate along which they lie furthest out

    def drawn(self, weights: Array, count: int, key: int) -> Array:
        """States (rows, state), from cells in proportion to their `weights`."""
        chances = weights[self.homes] / weights.max() * self.shares + 1e-300
        rows = np.random.default_rng(key).choice(len(chances), count, p=chances / chances.sum())
        return self.states.T[rows]


class Explorer:
    def __init__(self, engine: Engine, starts: Array, key: int, effort: float = 1.0) -> None:
        """`starts` is (state, count). With less `effort` the map is coarser, but no less deep."""
        self.engine, self.starts, self.random = engine, starts, np.random.default_rng(key)
        self.start_points = engine.coordinates(starts)
        self.most_cells = tuning.CELLS[len(engine.periods)] * effort
        self.lag, self.rounds, self.cost = 1, 0, 0.0
        self.starts_per_passage = self.visits = 1.0
        self._log_steps: list[float] = []  # of a passage, by each solution
        self.walkers = self._fresh(self._first_lattice())
        self._seen = self.walkers.cells  # that have ever been in the chain
        self._forget()

    def surveys(self, least_cost: float, most_cost: float) -> Iterator[Survey]:
        """Ever better ones, until nothing new is found or the steps are spent."""
        depths = list[float]()
        while True:
            short = self._stretch(tuning.STRETCH_SHARE * self.rounds)
            found = self._reweigh()
            new = ~find(self._seen, found.cells)[1]
            self._seen = np.union1d(self._seen, found.cells)
            # A few cells on steep walls are found late for ever, and lead nowhere.
            newest = np.sort(found.visits * new)[-1 - int(tuning.STRAGGLERS * len(new))]
            depths = [*depths[1 - tuning.KEPT_STRETCHES :], -math.log(newest + 1e-300)]
            yield self._survey(found, min(tuning.DEPTH, *depths), new)
            if (self._is_steady and min(depths) >= tuning.DEPTH) or self.cost > most_cost:
                break
            self._adapt_lag(short)
        # A small map is found so quickly that its chances would be needlessly rough.
        more = tuning.KEPT_STRETCHES * (self.cost < least_cost)
        while more > 0 or not (self._is_steady or self.cost > most_cost):
            self._stretch(least_cost / self.cost * self.rounds / tuning.KEPT_STRETCHES / 2)
            found, more = self._reweigh(), more - 1
            yield self._survey(found, min(tuning.DEPTH, *depths), found.visits < 0)

    @property
    def _is_steady(self) -> bool:
        """Whether the time of a passage has held since a solution that shares none of its moves.

        One lucky leap opens a false way over a barrier, for as long as its stretch is kept.
        """
        if self._map is None or len(self._kept) < tuning.KEPT_STRETCHES:
            return False
        change = np.ptp(self._log_steps[-1 - tuning.KEPT_STRETCHES :])
        return bool(change < tuning.DEPTH_MARGIN and self._map.share_ending(REACHED) > 0)

    def _first_lattice(self) -> Lattice:
        """Cells as wide as a step. They grow when there are too many of them."""
        engine, squares = self.engine, []
        states = self.starts[:, self.random.integers(self.starts.shape[1], size=tuning.PILOT_PATHS)]
        for _ in range(tuning.STRETCH):
            later, ends, factors = engine.advance(states, 1)
            later = np.where(ends == DIVERGED, states, later)
            changes = engine.coordinates(later) - engine.coordinates(states)
            squares.append(factors @ np.square(shortest(changes.T, engine.periods)) / len(factors))
            states = np.where(ends == GOING, later, states)
        widths = tuning.CELL_WIDTH * np.sqrt(np.median(squares, axis=0))
        widths = np.where(widths > 0, widths, 1.0)
        return Lattice.fitted(self.start_points[:, 0] - widths / 2, widths, engine.periods)

    def _fresh(self, lattice: Lattice) -> Ensemble:
        """Walkers at the start, which together weigh one passage."""
        count = tuning.LAYERS * tuning.LAYER_WALKERS
        rows = self.random.integers(self.starts.shape[1], size=count)
        weights = np.full(count, self.starts_per_passage / count)
        return Ensemble.on(lattice, self.starts[:, rows], self.start_points[:, rows], weights)

    def _forget(self) -> None:
        """Moves on another lattice, or of another lag, cannot be added to the new ones."""
        self._moves: list[Moves] = []
        self._kept: list[tuple[Moves, Ensemble]] = []  # of each stretch, and from its end
        self._map: CellMap | None = None

    def _stretch(self, rounds: float) -> ShortMoves:
        """The rounds between two solutions of the chain."""
        self._moves, steps = [], 1 + tuning.LONG_SHARE * tuning.LONG_MOVE
        while len(self._moves) < max(tuning.STRETCH, rounds):
            fresh = self._fresh(self.walkers.lattice)
            self.walkers, moves, short = self.walkers.moved(
                self.engine, self.lag, fresh, self._map, self.random
            )
            self._moves.append(moves)
            each = tuning.WALKER_COST + steps * self.lag * self.engine.step_cost
            self.cost += tuning.ROUND_COST + each * len(self.walkers.weights)
            self.rounds += 1
            while self.walkers.followed.sum() > self.most_cells:
                self._coarsen(short)
        return short

    def _reweigh(self) -> CellMap:
        """Solve the chain of the latest moves, and give each cell's walkers its weight."""
        walkers, latest = self.walkers, Moves.joined(self._moves).normalised()
        self._kept = [*self._kept[1 - tuning.KEPT_STRETCHES :], (latest, walkers)]
        moves = Moves.joined([moves for moves, _ in self._kept]).normalised()
        # Even the rarest trap then gains weight at each solution, until its way out is known.
        leak = max(1e-250, math.exp(-tuning.DEPTH - 3 * tuning.DEPTH_MARGIN) / self.visits)
        found = CellMap.of(walkers.lattice, self.lag, moves, self.start_points, leak)
        visits, own = np.zeros(len(moves.cells)), np.searchsorted(moves.cells, found.cells)
        visits[own] = found.visits
        visits = np.where(visits > 0, visits, visits @ moves.between)  # what enters the newest
        weights = (
            walkers.shares * visits[np.searchsorted(moves.cells, walkers.cells)][walkers.homes]
        )
        self._map, self.walkers = found, replace(walkers, weights=weights)
        self.starts_per_passage, self.visits = found.starts_per_passage, float(found.visits.sum())
        self._log_steps.append(math.log(self.visits * self.lag))
        return found

    def _coarsen(self, short: ShortMoves) -> None:
        """Widen the cells where they are narrowest beside a move, unless few are left there."""
        walkers, old = self.walkers, self.walkers.lattice
        levels = np.array([len(set(row)) for row in old.places(walkers.cells[walkers.followed])])
        enough = levels >= tuning.LEAST_LEVELS * self.most_cells ** (1 / len(levels))
        widened = np.arange(len(levels)) == np.argmax((short.sizes / old.widths + 1e-300) * enough)
        lattice, seen = (
            old.scaled(np.where(widened, tuning.COARSENING, 1.0)),
            old.points(self._seen),
        )
        self.walkers = Ensemble.on(lattice, walkers.states, walkers.points, walkers.weights)
        self._forget()
        self._seen = np.unique(lattice.locate(seen)[0])

    def _adapt_lag(self, short: ShortMoves) -> None:
        """Moves should cross a good part of a cell, but not be so long that walkers only fall."""
        widths, (homes, changes, factors) = self.walkers.lattice.widths, short
        changes, counts = changes / widths[:, None], np.bincount(homes, factors)
        if not (full := counts > tuning.LAYER_WALKERS).any():
            return
        drifts = sum(
            (np.bincount(homes, row * factors)[full] / counts[full]) ** 2 for row in changes
        )
        squares = np.bincount(homes, np.square(changes).sum(0) * factors)[full] / counts[full]
        steepness = np.quantile(drifts / (squares - drifts + 1e-300), tuning.STEEP_CELLS)
        excess = max(steepness / tuning.STEEPEST, (short.sizes / widths).max() ** 2, 0.25)
        lag = int(np.clip(self.lag / min(excess, 2.0), 1, tuning.LONGEST_LAG))
        if not 0.5 < excess < 2 and lag != self.lag:
            self.lag = lag
            self._forget()

    def _survey(self, found: CellMap, depth: float, new: Mask) -> Survey:
        kept = [walkers for _, walkers in self._kept]
        homes, known = find(found.cells, np.concatenate([w.cells[w.homes] for w in kept]))
        homes, shares = homes[known], np.concatenate([w.shares for w in kept])[known]
        shares /= np.bincount(homes, shares)[homes] + 1e-300
        places = found.lattice.places(found.cells)
        latest, old = places[:, np.argmax(found.visits * new)], places[:, ~new | new.all()]
        beyond = np.maximum(latest - old.max(1), old.min(1) - latest) / (1 + np.ptp(old, axis=1))
        states = np.hstack([w.states for w in kept])[:, known]
        return Survey(found, states, homes, shares, depth, int(np.argmax(beyond)))
