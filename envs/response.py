"""How a step responds to its noise, as formulas, and what follows from that."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import sympy
from sympy.core.relational import Relational
from sympy.logic.boolalg import to_nnf

from rl_rare.envs.forces.formulas import TIME
from rl_rare.envs.forces.operations import gradient
from rl_rare.envs.system import System

# −ζ(1/2)/√(2π), from Broadie, Glasserman and Kou, Math. Finance 7, 325 (1997).
_OVERSHOOT = 0.5826


def noise_response(system: System) -> Any:
    """∂(new state)/∂noise to leading order, (state, noises). None if the noise is Python code."""
    model, count = system.model, len(system.noise_scale)
    if model.functions.keys() & {"noise", "friction"}:
        return None

    def field(name: str, state: Any, t: Any) -> Any:
        drives = name in ("force", "drift")
        return np.array([[0] * system.dimension if drives else model.formulas.fields[name]], object)

    noise = tuple(sympy.Dummy(real=True) for _ in range(count))
    state = np.array([model.formulas.state], object)
    new = system.dynamics.step(field, state, np.array([noise], object), TIME)[0]
    return np.array([gradient(sympy.expand_mul(x, deep=False), noise) for x in new], object)


def along_noises(slopes: list[sympy.Expr], response: Any) -> list[sympy.Expr]:
    """The change in a function with this gradient, for each unit noise."""
    moving = [(slope, row) for slope, row in zip(slopes, response, strict=True) if slope != 0]
    return [
        sympy.Add(*(s * row[c] for s, row in moving if row[c] != 0))
        for c in range(len(response[0]))
    ]


def with_widened_sets(system: System) -> System | None:
    """The system whose steps touch reach and avoid as often as continuous paths would.

    A path can touch a set between two steps, which is an error of order √dt. Moving each edge out
    by a share of the step's noise across it leaves one of order dt. None if a set is Python code.
    """
    model, names = system.model, [name for name in ("reach", "avoid") if system.model.has(name)]
    if not names:
        return system
    if model.functions.keys() & names or (response := noise_response(system)) is None:
        return None

    def widened(relation: Relational) -> Relational:
        margin = relation.lts - relation.gts
        changes = along_noises(gradient(margin, model.formulas.state), response)
        return sympy.Lt(margin, _OVERSHOOT * sympy.sqrt(sum(x**2 for x in changes)), evaluate=False)

    fields = dict(model.formulas.fields)
    for name in names:
        condition = to_nnf(fields[name][0], simplify=False)
        fields[name] = (condition.xreplace({r: widened(r) for r in condition.atoms(Relational)}),)
    return replace(system, model=replace(model, formulas=replace(model.formulas, fields=fields)))
