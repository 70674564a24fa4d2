"""Fields given by SymPy expressions. Their array code and compiled code both come from them."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy

from rl_rare.envs.arrays import Array
from rl_rare.envs.forces import loops
from rl_rare.envs.forces.guards import guarded, is_exponential

TIME = sympy.Symbol("t", real=True)
MOST_UNROLLED = 16  # state variables, beyond which all code is made of loops

# From states (paths, state) and the time, one or for each path, to (paths, components).
ArrayFunction = Callable[[Array, float | Array], Array]


def state_symbols(count: int) -> tuple[sympy.Symbol, ...]:
    """Symbols for positions, then velocities. Users' names never reach generated code."""
    return tuple(map(loops.state_symbol, range(count)))


@dataclass(frozen=True, eq=False)
class Formulas:
    """The components of each field, as expressions in `state` and `TIME`."""

    state: tuple[sympy.Symbol, ...]
    fields: Mapping[str, tuple[sympy.Basic, ...]]

    def scalar(self, name: str) -> sympy.Basic | None:
        """A field of one component, such as the potential or a condition, if there is one."""
        return self.fields[name][0] if name in self.fields else None

    def work(self, name: str) -> float:
        """The passes of a field's loops, which is infinite if they go through lists."""
        terms = self.fields.get(name, ())
        return _work(loops.column(terms)) if loops.has_loops(terms) else 0.0

    def array_function(
        self, expressions: Sequence[sympy.Basic], every_step: bool = False
    ) -> ArrayFunction:
        """One that is needed at every step is compiled, if it has many terms or variables."""
        terms = [sympy.sympify(expression, strict=True) for expression in expressions]
        if len(self.state) > MOST_UNROLLED and terms or loops.has_loops(terms):
            term = loops.column(terms)
            work = max(_work(term), len(self.state))
            if work == math.inf or every_step and work > MOST_UNROLLED:
                from rl_rare.envs.forces.loop_code import CompiledFunction  # which imports numba

                return CompiledFunction(term, len(terms), TIME)
            return _looped(term, len(terms))
        function = sympy.lambdify((*self.state, TIME), list(map(guarded, terms)), "numpy", cse=True)
        are_conditions = terms and not any(isinstance(term, sympy.Expr) for term in terms)

        def evaluate(state: Array, t: float | Array) -> Array:
            result = np.empty((len(expressions), len(state)), bool if are_conditions else float)
            with np.errstate(all="ignore"):  # callers test for finite values themselves
                for row, value in enumerate(function(*state.T, _times(state, t))):
                    result[row] = value
            return result.T

        return evaluate


def _work(term: Any) -> float:
    """The passes over terms that are not linear. NumPy cannot make those over neighbours at all."""
    each = [loop for sums in loops.needed([term]) for loop in sums.loops]
    if any(isinstance(x, loops.OverNeighbours) for x, _ in each):
        return math.inf
    return sum(len(rows) for x, rows in each if not all(y.is_Atom for y in sympy.Mul.make_args(x)))


def _times(state: Array, t: float | Array) -> Array:
    """With no copy, and for less than `broadcast_to` costs a stepped env at every step."""
    t = np.asarray(t, np.float64).reshape(-1)
    return t if len(t) == len(state) else np.ndarray(len(state), buffer=t, strides=(0,))


def _looped(term: Any, passes: int) -> ArrayFunction:
    from rl_rare.envs.forces.on_arrays import evaluator  # SciPy's matrices are slow to import

    function = evaluator(term, passes, TIME)

    def evaluate(state: Array, t: float | Array) -> Array:
        with np.errstate(all="ignore"):
            return function(state.T, _times(state, t)).T

    return evaluate


def constant_values(term: Any, passes: int) -> Array | None:
    """The value of a loop's term in each pass, unless it depends on the state or the time."""
    if (found := loops.place(term)) and found[0] is loops.NUMBERS:
        return np.full(passes, found[1])
    if not loops.is_constant(term):
        return None
    return _looped(term, passes)(np.empty((1, 0)), 0.0)[0]


def added(terms: Sequence[sympy.Expr]) -> sympy.Expr:
    """Their sum, with a loop for the terms of one form in many variables."""
    if len(terms) < loops.MANY:
        return sympy.Add(*terms)
    each = [loops.Loop(x, np.array([0])) for term in terms for x in sympy.Add.make_args(term)]
    looped, others = [], []
    for group in loops.alike(each):
        symbols = set().union(*(term.free_symbols for term, _ in group))
        # A guard against the overflow of exponentials has to see them all.
        if min(len(group), len(symbols)) < loops.MANY or is_exponential(group[0].term):
            others += [term for term, _ in group]
        else:
            looped.append(loops.joined(group))
    return sympy.Add(*others, loops.picked(loops.sums(1, looped), 0) if looped else 0)
