"""Algorithm 2 compiled, for Fourier modes on a ring times bins in the last state variable.

Each transition waits for the one before, so the time goes by the longest chain of operations.
"""

from __future__ import annotations

from functools import cache
from typing import Any

import numba
import numpy as np

from rl_rare.envs.arrays import Array
from rl_rare.envs.numerics.elementary import sincos
from rl_rare.envs.numerics.jit import inline


@inline
def _turned(angle: float, before: float) -> tuple[float, float]:
    """sincos(angle), sooner: that of the angle before is ready, and the turn is mostly small."""
    d = angle - before
    if not abs(d) < 0.2:  # the series are exact to rounding within this
        return sincos(angle)
    d2 = d * d
    d4 = d2 * d2
    odd = d * (1 - d2 * (1 / 6)) + d * d4 * (1 / 120 - d2 * (1 / 5040) + d4 * (1 / 362880))
    even = 1 - d2 * 0.5 + d4 * (1 / 24 - d2 * (1 / 720) + d4 * (1 / 40320 - d2 * (1 / 3628800)))
    sine, cosine = sincos(before)
    return sine * even + cosine * odd, cosine * even - sine * odd


@inline
def _write_modes(sine: float, cosine: float, count: int, modes: Array) -> None:
    modes[0], before_cos, before_sin, now_cos, now_sin = 1.0, 1.0, 0.0, cosine, sine
    for k in range(1, count // 2 + 1):
        modes[2 * k - 1], modes[2 * k] = now_cos, now_sin
        before_cos, now_cos = now_cos, 2 * cosine * now_cos - before_cos
        before_sin, now_sin = now_sin, 2 * cosine * now_sin - before_sin


@inline
def _bin(place: float, bins: int) -> int:
    """NaN becomes 0: a diverged path must never become an index."""
    return int(min(place, bins - 1.0)) if bins > 1 and place > 0.0 else 0


@cache
def kernel(compiled_step: Any, count: int, size: int) -> Any:
    """For a system's step, a number of modes and a number of state variables.

    `grid` is the origin and density of each axis, and `rates` is s, the three rates and the last
    one's slope. `theta`, `psi` (bins, modes), `state` and `sums` (log-weight, O, r̄, V) are
    updated.
    """
    advance = inline(compiled_step.py_func)

    def learn(
        numbers: Array,
        grid: Array,
        rates: Array,
        noises: Array,
        theta: Array,
        psi: Array,
        state: Array,
        sums: Array,
    ) -> None:
        s, force_rate, value_rate, reward_rate = rates[0], rates[1], rates[2], rates[3]
        states, force, noise = np.empty((2, size, 1)), np.empty((1, 1, 1)), np.empty((1, 1, 1))
        log_weight, observable = np.empty((1, 1)), np.empty((1, 1))
        here, there, mean_reward, value = np.empty(count), np.empty(count), sums[2], sums[3]
        angle = (state[0] - grid[0]) * grid[1]
        sine, cosine = sincos(angle)
        _write_modes(sine, cosine, count, here)
        row, u = _bin((state[size - 1] - grid[2]) * grid[3], len(psi)), 0.0
        for m in range(count):
            u += theta[row, m] * here[m]
        for n in range(len(noises)):
            force[0, 0, 0], noise[0, 0, 0] = u, noises[n]
            for i in range(size):
                states[0, i, 0] = state[i]
            advance(states, force, noise, log_weight, observable, 0, 0.0, numbers)
            for i in range(size):
                state[i] = states[1, i, 0]
            angle, before = (state[0] - grid[0]) * grid[1], angle
            sine, cosine = _turned(angle, before)
            _write_modes(sine, cosine, count, there)
            next_row = _bin((state[size - 1] - grid[2]) * grid[3], len(psi))
            u = next_value = overlap = 0.0
            for m in range(count):
                u += theta[next_row, m] * there[m]
                next_value += psi[next_row, m] * there[m]
                overlap += here[m] * there[m]
            delta = next_value + (log_weight[0, 0] - s * observable[0, 0] - mean_reward - value)
            force_step, value_step = force_rate * noises[n] * delta, value_rate * delta
            for m in range(count):
                theta[row, m] += force_step * here[m]
                psi[row, m] += value_step * here[m]
                here[m] = there[m]
            # The new force follows from the old, with no wait for a second sum.
            overlap = overlap if next_row == row else 0.0
            u, value, row = u + force_step * overlap, next_value, next_row
            mean_reward += (reward_rate + n * rates[4]) * delta
            sums[0] += log_weight[0, 0]
            sums[1] += observable[0, 0]
        sums[2], sums[3] = mean_reward, value

    # numba cannot cache a kernel that holds another function.
    return numba.njit(nogil=True, error_model="numpy", fastmath={"contract"})(learn)
