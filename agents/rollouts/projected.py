"""The compiled loops for a system that is seen along a few directions.

At each step the state is mapped to its inputs, and the learnt amounts back to an action.
"""

from __future__ import annotations

from functools import cache
from typing import Any

import numba
import numpy as np
from numba import types

from rl_rare.agents.approximators import dense
from rl_rare.agents.approximators.base import Approximator
from rl_rare.agents.approximators.basis import KERNELS, LAYOUT, workspace
from rl_rare.agents.approximators.grid import Grid
from rl_rare.agents.approximators.perceptron import Perceptron
from rl_rare.agents.batch import Batch
from rl_rare.envs.arrays import Array
from rl_rare.envs.codegen import ADVANCE
from rl_rare.envs.directions import Directions, apply_map
from rl_rare.envs.numerics.jit import ARRAY_1D, ARRAY_2D, ARRAY_3D, jit

_MAP = types.Tuple((types.intp[::1], types.intp[::1], ARRAY_1D, ARRAY_1D))
_SHARED = (
    *(types.FunctionType(ADVANCE), ARRAY_1D, ARRAY_1D, _MAP, _MAP),
    types.Tuple((ARRAY_3D, ARRAY_3D, ARRAY_3D, ARRAY_2D, ARRAY_2D)),
)


def roll(
    directions: Directions, approximator: Approximator, batch: Batch, step: Any, times: Array
) -> None:
    """Fill the batch from its first states. `step` is the system's `advance` and its constants."""
    arrays = batch.states, batch.forces, batch.noises, batch.log_weights, batch.observables
    shared = *step, times, tuple(directions.to_inputs), tuple(directions.to_action), arrays
    if isinstance(approximator, Grid):
        basis = approximator.basis
        grid = *basis.readers, approximator.table(), basis.layout(batch.times)
        _on_grid()(*shared, *grid, basis.force_size, batch.values)
    else:
        assert isinstance(force := approximator.force, Perceptron)
        network = force.network()
        _on_network(numba.typeof(network))(*shared, network, force.clock(batch.times))


def _roll_grid(
    advance: Any,
    numbers: Array,
    times: Array,
    to_inputs: Any,
    to_action: Any,
    arrays: Any,
    locate: Any,
    gather: Any,
    table: Array,
    layout: Any,
    channels: int,
    values: Array,
) -> None:
    states, forces, noises, log_weights, observables = arrays
    steps, _, paths = forces.shape
    inputs = np.empty((len(to_inputs[3]), paths))
    side_by_side = inputs.reshape((1, len(layout[0]), -1))
    groups = len(inputs) // len(layout[0])
    amounts, work = np.empty((channels * groups, paths)), workspace(layout, groups * paths)
    for j in range(steps + 1):
        apply_map(to_inputs, states[j], inputs)
        locate(layout[0], side_by_side, 0, work[0], work[1])
        gather(table, layout[1], layout[2][j], layout[3][j], work)
        values[j] = 0.0
        for group in range(groups):
            vectors = work[2][group * paths :]
            for p in range(paths):
                values[j, p] += vectors[p, channels]
            for c in range(channels):
                for p in range(paths):
                    amounts[c * groups + group, p] = vectors[p, c]
        if j < steps:
            apply_map(to_action, amounts, forces[j])
            advance(states, forces, noises, log_weights, observables, j, times[j], numbers)


def _roll_network(
    advance: Any,
    numbers: Array,
    times: Array,
    to_inputs: Any,
    to_action: Any,
    arrays: Any,
    network: dense.Network,
    clocks: Array,
) -> None:
    states, forces, noises, log_weights, observables = arrays
    steps, _, paths = forces.shape
    inputs, amounts = np.empty((len(to_inputs[3]), paths)), np.empty((len(network.unit), paths))
    tiles = dense.tiles(network, paths)
    for j in range(steps):
        apply_map(to_inputs, states[j], inputs)
        dense.forward_in_tiles(network, inputs, clocks[j], tiles, amounts)
        apply_map(to_action, amounts, forces[j])
        advance(states, forces, noises, log_weights, observables, j, times[j], numbers)


@cache
def _on_grid() -> Any:
    return jit(_roll_grid, types.void(*_SHARED, *KERNELS, ARRAY_1D, LAYOUT, types.intp, ARRAY_2D))


@cache
def _on_network(network: Any) -> Any:
    return jit(_roll_network, types.void(*_SHARED, network, ARRAY_2D))
