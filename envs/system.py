"""What a diffusive system is: its constants, its fields, its dynamics and its question."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from rl_rare.envs.arrays import Array
from rl_rare.envs.directions import Directions
from rl_rare.envs.dynamics.baoab import Baoab, VaryingBaoab
from rl_rare.envs.dynamics.control import Dynamics, driven
from rl_rare.envs.dynamics.inertial import Inertial, VaryingInertial
from rl_rare.envs.dynamics.ito import Diffusive, Ito
from rl_rare.envs.dynamics.overdamped import Overdamped
from rl_rare.envs.dynamics.step import whole_step
from rl_rare.envs.errors import InputError
from rl_rare.envs.forces.model import Model
from rl_rare.envs.particles import Particles
from rl_rare.envs.problems.horizon import Observable, Survival, Target, Touch
from rl_rare.envs.problems.no_horizon import LongTime, Passage, Rate
from rl_rare.envs.problems.problem import Problem

# The steps of a system with a mass, by its key `integrator`: for constant and varying friction.
INTEGRATORS: dict[str, tuple[Callable[..., Dynamics], Callable[..., Dynamics]]] = {
    "euler": (Inertial.of, VaryingInertial.of),
    "baoab": (Baoab.of, VaryingBaoab.of),
}


class Recipe(NamedTuple):
    """The call that made a system, Python functions included. A scan repeats it with a change."""

    keys: Mapping[str, Any]
    builtin_name: str | None = None  # if it was `builtin_system` and not `define_system`


@dataclass(frozen=True, eq=False)
class System:
    """A diffusive system and the question asked of it. Make one with `define_system`."""

    name: str
    variables: tuple[str, ...]
    model: Model = field(repr=False)
    start: tuple[float, ...]  # positions, then any velocities, then the phase of any drive
    dt: float
    horizon: float | None  # None for a rate or the long-time limit
    kT: float | tuple[float, ...] | None  # one, one for each variable, or None with drift and noise
    friction: tuple[float, ...] | None  # None unless it is constant and diagonal
    mass: tuple[float, ...] | None
    # A periodic variable is kept in [low, high); the others have None.
    cells: tuple[tuple[float, float] | None, ...]
    s: float | None  # None unless the question is about an observable, or the user gave one
    # A point inside the target: positions or a whole state, or one value of the order parameter.
    guide: tuple[float, ...] | None = None
    # A torch function from positions (paths, positions) to what the mlp sees, (paths, features).
    features: Callable[[Any], Any] | None = field(default=None, repr=False)
    # The plain values that rebuild this system; None if it holds Python callables.
    definition: Mapping[str, Any] | None = field(default=None, repr=False)
    builtin: bool = False  # `builtin_system` rebuilds it from its name, dt, horizon, s and kT
    recipe: Recipe = field(default=Recipe({}), repr=False)
    integrator: str = "euler"
    equilibrate: float = 0.0  # the time for which the original dynamics runs before t = 0
    starts: Array | None = field(default=None, repr=False)  # several, of which `start` is typical
    warnings: tuple[str, ...] = ()  # doubts about the definition, which every result repeats
    directions: Directions | None = field(default=None, repr=False)  # which a learner has found
    phase: tuple[float, float] | None = (
        None  # the cell of t, where a drive makes it part of the state
    )
    particles: Particles | None = field(default=None, repr=False)

    has_equations: ClassVar[bool] = True  # in its variables, or else an engine hides them
    thermal_keys: ClassVar[dict[str, float]] = {"kT": 1.0}  # with the kT of one unit of each

    def __post_init__(self) -> None:
        friction = tuple(x for x in self.friction or () if x or not self.mass)
        positive = {"dt": (self.dt,), "friction": friction, "mass": self.mass or ()}
        positive["kT"] = () if self.kT is None else tuple(np.ravel(self.kT))
        positive["horizon"] = () if self.horizon is None else (self.horizon,)
        for key, values in positive.items():
            for value in values:
                if not (math.isfinite(value) and value > 0):
                    raise InputError(f"{key} must be a positive number, not {value:g}.")
        if self.s is not None and not math.isfinite(self.s):
            raise InputError(f"s must be a finite number, not {self.s:g}.")
        if not 0 <= self.equilibrate / self.dt <= 1e9:
            raise InputError(f"equilibrate must be from 0 to 1e9 steps, not {self.equilibrate:g}.")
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
        return self.variables + velocities + ("t",) * bool(self.phase)

    @property
    def state_cells(self) -> tuple[tuple[float, float] | None, ...]:
        phase = (self.phase,) if self.phase else ()
        return self.cells + (None,) * (len(self.start) - self.dimension - len(phase)) + phase

    @property
    def steps(self) -> int | None:
        return None if self.horizon is None else round(self.horizon / self.dt)

    @property
    def has_order_parameter(self) -> bool:
        """If so, the guide is a value of it and not a state."""
        return self.model.order_parameter(np.array([self.start])) is not None

    @property
    def start_states(self) -> Array:
        """The states (rows, state) from which paths start, each as likely."""
        return np.array([self.start]) if self.starts is None else self.starts

    @cached_property
    def dynamics(self) -> Dynamics:
        kT, friction = np.full(self.dimension, self.kT, float), np.array(self.friction)
        start, sources = np.array([self.start]), self.model.noise_sources
        if sources is not None:
            ito = Ito.of(self.dt, sources, self.field("noise", start, 0.0))
            return ito if self.kT is None else Diffusive.like(ito, kT)
        if self.mass is None:
            return Overdamped.of(self.dt, kT, friction)
        if varies := self.friction is None:
            friction = self.field("friction", start, 0.0)[0]
        return INTEGRATORS[self.integrator][varies](self.dt, kT, friction, np.array(self.mass))

    @cached_property
    def problem(self) -> Problem:
        model = self.model
        if self.steps is None:
            kind = Passage if model.has("avoid") else Rate if model.has("reach") else LongTime
            return kind(model, self.dt)
        lead = round(self.equilibrate / self.dt)
        kinds = {"reach": Touch, "avoid": Survival, "target": Target}
        finite = next((kinds[name] for name in kinds if model.has(name)), Observable)
        return finite(model, self.dt, lead + self.steps, lead)

    @property
    def noise_scale(self) -> Array:
        """The action that shifts each noise by one standard deviation."""
        return self.dynamics.noise_scale

    @cached_property
    def _periodic(self) -> tuple[list[int] | slice, Array, Array]:
        cells = {axis: cell for axis, cell in enumerate(self.state_cells) if cell}
        low, high = np.array(list(cells.values())).reshape(-1, 2).T
        # A slice is a view, where a list of axes would be copied at every step.
        return (
            slice(None) if all(self.state_cells) else list(cells),
            low,
            high - low,
        )

    def wrap(self, state: Array) -> Array:
        """Move periodic positions into their cells, in place."""
        axes, low, period = self._periodic
        if axes:
            state[..., axes] -= period * np.floor((state[..., axes] - low) / period)
        return state

    def field(self, name: str, state: Array, t: float | Array) -> Array:
        """One of the model's fields, at states that may have left their cells."""
        return self.model.evaluate(name, self.wrap(state.copy()) if self._periodic[0] else state, t)

    def feature_values(self, state: Array) -> Array | None:
        """(paths, features), if there are any."""
        if self.features is not None:
            import torch  # which takes seconds, but the function's author has done it already

            with torch.no_grad():
                values = self.features(torch.from_numpy(state[:, : self.dimension].copy()))
            return np.asarray(values.double().numpy().reshape(len(state), -1))
        return self.model.evaluate("features", state, 0.0) if self.model.has("features") else None

    @property
    def feature_names(self) -> tuple[str, ...]:
        values = self.feature_values(np.array([self.start]))
        count = 0 if values is None else values.size
        return self.model.feature_names or tuple(f"feature_{index}" for index in range(count))

    def added_force(self, state: Array, action: Array, t: float | Array) -> Array:
        """The force (paths, positions) that an action adds; for an SDE, the added drift."""
        return self.dynamics.added_force(self.field, state, action, t)

    def move(
        self, state: Array, action: Array, noise: Array, t: float | Array, heat: float = 1.0
    ) -> tuple[Array, Array, Array]:
        """One step of every path: the new state, the log-weight, and A dt + B·dx."""
        amplitude, n = math.sqrt(heat), self.dimension
        if np.shape(noise) != action.shape:
            noise = np.broadcast_to(noise, action.shape)
        kick, log_weight = driven(action, noise, 1 / (amplitude * self.noise_scale), amplitude)
        walls = n * self.model.has("covered")
        new = whole_step(self.dynamics, self.field, state, kick, t, walls, bool(self.phase))
        observable = self.model.increment(state, new[:, :n] - state[:, :n], t, self.dt)
        return self.wrap(new), log_weight, observable

    def step(
        self, state: Array, added_force: Array, noise: Array, index: int
    ) -> tuple[Array, Array, Array]:
        """`move` for the step of that number, with the observable's end term at the horizon."""
        new, log_weight, observable = self.move(state, added_force, noise, index * self.dt)
        if index + 1 == self.steps:
            observable = observable + self.model.end(new, (index + 1) * self.dt)
        return new, log_weight, observable

    def describe(self, state: Array) -> str:
        """A state in words, for a message."""
        names, values = self.state_names, state
        if self.particles and (features := self.feature_values(np.array([state]))) is not None:
            names, values = self.feature_names, features[0]  # since particles drift and turn
        shown = [f"{name} = {x:.4g}" for name, x in zip(names, values, strict=False)]
        return ", ".join(shown if len(shown) <= 8 else [*shown[:6], "..."])
