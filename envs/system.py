"""What a diffusive system is: its constants, and a model that gives forces and observables."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from rl_rare.envs.arrays import Array
from rl_rare.envs.dynamics import control as dynamics
from rl_rare.envs.errors import InputError


class Model(Protocol):
    """The functions of a system. `state` is (paths, positions then velocities)."""

    @property
    def has_target(self) -> bool: ...

    def force(self, state: Array, t: float) -> Array:
        """The system's own force, (paths, positions)."""

    def potential(self, state: Array, t: float) -> Array | None:
        """The potential energy, or None where the system has only a force."""

    def increment(self, state: Array, displacement: Array, t: float, dt: float) -> Array:
        """A dt + B·dx of one step, with A and B taken at its start."""

    def end(self, state: Array, t: float) -> Array:
        """The observable's last term: the target's indicator, or `end`."""

    def order_parameter(self, state: Array) -> Array | None:
        """One number for each path that measures progress to the target, if there is one."""


@dataclass(frozen=True, eq=False)
class System:
    """A diffusive system and the question asked of it. Make one with `define_system`."""

    name: str
    variables: tuple[str, ...]
    model: Model = field(repr=False)
    start: tuple[float, ...]  # positions, then velocities if there is inertia
    dt: float
    horizon: float | None  # None is the long-time limit
    kT: float
    friction: tuple[float, ...]
    mass: tuple[float, ...] | None
    # A periodic variable is kept in [low, high); the others have None.
    cells: tuple[tuple[float, float] | None, ...]
    s: float | None  # None only with a target
    # A point inside the target: positions or a whole state, or one value of the order parameter.
    guide: tuple[float, ...] | None = None
    # A torch function from positions (paths, positions) to what the mlp sees, (paths, features).
    features: Callable[[Any], Any] | None = field(default=None, repr=False)
    # The plain values that rebuild this system; None if it holds Python callables.
    definition: Mapping[str, Any] | None = field(default=None, repr=False)
    builtin: bool = False  # `builtin_system` rebuilds it from its name, dt, horizon, s and kT

    def __post_init__(self) -> None:
        positive = {"dt": (self.dt,), "kT": (self.kT,), "friction": self.friction}
        positive["mass"] = self.mass or ()
        positive["horizon"] = () if self.horizon is None else (self.horizon,)
        for key, values in positive.items():
            for value in values:
                if not (math.isfinite(value) and value > 0):
                    raise InputError(f"{key} must be a positive number, not {value:g}.")
        if self.s is not None and not math.isfinite(self.s):
            raise InputError(f"s must be a finite number, not {self.s:g}.")
        if self.horizon is not None:
            ratio = self.horizon / self.dt
            if ratio > 1e9:
                raise InputError(f"horizon / dt is {ratio:.3g} steps; the limit is 1e9.")
            if round(ratio) < 1 or abs(ratio - round(ratio)) > 1e-6 * ratio:
                raise InputError(
                    f"horizon {self.horizon:g} is not a multiple of dt {self.dt:g}. "
                    f"The nearest that is: {max(1, round(ratio)) * self.dt:g}."
                )

    @property
    def dimension(self) -> int:
        return len(self.variables)

    @property
    def state_names(self) -> tuple[str, ...]:
        velocities = tuple(f"v_{name}" for name in self.variables) if self.mass else ()
        return self.variables + velocities

    @property
    def state_cells(self) -> tuple[tuple[float, float] | None, ...]:
        return self.cells + (None,) * (len(self.start) - self.dimension)

    @property
    def steps(self) -> int | None:
        return None if self.horizon is None else round(self.horizon / self.dt)

    @property
    def has_order_parameter(self) -> bool:
        """If so, the guide is a value of it and not a state."""
        return self.model.order_parameter(np.array([self.start])) is not None

    @cached_property
    def noise_scale(self) -> Array:
        """The standard deviation of the thermal force over one step, for each position."""
        return np.asarray(dynamics.noise_scale(np.array(self.friction), self.kT, self.dt))

    @cached_property
    def _periodic(self) -> tuple[list[int], Array, Array]:
        cells = {axis: cell for axis, cell in enumerate(self.cells) if cell}
        low, high = np.array(list(cells.values())).reshape(-1, 2).T
        return list(cells), low, high - low

    def wrap(self, state: Array) -> Array:
        """Move periodic positions into their cells, in place."""
        axes, low, period = self._periodic
        if axes:
            state[..., axes] -= period * np.floor((state[..., axes] - low) / period)
        return state

    def step(
        self, state: Array, added_force: Array, noise: Array, index: int
    ) -> tuple[Array, Array, Array]:
        """Take step `index` of every path: the new state, the log-weight and the change in O."""
        t, n, friction = index * self.dt, self.dimension, np.array(self.friction)
        total = self.model.force(state, t) + added_force + self.noise_scale * noise
        new = np.empty_like(state)
        if self.mass is None:
            displacement = dynamics.overdamped_displacement(total, 1 / friction, self.dt)
        else:
            new[:, n:] = dynamics.inertial_velocity(
                state[:, n:], total, friction, 1 / np.array(self.mass), self.dt
            )
            displacement = new[:, n:] * self.dt
        new[:, :n] = state[:, :n] + displacement
        self.wrap(new)
        observable = self.model.increment(state, displacement, t, self.dt)
        if index + 1 == self.steps:
            observable = observable + self.model.end(new, t + self.dt)
        return new, dynamics.log_weight(added_force / self.noise_scale, noise).sum(1), observable
