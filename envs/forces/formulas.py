"""Fields given by SymPy expressions. Their array code and compiled code both come from them."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import sympy

from rl_rare.envs.arrays import Array
from rl_rare.envs.forces.guards import guarded

TIME = sympy.Symbol("t", real=True)

# From states (paths, state) and the time, one or for each path, to (paths, components).
ArrayFunction = Callable[[Array, float | Array], Array]


def state_symbols(count: int) -> tuple[sympy.Symbol, ...]:
    """Symbols for positions, then velocities. Users' names never reach generated code."""
    return tuple(sympy.Symbol(f"q{index}", real=True) for index in range(count))


@dataclass(frozen=True, eq=False)
class Formulas:
    """The components of each field, as expressions in `state` and `TIME`."""

    state: tuple[sympy.Symbol, ...]
    fields: Mapping[str, tuple[sympy.Basic, ...]]

    def scalar(self, name: str) -> sympy.Basic | None:
        """A field of one component, such as the potential or a condition, if there is one."""
        return self.fields[name][0] if name in self.fields else None

    def array_function(self, expressions: Sequence[sympy.Basic]) -> ArrayFunction:
        terms = [guarded(sympy.sympify(expression, strict=True)) for expression in expressions]
        function = sympy.lambdify((*self.state, TIME), terms, "numpy", cse=True)

        def evaluate(state: Array, t: float | Array) -> Array:
            result = np.empty((len(expressions), len(state)))
            with np.errstate(all="ignore"):  # callers test for finite values themselves
                times = np.broadcast_to(np.asarray(t, np.float64), len(state))
                for row, value in enumerate(function(*state.T, times)):
                    result[row] = value
            return result.T

        return evaluate
