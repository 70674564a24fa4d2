"""All the functions of a system's state, by name, whether they are formulas or Python code."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from rl_rare.envs.arrays import Array, Indices, Mask
from rl_rare.envs.forces.formulas import ArrayFunction, Formulas

if TYPE_CHECKING:
    from rl_rare.envs.forces.spline import Call, Spline

CONDITIONS = ("target", "reach", "avoid", "basin")
_AT_EVERY_STEP = ("reach", "avoid", "basin", "features")  # outside the compiled step


@dataclass(frozen=True, eq=False)
class Model:
    """The fields are the CONDITIONS, `potential`, `force` (with −∇potential), the observable's
    `A`, `B` and `end`, `order_parameter`, `features`, and as the dynamics needs them
    `drift` (Itô's, and all of it), `noise` and `friction`. A system given by `drift` has no force.

    A state is (paths, positions then velocities). Where a field has both a formula and a
    function, the two are added.
    """

    formulas: Formulas
    functions: Mapping[str, ArrayFunction] = field(default_factory=dict)
    goal: str | None = None  # the condition that a path must meet: "target" or "reach"
    noise_sources: Indices | None = None  # the layout of the field `noise`: see dynamics.ito
    noise_key: str = "noise"  # or "friction" or "diffusion", whichever the user wrote
    splines: tuple[Spline, ...] = ()  # in the order of their offsets
    tables: tuple[Call, ...] = ()  # the field `covered` is 1 where all of these have data
    feature_names: tuple[str, ...] = ()
    _evaluators: dict[str, ArrayFunction] = field(default_factory=dict, init=False, repr=False)

    def has(self, name: str) -> bool:
        return name in self.formulas.fields or name in self.functions

    def evaluate(self, name: str, state: Array, t: float | Array) -> Array:
        """(paths, components)."""
        if name not in self.formulas.fields:
            return self.functions[name](state, t)
        if name not in self._evaluators:
            terms, every_step = self.formulas.fields[name], name in _AT_EVERY_STEP
            self._evaluators[name] = self.formulas.array_function(terms, every_step)
        values = self._evaluators[name](state, t)
        return values + self.functions[name](state, t) if name in self.functions else values

    def holds(self, condition: str, state: Array, t: float | Array) -> Mask:
        values = self.evaluate(condition, state, t)[:, 0]
        return np.asarray(values if values.dtype == bool else values > 0)

    @property
    def has_target(self) -> bool:
        return self.has("target")

    @property
    def of_dynamics(self) -> list[str]:
        """The fields that move the paths, each before those that are made from it."""
        return list(filter(self.has, ("force", "friction", "noise", "drift")))

    def force(self, state: Array, t: float | Array) -> Array:
        return self.evaluate("force", state, t)

    def potential(self, state: Array, t: float | Array) -> Array | None:
        return self.evaluate("potential", state, t)[:, 0] if self.has("potential") else None

    def increment(self, state: Array, displacement: Array, t: float | Array, dt: float) -> Array:
        """A dt + B·dx of one step, with A and B taken at its start."""
        total = np.zeros(len(state))
        if self.has("A"):
            total += self.evaluate("A", state, t)[:, 0] * dt
        if self.has("B"):
            total += (self.evaluate("B", state, t) * displacement).sum(1)
        return total

    def end(self, state: Array, t: float | Array) -> Array:
        """The observable's last term: the target's indicator, or `end`."""
        name = "target" if self.has_target else "end"
        return self.evaluate(name, state, t)[:, 0] if self.has(name) else np.zeros(len(state))

    def order_parameter(self, state: Array) -> Array | None:
        """One number for each path that measures progress to the goal, if there is one."""
        name = "order_parameter"
        return self.evaluate(name, state, 0.0)[:, 0] if self.has(name) else None
