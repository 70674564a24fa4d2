"""What the map says of the legs that lead to one goal: a first value, and where their paths go."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from rl_rare.envs.arrays import Array
from rl_rare.estimates.chain import AVOID, REACH, START
from rl_rare.training import tuning
from rl_rare.training.exploring.cell_map import AVOIDED, REACHED, CellMap
from rl_rare.training.exploring.mapping import Mapping


@dataclass(frozen=True)
class Routes:
    states: Array  # (rows, state): all along them, and on minor ones more than is their share
    log_chances: Array  # of the legs, one for each origin
    inputs: Array  # (inputs, cells): where in each cell its weight lies, as a force sees it
    values: Array  # (cells,): the log of what a path from there is worth
    duration: float  # of a path that arrives, in steps

    @classmethod
    def of(
        cls, mapping: Mapping, goal: int, origins: list[int], mark_chances: list[float]
    ) -> Routes:
        survey, found = mapping.survey, mapping.survey.map
        shares = [mapping.shares_in(well.core) for well in mapping.landscape.wells]
        inside = shares[goal] >= shares[goal].max() / 2 if goal >= 0 else found.visits < 0
        pairs = enumerate(zip(shares, mark_chances, strict=True))
        marks = found.in_one_move(
            sum(x * chance for j, (x, chance) in pairs if j != goal) + 0 * inside
        )
        chain, ends = found.chain(inside, marks), found.ends * ~inside
        gains = {REACH: ends[REACHED], AVOID: ends[AVOIDED]}.get(goal, inside)
        chances = chain.expected(gains)
        sources = [found.source if i == START else shares[i] * found.visits for i in origins]
        sources = [source / source.sum() for source in sources]
        firsts = np.array([source @ chances for source in sources]) + 1e-300
        visits = sum(
            chain.visits(each) * chances / p for each, p in zip(sources, firsts, strict=True)
        )
        misses = chain.expected((ends[REACHED] + ends[AVOIDED]) - gains * (goal < 0))
        worths = chances + misses * firsts.min() * np.exp(-tuning.MISS_WORTH)
        weights = np.minimum(visits, 1.0) ** tuning.ROUTE_POWER * _steepness(found, worths)
        weights *= (visits > math.exp(-tuning.DEPTH)) & ~inside
        states = survey.drawn(
            weights + 1e-300, tuning.KEPT_STATES, mapping.pilot.next_key() + goal % 2**16
        )
        (known,) = np.nonzero((worths > 0) & (np.bincount(survey.homes, minlength=len(worths)) > 0))
        examples = np.zeros(len(worths), np.intp)
        examples[survey.homes] = np.arange(len(survey.homes))
        inputs = mapping.coordinates.placed(
            survey.states[:, examples[known]], found.points[:, known]
        )
        return cls(
            states,
            np.log(firsts),
            inputs,
            np.log(worths[known]),
            float(np.sum(visits)) * found.lag / len(origins),
        )


def _steepness(found: CellMap, worths: Array) -> Array:
    """By how much the value changes when a path that arrives leaves each cell.

    Paths cross a steep slope in a few steps, so that the force is learnt least where it is largest.
    """
    moves, values = found.moves.tocoo(), np.log(worths + 1e-300)
    flows, changes = moves.data * worths[moves.col], np.abs(values[moves.col] - values[moves.row])
    totals, sums = (np.bincount(moves.row, x, len(worths)) for x in (flows, flows * changes))
    return np.asarray(np.clip(sums / (totals + 1e-300), *tuning.STEEPNESSES))
