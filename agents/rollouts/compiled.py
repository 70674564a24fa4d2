"""The rollout that fuses a system's step with a grid basis or the mlp."""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np
from numba import types

from rl_rare.agents.approximators import dense
from rl_rare.agents.approximators.base import Approximator
from rl_rare.agents.approximators.basis import KERNELS, LAYOUT, apply_stencil, workspace
from rl_rare.agents.approximators.grid import Grid
from rl_rare.agents.approximators.perceptron import Perceptron
from rl_rare.agents.approximators.undriven import Undriven
from rl_rare.agents.batch import Batch
from rl_rare.agents.rollouts import projected
from rl_rare.agents.rollouts.rollout import Rollout
from rl_rare.envs.arrays import Array
from rl_rare.envs.codegen import ADVANCE, compiled_step, constants
from rl_rare.envs.divergence import diverged
from rl_rare.envs.numerics.jit import ARRAY_1D, ARRAY_2D, ARRAY_3D, inline, jit, pointer
from rl_rare.envs.numerics.noise import fill_pairs, normals
from rl_rare.envs.system import System
from rl_rare.envs.task import Task

_NEAREST = 2048  # noises, which with their forces fill most of a core's own cache


class CompiledRollout(Rollout):
    def __init__(self, system: System) -> None:
        self.system, self.task = system, Task.of(system)

    def on(self, system: System) -> Rollout:
        return CompiledRollout(system)

    def _draw(
        self,
        approximator: Approximator,
        key: int,
        paths: range,
        heat: float,
        start: Array | None,
        steps: int,
        clock: int,
    ) -> Batch:
        task, t = self.task, self.task.problem.time(clock + np.arange(steps))
        if isinstance(approximator, Undriven):
            batch = Batch.plain(task, steps, len(paths), heat, clock)
            batch.states[0] = start
            step = pointer(compiled_step(self.system)), constants(self.system, heat)
            push = approximator.forces(batch.states[:1], t[:1])
            arrays = batch.states.swapaxes(0, 1), push, batch.observables
            _compiled_plain()(*step, np.uint64(key), paths.start, *arrays, t)
        else:
            noises = normals(key, paths, range(steps), task.force_size)
            batch = Batch.empty(task, noises, heat, clock)
            batch.states[0] = start
            self._drive(approximator, batch, heat, t)
        # Paths are stepped on past their ends, which keeps the loops free of branches.
        with np.errstate(all="ignore"):
            endings = task.problem.settle(
                batch.states[1:], np.full(len(paths), clock), batch.observables
            )
        batch.lived[:], batch.over[:], batch.hit[:] = endings
        batch.discard_after_ends()
        _require_finite(batch, self.system, clock)
        return batch

    def _drive(self, approximator: Approximator, batch: Batch, heat: float, t: Array) -> None:
        task, features, steps = self.task, self.task.features, len(t)
        advance = pointer(compiled_step(self.system, features is not None))
        step = advance, constants(self.system, heat)
        states, outputs, start = batch.states, batch.forces, batch.states[:1]
        if features:
            inputs, state = len(features.cells), slice(len(features.cells), -task.force_size)
            states = np.empty((steps + 1, inputs + task.state_size + task.force_size, batch.paths))
            states[:1, :inputs], states[:1, state] = features.inputs(start), start
            outputs = np.empty((steps, features.count, batch.paths))
        arrays = states, outputs, batch.noises, batch.log_weights, batch.observables
        if task.directions:
            projected.roll(task.directions, approximator, batch, step, t)
        elif isinstance(approximator, Grid):
            basis = approximator.basis
            grid = *basis.readers, approximator.table(), basis.layout(batch.times)
            _compiled()(*step, *grid, arrays, t, batch.values)
        else:
            assert isinstance(force := approximator.force, Perceptron)
            dense.roll(force.network(), force.clock(batch.times), *step, arrays, t)
        if features:
            batch.states[:], batch.forces[:] = states[:, state], states[1:, -task.force_size :]
        if not isinstance(approximator, Grid):
            batch.values[:] = approximator.values(batch.states, batch.times)


def _require_finite(batch: Batch, system: System, clock: int) -> None:
    # A state that is not finite stays so, and a sum is not finite if a term is not.
    with np.errstate(all="ignore"):
        has_formula = any(map(system.model.has, ("A", "B", "end")))
        if np.isfinite(batch.states[-1].sum() + (batch.observables.sum() if has_formula else 0)):
            return
        totals = batch.states[1:].sum(1) + batch.observables
    j, path = divmod(int(np.argmin(np.isfinite(totals))), totals.shape[1])
    error = diverged(system, clock + j + 1, *batch.states[j : j + 2, :, path])
    error.paths = np.flatnonzero(~np.isfinite(totals).all(0)).tolist() or [path]
    raise error


def _roll(
    advance: Any,
    numbers: Array,
    locate: Any,
    gather: Any,
    table: Array,
    layout: Any,
    arrays: Any,
    times: Array,
    values: Array,
) -> None:
    states, forces, noises, log_weights, observables = arrays
    steps, components, paths = forces.shape
    work = workspace(layout, paths)
    vectors = work[2]
    for j in range(steps + 1):
        apply_stencil(locate, gather, table, layout, states, j, work)
        for p in range(paths):
            values[j, p] = vectors[p, components]
        if j < steps:
            for c in range(components):
                for p in range(paths):
                    forces[j, c, p] = vectors[p, c]
            advance(states, forces, noises, log_weights, observables, j, times[j], numbers)


def _roll_plain(
    advance: Any,
    numbers: Array,
    key: Any,
    first_path: int,
    states: Array,
    push: Array,
    observables: Array,
    times: Array,
) -> None:
    """Noise is drawn a few steps at a time, so that it never leaves the nearest cache."""
    (size, _, paths), components = states.shape, push.shape[1]
    length = 2 * max(1, min(_NEAREST // push.size, len(times) + 1) // 2)
    pairs = np.empty((length * components // 2, 2, paths))
    recent, forces = np.empty((length + 1, size, paths)), np.empty((length, components, paths))
    noises, log_weights = pairs.reshape(forces.shape), np.empty((length, paths))
    for j in range(length):
        _copy(push[0], forces[j])
    for first in range(0, len(times), length):
        fill_pairs(key, first_path, first * components // 2, pairs)
        steps, gains = min(length, len(times) - first), observables[first:]
        for i in range(size):
            _copy(states[i, first : first + 1], recent[0, i : i + 1])
        for j in range(steps):
            advance(recent, forces, noises, log_weights, gains, j, times[first + j], numbers)
        for i in range(size):
            _copy(recent[1 : steps + 1, i], states[i, first + 1 :])


@inline
def _copy(rows: Array, out: Array) -> None:
    """numba's own assignment is slow, and slow to compile."""
    for j in range(len(rows)):
        for p in range(rows.shape[1]):
            out[j, p] = rows[j, p]


_STEP = types.FunctionType(ADVANCE), ARRAY_1D
_ARRAYS = types.Tuple((ARRAY_3D, ARRAY_3D, ARRAY_3D, ARRAY_2D, ARRAY_2D))


@cache
def _compiled() -> Any:
    return jit(_roll, types.void(*_STEP, *KERNELS, ARRAY_1D, LAYOUT, _ARRAYS, ARRAY_1D, ARRAY_2D))


@cache
def _compiled_plain() -> Any:
    own = types.uint64, types.intp, ARRAY_3D, ARRAY_3D, ARRAY_2D, ARRAY_1D
    return jit(_roll_plain, types.void(*_STEP, *own))
