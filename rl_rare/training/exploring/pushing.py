"""Moves under steady random forces, with the weights that make them stand for plain ones.

A plain walker seldom climbs more than a kT or two in a move. A steady force is a cheap way to go
further, and only the mean of a move's noise tells it from no force.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import orth

from rl_rare.agents.approximators.undriven import Pushed
from rl_rare.agents.walkers import Walkers
from rl_rare.envs.arrays import Array, Indices, Mask
from rl_rare.envs.errors import DivergenceError
from rl_rare.envs.numerics.noise import normals
from rl_rare.training import tuning
from rl_rare.training.pilot import Pilot


class Pushes(NamedTuple):
    walkers: Walkers  # with no weight, where they did not make their move
    lost: Mask  # those that felt no push, and yet diverged


class Pusher:
    """Walkers take turns at the strengths in PUSH_COSTS."""

    def __init__(self, pilot: Pilot, heat: float = 1.0) -> None:
        self.pilot, self.heat = pilot, heat
        self.divergence: DivergenceError | None = None  # the latest, if any
        # Orthonormal shifts of the noise. A push along an idle one would cost weight for nothing.
        task, self._axes = pilot.task, None
        if task.directions:
            actions = task.directions.actions.reshape(-1, task.force_size) / task.noise_scale
            self._axes = orth(actions.T)

    def __call__(self, walkers: Walkers, steps: int, room: Array | float = np.inf) -> Pushes:
        """One whose push would take it far higher than its `room`, in kT, stays where it is."""
        pilot, key = self.pilot, self.pilot.next_key()
        size = pilot.task.force_size if self._axes is None else self._axes.shape[1]
        costs, random = np.array(tuning.PUSH_COSTS)[:, None] / size, np.random.default_rng(key)
        variances = 2 * (costs + np.sqrt(costs)) / steps  # of each component of the noise's shift
        turns = np.tile(
            np.roll(variances[:, 0], random.integers(len(costs))), len(walkers) // len(costs) + 1
        )
        turns = turns[: len(walkers)]
        shifts = random.standard_normal((size, len(walkers))) * np.sqrt(turns)
        (rows,) = np.nonzero(steps * np.square(shifts).sum(0) / 2 <= 2 * np.maximum(room, 0))
        together = max(
            tuning.BATCH_PATHS[0], pilot.setup.rollout.batch_steps(pilot.undriven) // steps
        )
        parts = np.array_split(rows, 1 + len(rows) // together)
        moved, lost = Walkers(*map(np.copy, vars(walkers).values())), turns == 0
        moved.log_weights[:] = -np.inf
        advance = partial(self._advance, walkers, steps, key, variances, shifts)
        for own, later in filter(None, pilot.setup.workers.map_shared(advance, parts)):
            lost[own] = False
            for whole, part in zip(vars(moved).values(), vars(later).values(), strict=True):
                whole[..., own] = part
        pilot.steps += len(rows) * steps
        return Pushes(moved, lost)

    def _advance(
        self, walkers: Walkers, steps: int, key: int, variances: Array, shifts: Array, rows: Indices
    ) -> tuple[Indices | slice, Walkers] | None:
        """Walkers go so far up the walls that a step may be unstable, which must end only them."""
        task, rollout = self.pilot.task, self.pilot.setup.rollout
        while len(rows):
            is_run = rows[-1] - rows[0] < len(rows)  # which is far quicker to pick and to place
            places = slice(rows[0], rows[-1] + 1) if is_run else rows
            own, first = shifts[:, places], walkers[places]
            push = own if self._axes is None else self._axes @ own
            force = Pushed(task, push * self.heat**0.5 * task.noise_scale[:, None])
            try:
                batch, later = rollout.advance(force, key, first, steps, self.heat, int(rows[0]))
            except DivergenceError as error:
                self.divergence, rows = error, np.delete(rows, error.paths or slice(None))
                continue
            # The noise that follows a path's end has no say in it, so it may as well be counted.
            steps, paths = len(batch.observables), range(rows[0], rows[0] + len(rows))
            noises = normals(key, paths, range(steps), task.force_size).sum(0)
            noises = noises if self._axes is None else self._axes.T @ noises
            squares = np.square(noises + steps * own).sum(0) / steps
            factors = _log_factors(squares, steps, variances, len(own))
            return places, replace(later, log_weights=first.log_weights + factors)
        return None


def _log_factors(squares: Array, steps: int, variances: Array, size: int) -> Array:
    """ln(plain density / that of all pushes), from the squared mean noise in its own units."""
    distinct, counts = np.unique(variances, return_counts=True)
    widenings = 1 + distinct[:, None] * steps
    log_ratios = (squares * (1 - 1 / widenings) - size * np.log(widenings)) / 2
    top = log_ratios.max(0)
    return np.asarray(-top - np.log(counts @ np.exp(log_ratios - top) / len(variances)))
