"""A model given by SymPy expressions. Its array code and its compiled code both come from them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy

from rl_rare.envs.arrays import Array

TIME = sympy.Symbol("t", real=True)


def state_symbols(count: int) -> tuple[sympy.Symbol, ...]:
    """Symbols for positions, then velocities. Users' names never reach generated code."""
    return tuple(sympy.Symbol(f"q{index}", real=True) for index in range(count))


@dataclass(frozen=True, eq=False)
class Formulas:
    """Expressions in `state` and `TIME`."""

    state: tuple[sympy.Symbol, ...]
    total_force: tuple[sympy.Expr, ...]  # −∇potential plus any other force
    energy: sympy.Expr | None
    target: sympy.Basic | None  # a condition on the last state
    A: sympy.Expr
    B: tuple[sympy.Expr, ...]
    end_cost: sympy.Expr

    @property
    def has_target(self) -> bool:
        return self.target is not None

    def array_function(self, expressions: Sequence[sympy.Basic]) -> Callable[[Array, float], Array]:
        """A function of (paths, state) and t that gives (paths, expressions)."""
        function = sympy.lambdify((*self.state, TIME), list(expressions), "numpy", cse=True)

        def evaluate(state: Array, t: float) -> Array:
            result = np.empty((len(state), len(expressions)))
            with np.errstate(all="ignore"):  # callers test for finite values themselves
                for column, value in enumerate(function(*state.T, np.full(len(state), t))):
                    result[:, column] = value
            return result

        return evaluate

    @cached_property
    def _force(self) -> Callable[[Array, float], Array]:
        return self.array_function(self.total_force)

    @cached_property
    def _energy(self) -> Callable[[Array, float], Array]:
        return self.array_function([self.energy])

    @cached_property
    def _rates(self) -> Callable[[Array, float], Array]:
        return self.array_function([self.A, *self.B])

    @cached_property
    def _has_rates(self) -> bool:
        return any(rate != 0 for rate in (self.A, *self.B))

    @cached_property
    def _end(self) -> Callable[[Array, float], Array]:
        return self.array_function([self.end_cost if self.target is None else self.target])

    def force(self, state: Array, t: float) -> Array:
        return self._force(state, t)

    def potential(self, state: Array, t: float) -> Array | None:
        return None if self.energy is None else self._energy(state, t)[:, 0]

    def increment(self, state: Array, displacement: Array, t: float, dt: float) -> Array:
        if not self._has_rates:
            return np.zeros(len(state))
        rates = self._rates(state, t)
        return np.asarray(rates[:, 0] * dt + (rates[:, 1:] * displacement).sum(1))

    def end(self, state: Array, t: float) -> Array:
        return self._end(state, t)[:, 0]

    def order_parameter(self, state: Array) -> Array | None:
        return None
