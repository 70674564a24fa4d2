"""Formulas with loops, evaluated by NumPy on all passes at once."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
import sympy
from scipy import sparse

from rl_rare.envs.arrays import Array
from rl_rare.envs.forces import loops
from rl_rare.envs.forces.guards import guarded
from rl_rare.envs.forces.loops import NUMBERS, STATE, Loop, Source

_AT_ONCE = 2**17  # passes times paths: intermediate arrays then stay in the processor's cache
_FEWEST_PATHS = 16

Rows = dict[Source, Array]  # each is (rows, paths)


def evaluator(term: Any, passes: int, time: sympy.Symbol) -> Callable[[Array, Array], Array]:
    """From states (state, paths) and times (paths) to the term's values (passes, paths)."""
    result = loops.sums(passes, [Loop(term, np.arange(passes))])
    order = [*loops.needed([term]), result]
    adders = {sums: [_adder(loop, sums.size, time) for loop in sums.loops] for sums in order}
    longest = max((len(rows) for sums in order for _, rows in sums.loops), default=1)
    width = max(_FEWEST_PATHS, _AT_ONCE // longest)

    def evaluate(states: Array, times: Array) -> Array:
        values = np.empty((passes, len(times)))
        for paths in (slice(first, first + width) for first in range(0, len(times), width)):
            t, rows = times[paths], {STATE: np.ascontiguousarray(states[:, paths], np.float64)}
            for sums, each in adders.items():
                rows[sums] = each[0](rows, t) if each else np.zeros((sums.size, len(t)))
                for add in each[1:]:
                    rows[sums] += add(rows, t)
            values[:, paths] = rows[result]
        return values

    return evaluate


def _adder(loop: Loop, size: int, time: sympy.Symbol) -> Callable[[Rows, Array], Array]:
    """What one loop adds to the rows (size, paths). Sparse products round alike for every path."""
    (term, targets), passes = loop, len(loop.targets)
    leaves, factors = loops.leaves(term), np.ones(passes)
    varying = [leaf for leaf in leaves if leaf[1] is not NUMBERS]
    rest = []
    for factor in sympy.Mul.make_args(term):
        if isinstance(factor, sympy.Expr) and (at := loops.place(factor)) and at[0] is NUMBERS:
            factors = factors * at[1]
        else:
            rest.append(factor)
    if len(varying) == 1 and rest == [varying[0][0]]:  # a linear sum needs no array of its terms
        source, picks = varying[0][1], np.full(passes, varying[0][2])
        linear = sparse.csr_array((factors, (targets, picks)), (size, picks.max() + 1))
        return lambda rows, t: np.asarray(linear @ rows[source][: linear.shape[1]])
    scatter = sparse.csr_array((factors, (targets, np.arange(passes))), (size, passes))
    symbols = (*(symbol for symbol, _, _ in leaves), time)
    function = _function(symbols, rest[0] if len(rest) == 1 else sympy.Mul(*rest))

    def add(rows: Rows, t: Array) -> Array:
        given = [picks[:, None] if s is NUMBERS else rows[s][picks] for _, s, picks in leaves]
        values = np.asarray(function(*given, t), np.float64)
        return np.asarray(scatter @ np.broadcast_to(values, (passes, len(t))))

    return add


@lru_cache(maxsize=256)
def _function(symbols: tuple[sympy.Symbol, ...], term: Any) -> Any:
    return sympy.lambdify(symbols, guarded(term), "numpy", cse=True, docstring_limit=0)
