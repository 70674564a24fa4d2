"""No force at all, for plain paths. A compiled batch of them keeps neither noises nor weights."""

from __future__ import annotations

import numpy as np
from torch import nn

from rl_rare.agents.approximators.base import Approximator
from rl_rare.envs.arrays import Array
from rl_rare.envs.task import Task


class Undriven(Approximator):
    def __init__(self, task: Task) -> None:
        super().__init__(task, nn.Module(), nn.Module())

    def forces(self, states: Array, times: Array) -> Array:
        return np.zeros((len(states), self.task.force_size, states.shape[2]))

    def values(self, states: Array, times: Array) -> Array:
        return np.zeros((len(states), states.shape[2]))


class Pushed(Undriven):
    """A steady force (force, paths) on each path, whatever its state. Its caller weighs it."""

    def __init__(self, task: Task, push: Array) -> None:
        super().__init__(task)
        self.push = push

    def forces(self, states: Array, times: Array) -> Array:
        return np.repeat(self.push[None], len(states), 0)
