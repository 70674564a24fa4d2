"""Thermal noise that depends only on a key, the path's number and the step's.

So any split of a batch among threads or ranks draws the same paths, and a checkpoint needs no
generator state. Each path walks its own stretch of SplitMix64 (Steele, Lea and Flood, 2014).
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numba import uintp
from numpy.typing import NDArray

from rl_rare.envs.arrays import Array
from rl_rare.envs.numerics.elementary import from_bits, log, sincos
from rl_rare.envs.numerics.jit import inline, jit
from rl_rare.envs.numerics.lanes import interleaved

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_ONE_BITS = np.uint64(0x3FF0000000000000)
_TOGETHER = 512  # pairs, from as many steps as it takes, so that a few paths fill the vectors too


def noise_key(*labels: int) -> int:
    """An independent key for each tuple of non-negative integers, such as (seed, use, update)."""
    return int(np.random.SeedSequence([len(labels), *labels]).generate_state(1, np.uint64)[0])


@inline
def _mix(z: Any) -> Any:
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@inline
def _uniform(position: Any) -> float:
    """In (0, 1]."""
    return 2.0 - from_bits((_mix(position) >> np.uint64(12)) | _ONE_BITS)


@inline
def _draw(p: int, first: Array, second: Array, streams: Any, offset: Any) -> None:
    position = streams[uintp(p)] + offset
    first[uintp(p)], second[uintp(p)] = _uniform(position), _uniform(position + _GOLDEN)


@inline
def _take_log(p: int, first: Array) -> None:
    first[uintp(p)] = log(first[uintp(p)])


@inline
def _turn(p: int, first: Array, second: Array) -> None:
    radius = math.sqrt(-2.0 * first[uintp(p)])
    sine, cosine = sincos(2 * math.pi * second[uintp(p)])
    first[uintp(p)], second[uintp(p)] = radius * cosine, radius * sine


@jit
def fill_pairs(key: Any, first_path: int, first_pair: int, out: Array) -> None:
    """`out` is (pairs, 2, paths), which goes through the components of one step after another."""
    streams: NDArray[np.uint64] = np.empty(_TOGETHER, np.uint64)
    first, second = np.empty(_TOGETHER), np.empty(_TOGETHER)
    for low in range(0, out.shape[2], _TOGETHER):
        paths = min(_TOGETHER, out.shape[2] - low)
        most = max(1, min(len(out), _TOGETHER // paths))
        for p in range(paths):
            streams[p] = _mix(key + np.uint64(first_path + low + p) * _GOLDEN)
        for p in range(paths, most * paths):
            streams[p] = streams[p - paths] + np.uint64(2) * _GOLDEN
        for done in range(0, len(out), most):
            offset, pairs = np.uint64(2 * (first_pair + done)) * _GOLDEN, min(most, len(out) - done)
            # Box-Muller, in short loops, whose passes the processor can overlap.
            interleaved(_draw, pairs * paths, first, second, streams, offset)
            interleaved(_take_log, pairs * paths, first)
            interleaved(_turn, pairs * paths, first, second)
            for pair in range(pairs):
                for p in range(paths):
                    out[done + pair, 0, uintp(low + p)] = first[uintp(pair * paths + p)]
                    out[done + pair, 1, uintp(low + p)] = second[uintp(pair * paths + p)]


def normals(key: int, paths: range, steps: range, components: int) -> Array:
    """Unit normals, (steps, components, paths)."""
    first, count = steps.start * components, len(steps) * components
    pairs = np.empty(((first % 2 + count + 1) // 2, 2, len(paths)))
    fill_pairs(np.uint64(key), paths.start, first // 2, pairs)
    rows = pairs.reshape(-1, len(paths))[first % 2 :][:count]
    return rows.reshape(len(steps), components, len(paths))
