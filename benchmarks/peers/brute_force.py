"""Undriven paths on our own compiled step and random numbers, with no learning."""

from __future__ import annotations

import time
from dataclasses import replace

import numpy as np
from numba import types

from rl_rare.envs.arrays import Array
from rl_rare.envs.codegen import ADVANCE, compiled_step, constants
from rl_rare.envs.numerics.jit import ARRAY_1D, ARRAY_2D, ARRAY_3D, jit, pointer
from rl_rare.envs.numerics.noise import normals
from rl_rare.envs.system import System


def take_steps(advance, numbers, states, forces, noises, log_weights, observables, first):
    """Only the states and noises move on; the other arrays use one row, which stays in cache."""
    for j in range(len(noises)):
        t = (first + j) * numbers[0]
        advance(states[j:], forces, noises[j:], log_weights, observables, 0, t, numbers)


_SIGNATURE = types.void(
    types.FunctionType(ADVANCE),
    ARRAY_1D,
    ARRAY_3D,
    ARRAY_3D,
    ARRAY_3D,
    ARRAY_2D,
    ARRAY_2D,
    types.intp,
)
take_steps = jit(take_steps, _SIGNATURE)


class BareSteps:
    """Takes a fixed number of paths to the horizon, in arrays that it keeps."""

    def __init__(self, system: System, paths: int) -> None:
        self.system, self.paths, steps = system, paths, system.steps
        self._step = pointer(compiled_step(system)), constants(system)
        self._states = np.empty((steps + 1, len(system.start), paths))
        self._forces = np.zeros((1, system.dimension, paths))
        self._unused = np.empty((2, 1, paths))

    def __call__(self, start: Array, key: int, first_path: int = 0, first_step: int = 0) -> Array:
        """The states from the start on, (steps, state, paths), until the next call."""
        paths = range(first_path, first_path + self.paths)
        steps = range(first_step, self.system.steps)
        noises = normals(key, paths, steps, self.system.dimension)
        self._states[0] = np.reshape(start, (-1, 1))
        take_steps(*self._step, self._states, self._forces, noises, *self._unused, first_step)
        return self._states[: len(steps) + 1]


def seconds_per_step(system: System, paths: int = 128, steps: int = 1024) -> float:
    """Of one path, with its noise. No set is tested."""
    bare = BareSteps(replace(system, horizon=steps * system.dt), paths)
    bare(system.start, 0)  # compiles
    began, batches = time.process_time(), 40
    for batch in range(batches):
        bare(system.start, 0, batch * paths)
    return (time.process_time() - began) / (batches * paths * steps)
