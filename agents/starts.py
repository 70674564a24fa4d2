"""Drawing the states from which paths begin."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from rl_rare.agents.approximators.base import Approximator
from rl_rare.agents.walkers import Walkers
from rl_rare.envs.arrays import Array, Indices

_UNTILTED = 0.1  # the share of starts drawn evenly, so that a poor value can hide none of them


class Starts:
    """States (rows, state) are favoured where the forces' values are high. Weights undo that."""

    def __init__(self, states: Array, forces: Sequence[Approximator]) -> None:
        self.states, forces = states, forces if len(states) > 1 else []
        values = [force.values(states.T[None], np.zeros(1))[0] for force in forces]
        worths = [np.exp(each - each.max()) for each in values or [np.zeros(len(states))]]
        worth = np.sum([each / each.sum() for each in worths], axis=0)
        self._chances = (1 - _UNTILTED) * worth / worth.sum() + _UNTILTED / len(states)
        self._ladder = np.cumsum(self._chances)

    def draw(self, key: int, count: int) -> tuple[Walkers, Indices]:
        """With the row of each."""
        uniforms = np.random.default_rng(key).random(count)
        rows = self._ladder.searchsorted(uniforms * self._ladder[-1])
        log_weights = -np.log(len(self.states) * self._chances[rows])
        return Walkers.at(self.states[rows].T, log_weights), rows
