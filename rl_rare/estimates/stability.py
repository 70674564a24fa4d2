"""Whether the Euler step is near its limit of stability on the states that paths visit."""

from __future__ import annotations

import numpy as np

from rl_rare.envs.arrays import Array
from rl_rare.envs.system import System

_NEAR_LIMIT = 1.0  # beyond this the step overshoots a well's bottom; at 2 it is unstable
_STATES = 48  # for each time
_ITERATIONS = 12


def time_step_warnings(system: System | None, states: Array, times: Array) -> list[str]:
    """`states` are laid out as in a batch. An outside env does not show its force."""
    if system is None:
        return []
    # A rare visit to a wall does little harm.
    stiffness = float(np.quantile(step_stiffness(system, states, times), 0.95))
    if stiffness < _NEAR_LIMIT:
        return []
    plain = system.friction and not system.mass
    measure = "dt × curvature / friction" if plain else "dt × the fastest rate"
    return [
        f"The time step is near the limit of stability: {measure} reaches {stiffness:.2g} on the "
        "visited states, and the limit is 2. The estimate holds for these Euler steps, but not "
        f"for the continuous dynamics. Try env.dt={system.dt * 0.2 / stiffness:.1g} or less."
    ]


def step_stiffness(system: System, states: Array, times: Array) -> Array:
    """dt × the fastest rate at some of the states, which is 2 where the step becomes unstable."""
    spread = states[:, : system.dimension].std((0, 2))
    paths = slice(None, None, max(1, states.shape[2] // _STATES))
    stride = max(1, len(times) // 16)
    # A start that all paths share counts once, since it may lie on a kink.
    rates = np.concatenate(
        [
            _restoring_rate(system, np.unique(state[:, paths].T, axis=0), float(t), spread)
            for state, t in zip(states[::-stride], times[::-stride], strict=True)
        ]
    )
    return system.dynamics.stiffness(rates)


def _restoring_rate(system: System, state: Array, t: float, spread: Array) -> Array:
    """The size of the largest eigenvalue of ∂force/∂x over friction or mass, or of ∂drift/∂x."""
    n, name = system.dimension, "drift" if system.model.has("drift") else "force"
    inertia = np.array(system.mass or system.friction or 1.0)
    unit = 1e-5 * np.where(spread > 0, spread, 1.0)
    direction = np.random.default_rng(0).normal(size=(len(state), n))
    force, size = system.field(name, state, t), np.zeros(len(state))
    for _ in range(_ITERATIONS if n > 1 else 1):  # power iteration
        direction /= np.maximum(np.linalg.norm(direction, axis=1, keepdims=True), 1e-300)
        moved = state.copy()
        moved[:, :n] += unit * direction
        direction = np.nan_to_num(
            (system.model.evaluate(name, moved, t) - force) / (inertia * unit)
        )
        size = np.linalg.norm(direction, axis=1)
    return size
