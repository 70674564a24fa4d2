"""Moves under steady random forces, with the weights that make them stand for plain ones.

A plain walker seldom climbs more than a kT or two in a move. A steady force is a cheap way to go
further, and only the mean of a move's noise tells it from no force.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rl_rare.agents.approximators.undriven import Pushed
from rl_rare.agents.walkers import Walkers
from rl_rare.envs.arrays import Array, Indices
from rl_rare.envs.errors import DivergenceError
from rl_rare.training import tuning
from rl_rare.training.pilot import Pilot


def pushed(pilot: Pilot, walkers: Walkers, steps: int, room: Array, heat: float = 1.0) -> Walkers:
    """Walkers take turns at the strengths in PUSH_COSTS. Each may climb its `room`, in kT.

    One whose push would take it much higher, or whose step is unstable, is given no weight.
    """
    task, size, key = pilot.task, pilot.task.force_size, pilot.next_key()
    costs = np.array(tuning.PUSH_COSTS)[:, None] / size
    variances = 2 * (costs + np.sqrt(costs)) / steps  # of each component of the noise's shift
    shifts = np.random.default_rng(key).normal(size=(size, len(walkers)))
    shifts *= np.sqrt(np.resize(variances, len(walkers)))
    moved = replace(walkers[np.arange(len(walkers))], log_weights=np.full(len(walkers), -np.inf))

    def advance(rows: Indices) -> Indices:
        """Returns the walkers that must try again, because others beside them diverged."""
        own = shifts[:, rows]
        force = Pushed(task, own * heat**0.5 * task.noise_scale[:, None])
        try:
            batch, later = pilot.setup.rollout.advance(
                force, key, walkers[rows], steps, heat, int(rows[0])
            )
        except DivergenceError as error:
            return np.delete(rows, error.paths) if error.paths else rows[:0]
        squares = np.square(batch.noises.sum(0) + batch.lived * own).sum(0) / batch.lived
        widenings = 1 + variances * batch.lived  # of the variance of the mean noise
        log_ratios = (squares * (1 - 1 / widenings) - size * np.log(widenings)) / 2
        top = log_ratios.max(0)
        factors = -top - np.log(np.exp(log_ratios - top).mean(0))
        later = replace(later, log_weights=walkers.log_weights[rows] + factors)
        for whole, part in zip(vars(moved).values(), vars(later).values(), strict=True):
            whole[..., rows] = part
        return rows[:0]

    (rows,) = np.nonzero(steps * np.square(shifts).sum(0) / 2 <= 2 * room.clip(0))
    for part in np.array_split(rows, 1 + len(rows) * steps // tuning.GRID_BATCH_STEPS):
        while len(part):
            part = advance(part)
    pilot.steps += len(rows) * steps
    return moved
