"""The rollout that fuses a system's Euler step with a grid basis or the mlp."""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np
from numba import types

from rl_rare.agents.approximators.base import Approximator
from rl_rare.agents.approximators.basis import KERNEL, LAYOUT, apply_stencil, workspace
from rl_rare.agents.approximators.grid import Grid
from rl_rare.agents.approximators.perceptron import Mlp
from rl_rare.agents.batch import Batch
from rl_rare.envs.arrays import Array
from rl_rare.envs.codegen import ADVANCE, compiled_step, constants
from rl_rare.envs.errors import DivergenceError
from rl_rare.envs.numerics.jit import ARRAY_1D, ARRAY_2D, ARRAY_3D, jit
from rl_rare.envs.numerics.noise import normals
from rl_rare.envs.system import System
from rl_rare.envs.task import Task


class CompiledRollout:
    def __init__(self, system: System) -> None:
        self.system, self.task = system, Task.of(system)

    def __call__(
        self,
        approximator: Approximator,
        key: int,
        paths: range,
        *,
        heat: float = 1.0,
        start: Array | None = None,
        steps: int | None = None,
    ) -> Batch:
        system = self.system
        noises = normals(key, paths, range(steps or system.steps or 0), self.task.force_size)
        batch = Batch.empty(self.task, noises, heat)
        batch.states[0] = np.array(system.start)[:, None] if start is None else start
        step = compiled_step(system), constants(system, heat)
        arrays = batch.states, batch.forces, noises, batch.log_weights, batch.observables
        if isinstance(approximator, Mlp):
            approximator.roll(*step, arrays, batch.times, batch.values)
        else:
            assert isinstance(approximator, Grid)
            basis = approximator.basis
            grid = basis.gather, approximator.table(), basis.layout(batch.times)
            _compiled()(*step, *grid, arrays, batch.times, batch.values)
        if len(noises) == system.steps:
            batch.observables[-1] += system.model.end(batch.states[-1].T, batch.times[-1])
            batch.values[-1] = 0.0
        _require_finite(batch, system.dt)
        return batch


def _require_finite(batch: Batch, dt: float) -> None:
    # A state that is not finite stays so, and a sum is not finite if a term is not.
    with np.errstate(all="ignore"):
        if np.isfinite(batch.states[-1].sum() + batch.observables.sum()):
            return
        totals = batch.states[1:].sum((1, 2)) + batch.observables.sum(1)
    raise DivergenceError.at_step(int(np.argmin(np.isfinite(totals))) + 1, dt)


def _roll(
    advance: Any,
    numbers: Array,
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
        apply_stencil(gather, table, layout, states, j, work)
        for p in range(paths):
            values[j, p] = vectors[p, components]
        if j < steps:
            for c in range(components):
                for p in range(paths):
                    forces[j, c, p] = vectors[p, c]
            advance(states, forces, noises, log_weights, observables, j, times[j], numbers)


@cache
def _compiled() -> Any:
    arrays = types.Tuple((ARRAY_3D, ARRAY_3D, ARRAY_3D, ARRAY_2D, ARRAY_2D))
    step = types.FunctionType(ADVANCE)
    return jit(
        _roll, types.void(step, ARRAY_1D, KERNEL, ARRAY_1D, LAYOUT, arrays, ARRAY_1D, ARRAY_2D)
    )
