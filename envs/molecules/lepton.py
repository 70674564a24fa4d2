"""Formulas in the language of OpenMM's custom forces. Users' own text never gets there."""

from __future__ import annotations

from collections.abc import Mapping

import sympy

from rl_rare.envs.errors import InputError

_SAME = [
    "sin",
    "cos",
    "tan",
    "asin",
    "acos",
    "atan",
    "atan2",
    "sinh",
    "cosh",
    "tanh",
    "exp",
    "log",
    "erf",
    "erfc",
]
_NAMES = {name: name for name in _SAME} | {"Abs": "abs", "Min": "min", "Max": "max"}


def lepton(expression: sympy.Basic, symbols: Mapping[sympy.Symbol, str]) -> str:
    if expression.is_Symbol:
        return symbols[expression]
    if expression.is_number:
        return f"({float(expression)!r})"
    parts, kind = [lepton(part, symbols) for part in expression.args], type(expression).__name__
    if sign := {"Add": "+", "Mul": "*", "Pow": "^"}.get(kind):
        return f"({sign.join(parts)})"
    if kind not in _NAMES:
        raise InputError(
            "a molecule is pushed along its features, so they must be smooth. They may use "
            f"+, -, *, /, ^, sqrt, {', '.join(_NAMES.values())}"
        )
    while kind in ("Min", "Max") and len(parts) > 2:
        parts[-2:] = [f"{_NAMES[kind]}({parts[-2]},{parts[-1]})"]
    return f"{_NAMES[kind]}({','.join(parts)})"
