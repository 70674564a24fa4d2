"""A perceptron's forward and backward passes on the CPU, compiled and free of the GIL.

They mirror `Perceptron`, in float32, on tiles of paths that are small enough to stay in cache and
to keep BLAS on one thread. A tile's rows are 1, the inputs, and each hidden layer's activations.
"""

from __future__ import annotations

import math
from functools import cache
from typing import Any, NamedTuple

import numba
import numpy as np
from numba import types

from rl_rare.envs.arrays import Array
from rl_rare.envs.codegen import ADVANCE
from rl_rare.envs.numerics.elementary import sin
from rl_rare.envs.numerics.jit import ARRAY_1D, ARRAY_2D, ARRAY_3D, inline, jit

_TILE = 64
_ONE, _HALF, _THIRD, _SIXTH = (np.float32(1 / n) for n in (1, 2, 3, 6))
_ZERO = np.float32(0)


class Network(NamedTuple):
    weights: tuple[Any, ...]  # each layer reads all the rows before it
    encoding: Array  # (inputs from the state, 5): column, frequency, phase, centre, width
    unit: Array  # (outputs,)


@jit
def _tile(network: Network, paths: int) -> Any:
    return np.ones((network.weights[-1].shape[1], paths), np.float32)


@inline
def _encode(network: Network, state: Array, first: int, clock: Array, rows: Any) -> None:
    for index in range(len(network.encoding)):
        column, frequency, phase, centre, width = network.encoding[index]
        x, row, inverse = state[int(column), first:], rows[1 + index], 1 / width
        if frequency:
            for p in range(len(row)):
                row[p] = (sin(frequency * x[p] + phase) - centre) * inverse
        else:
            for p in range(len(row)):
                row[p] = (x[p] - centre) * inverse
    for index in range(1, len(clock)):
        rows[len(network.encoding) + index] = clock[index]


@inline
def _hidden(network: Network, rows: Any, sums: Any) -> None:
    """Fill the hidden rows, and keep in `sums` what their hard swish was applied to."""
    for layer in range(len(network.weights) - 1):
        matrix = network.weights[layer]
        width, known = matrix.shape
        np.dot(matrix, rows[:known], sums[known : known + width])
        before, after = sums[known : known + width].ravel(), rows[known : known + width].ravel()
        for i in range(len(before)):
            after[i] = before[i] * min(max(before[i] * _SIXTH + _HALF, _ZERO), _ONE)


@jit
def _forward(
    network: Network, state: Array, first: int, clock: Array, rows: Any, sums: Any, out: Array
) -> None:
    _encode(network, state, first, clock, rows)
    _hidden(network, rows, sums)
    outputs = np.dot(network.weights[-1], rows)
    for c in range(len(outputs)):
        scale, source, target = network.unit[c] * clock[0], outputs[c], out[c, first:]
        for p in range(len(source)):
            target[p] = scale * source[p]


@inline
def tiles(network: Network, paths: int) -> Any:
    """Room for the rows and sums of a whole tile, and of the paths that are left over."""
    whole, rest = _tile(network, _TILE), _tile(network, paths % _TILE)
    return (whole, np.empty_like(whole)), (rest, np.empty_like(rest))


@inline
def forward_in_tiles(network: Network, state: Array, clock: Array, room: Any, out: Array) -> None:
    paths = state.shape[1]
    for first in range(0, paths, _TILE):
        rows, sums = room[0] if first + _TILE <= paths else room[1]
        _forward(network, state, first, clock, rows, sums, out)


@jit
def evaluate(network: Network, states: Array, clocks: Array) -> Array:
    """(steps, outputs, paths). Each row of `clocks` is the output's gain, then inputs."""
    steps, _, paths = states.shape
    out = np.empty((steps, len(network.unit), paths))
    for first in range(0, paths, _TILE):
        rows = _tile(network, min(_TILE, paths - first))
        sums = np.empty_like(rows)
        for j in range(steps):
            _forward(network, states[j], first, clocks[j], rows, sums, out[j])
    return out


@jit
def gradient(network: Network, states: Array, clocks: Array, factors: Array) -> Any:
    """Each layer's gradient of Σ factors × outputs, over steps, outputs and paths."""
    steps, outputs, paths = factors.shape
    totals = [np.zeros_like(matrix) for matrix in network.weights]
    for first in range(0, paths, _TILE):
        rows = _tile(network, min(_TILE, paths - first))
        sums, top = np.empty_like(rows), np.empty((outputs, rows.shape[1]), np.float32)
        for j in range(steps):
            _encode(network, states[j], first, clocks[j], rows)
            _hidden(network, rows, sums)
            for c in range(outputs):
                scale, source, target = (
                    network.unit[c] * clocks[j, 0],
                    factors[j, c, first:],
                    top[c],
                )
                for p in range(len(target)):
                    target[p] = scale * source[p]
            _backward(network, rows, sums, top, totals)
    return totals


@inline
def _backward(network: Network, rows: Any, sums: Any, top: Any, totals: Any) -> None:
    _add(totals[-1], np.dot(top, rows.T))
    slopes = np.dot(network.weights[-1].T, top)
    for layer in range(len(network.weights) - 2, -1, -1):
        matrix = network.weights[layer]
        width, known = matrix.shape
        own = slopes[known : known + width]
        before, flat = sums[known : known + width].ravel(), own.ravel()
        for i in range(len(flat)):
            outside = _ONE if before[i] > 0 else _ZERO
            flat[i] *= before[i] * _THIRD + _HALF if math.fabs(before[i]) < 3 else outside
        _add(totals[layer], np.dot(own, rows[:known].T))
        if layer:
            _add(slopes[:known], np.dot(matrix.T, own))


@inline
def _add(total: Any, term: Any) -> None:
    """numba's += on arrays does not vectorise."""
    into, source = total.ravel(), term.ravel()
    for i in range(len(into)):
        into[i] += source[i]


def roll(
    network: Network, clocks: Array, advance: Any, numbers: Array, arrays: Any, times: Array
) -> None:
    """Step a batch's `arrays` with a system's compiled `advance`, driven by the network."""
    _compiled(numba.typeof(network))(network, clocks, advance, numbers, arrays, times)


def _roll(
    network: Network, clocks: Array, advance: Any, numbers: Array, arrays: Any, times: Array
) -> None:
    states, forces, noises, log_weights, observables = arrays
    steps, _, paths = forces.shape
    room = tiles(network, paths)
    for j in range(steps):
        forward_in_tiles(network, states[j], clocks[j], room, forces[j])
        advance(states, forces, noises, log_weights, observables, j, times[j], numbers)


@cache
def _compiled(network: Any) -> Any:
    arrays = types.Tuple((ARRAY_3D, ARRAY_3D, ARRAY_3D, ARRAY_2D, ARRAY_2D))
    return jit(
        _roll,
        types.void(network, ARRAY_2D, types.FunctionType(ADVANCE), ARRAY_1D, arrays, ARRAY_1D),
    )
