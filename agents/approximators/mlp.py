"""A system's perceptrons for the force and the value, in units that follow from the system."""

from __future__ import annotations

import math
from functools import partial

import numpy as np
import torch

from rl_rare.agents.approximators.features import FeatureMlp, features_of
from rl_rare.agents.approximators.perceptron import Cells, Clock, Mlp, Perceptron
from rl_rare.envs.arrays import Array
from rl_rare.envs.regions.probes import around_start
from rl_rare.envs.task import Task

HIDDEN = [48, 48]
_LONG_TIME_STEPS = 100  # stands in for the horizon where there is none


def make_mlp(
    task: Task,
    box: Array,
    hidden: list[int] | None,
    seed: int,
    visited: Array | None = None,
    heat: float = 1.0,
) -> Mlp:
    """A force and a value that start at zero.

    Their inputs are scaled to the `visited` states (rows, state), or failing those to the `box`
    (state, 2). `heat` is the multiple of kT at which the event is common, so it measures its cost.
    """
    generator = torch.Generator().manual_seed(seed)
    make = partial(Perceptron, hidden=hidden or HIDDEN, generator=generator)
    # A force of this many thermal forces, kept up to the horizon, costs about `heat`.
    shift = math.sqrt(heat / (task.steps or _LONG_TIME_STEPS))
    if (features := features_of(task)) and task.system:
        # On a box's diagonal all particles would lie on top of each other.
        states = around_start(task.system, 256)[:192] if visited is None else visited
        typical, sizes = features.survey(states)
        unit = shift / sizes
        cells: Cells = [None] * typical.shape[1] if task.seen is task else task.seen.cells
    else:
        typical = np.linspace(box[:, 0], box[:, 1], 64) if visited is None else visited
        cells, unit = task.cells, shift * task.noise_scale
    force = make(typical, cells, Clock(task, sharpens=True), unit)
    value = make(typical, cells, Clock(task, sharpens=False), np.array([3 * math.sqrt(heat)]))
    return FeatureMlp(task, force, value, features) if features else Mlp(task, force, value)
