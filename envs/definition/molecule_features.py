"""A molecule's features and conditions, which are formulas of its internal coordinates."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import sympy
from sympy.core.relational import Relational

from rl_rare.envs.arrays import Array
from rl_rare.envs.definition.entries import about, formula, new_name
from rl_rare.envs.definition.parser import Names, parse_condition
from rl_rare.envs.errors import InputError
from rl_rare.envs.forces.formulas import Formulas, state_symbols
from rl_rare.envs.forces.model import CONDITIONS, Model
from rl_rare.envs.molecules.geometry import ATOM_COUNTS, Coordinate
from rl_rare.envs.molecules.lepton import lepton
from rl_rare.envs.text import quoted

# A little wider than angles can be, since -180*deg < phi is a fair thing to write.
_RANGES = {"dihedral": (-3.15, 3.15), "angle": (-0.01, 3.15)}
_PROBES = 20_000  # random shapes, which show the range of each feature
_SEAM_PROBES = 50
_UNPROBED = 0.25  # of that range, by which a sum of many coordinates may go beyond it


class Variables:
    """The features, and after them the coordinates that conditions use and that are no feature."""

    def __init__(self, keys: Mapping[str, Any], constants: Names, atoms: int) -> None:
        self._atoms, self._coordinates = atoms, dict[Coordinate, sympy.Symbol]()
        self._names: dict[str, Any] = dict(constants)
        self._names |= {
            kind: (partial(self._coordinate, kind), n) for kind, n in ATOM_COUNTS.items()
        }
        self._expressions: dict[str, sympy.Expr] = {}  # in terms of the coordinates
        self._symbols: dict[str, sympy.Symbol] = {}
        for written, value in keys.get("features", {}).items():
            with about(f"features: {written}"):
                self._add_feature(new_name(written, self._names), value)
        features = len(self._expressions)
        self._conditions = {}
        for key in filter(keys.__contains__, CONDITIONS):
            with about(key):
                self._conditions[key] = self._condition(keys[key])
        symbols = {symbol: symbol.name for symbol in self._coordinates.values()}
        with about("features"):
            learnt = list(self._expressions.values())[: features or None]
            self.for_openmm = tuple(lepton(expression, symbols) for expression in learnt)
        self.names, self.coordinates = tuple(self._expressions), tuple(self._coordinates)
        cells = {symbol: coordinate.cell for coordinate, symbol in self._coordinates.items()}
        self.cells = tuple(cells.get(each) for each in self._expressions.values())
        self.formulas = _renamed(self._coordinates, {"variables": [*self._expressions.values()]})
        self.model = Model(
            _renamed(self._symbols, {key: [each] for key, each in self._conditions.items()}),
            goal=next((name for name in ("reach", "target") if name in keys), None),
        )
        probes = self._probes()
        self._check_seams(probes)
        self._check_ranges(self._at(probes))

    def coordinates_in(self, name: str) -> list[Coordinate]:
        used = self._expressions[name].free_symbols
        return [coordinate for coordinate, symbol in self._coordinates.items() if symbol in used]

    def _coordinate(self, kind: str, *numbers: sympy.Expr) -> sympy.Symbol:
        for number in numbers:
            if not number.is_Number or float(number) not in range(1, self._atoms + 1):
                shown = f"{float(number):g}" if number.is_Number else "that is a formula"
                raise InputError(
                    f"there is no atom {shown}. Atoms count from 1 to {self._atoms}, in the order "
                    "of the structure's file"
                )
        coordinate = Coordinate(kind, tuple(int(number) - 1 for number in numbers))
        if len(set(coordinate.atoms)) < len(numbers):
            raise InputError(f"{coordinate} has an atom twice. Give {len(numbers)} different ones")
        symbol = sympy.Symbol(f"c{len(self._coordinates)}", real=True)
        return self._coordinates.setdefault(coordinate, symbol)

    def _add_feature(self, name: str, value: Any) -> None:
        earlier = {self._symbols[each]: self._expressions[each] for each in self._symbols}
        expression = formula(value, self._names).xreplace(earlier)
        if not expression.free_symbols:
            raise InputError("it must depend on the atoms, as in dihedral(5, 7, 9, 15)")
        self._names[name] = self._add_variable(name, expression)

    def _add_variable(self, name: str, expression: sympy.Expr) -> sympy.Symbol:
        self._expressions[name] = expression
        return self._symbols.setdefault(name, sympy.Symbol(f"v{len(self._symbols)}", real=True))

    def _condition(self, text: Any) -> sympy.Basic:
        if not isinstance(text, str):
            raise InputError(f"expected a condition such as phi > 40*deg, not {quoted(text)}")
        condition = parse_condition(text, self._names)
        if not condition.free_symbols:
            raise InputError("it does not depend on the atoms. Write it with a feature")
        for coordinate, symbol in self._coordinates.items():
            if symbol in condition.free_symbols:
                same = (name for name, each in self._expressions.items() if each == symbol)
                variable = self._add_variable(next(same, str(coordinate)), symbol)
                condition = condition.xreplace({symbol: variable})
        return condition

    def _at(self, coordinates: Array) -> Array:
        return self.formulas.array_function(self.formulas.fields["variables"])(coordinates, 0.0)

    def _probes(self) -> Array:
        random = np.random.default_rng(0)

        def anywhere(kind: str) -> Array:
            if kind in _RANGES:
                return random.uniform(*_RANGES[kind], _PROBES)
            return np.exp(random.uniform(math.log(1e-3), math.log(1e3), _PROBES)) - 2e-3

        return np.stack([anywhere(each.kind) for each in self.coordinates], axis=1)

    def _check_seams(self, probes: Array) -> None:
        """A spring on a feature that jumps would not keep the Boltzmann density."""
        for column, coordinate in enumerate(self.coordinates):
            if coordinate.cell is None:
                continue
            sides = np.array([probes[:_SEAM_PROBES]] * 2)
            sides[:, :, column] = np.array(coordinate.cell)[:, None]
            same = np.asarray(
                np.isclose(self._at(sides[0]), self._at(sides[1]), equal_nan=True).all(0)
            )
            for name, cell, is_same in zip(self.names, self.cells, same, strict=True):
                if not (cell or is_same):
                    raise InputError(
                        f"features: {name} jumps where {coordinate} passes from pi to -pi. Give "
                        "that dihedral itself, in radians, or a formula of its sine and cosine."
                    )

    def _check_ranges(self, values: Array) -> None:
        """Refuse a comparison that comes out the same for every shape, as degrees make it."""
        conditions = self.model.formulas
        for key, (condition,) in conditions.fields.items():
            for comparison in condition.atoms(Relational):
                sides = sorted(comparison.args, key=lambda side: side.is_Number)
                if not (sides[0].is_Symbol and sides[1].is_Number):
                    continue
                column, limit = conditions.state.index(sides[0]), float(sides[1])
                low, high = np.nanmin(values[:, column]), np.nanmax(values[:, column])
                margin = 0.0 if self.cells[column] else _UNPROBED * (high - low)
                if not low - margin <= limit <= high + margin:
                    raise InputError(
                        f"{key}: {self.names[column]} is compared with {limit:.4g}, but it stays "
                        f"between {low:.2g} and {high:.2g}. Angles are in radians, and a dihedral "
                        "runs from -pi to pi. For degrees, write as in 40*deg."
                    )


def _renamed(symbols: Mapping[Any, sympy.Symbol], fields: Mapping[str, list[Any]]) -> Formulas:
    state = state_symbols(len(symbols))
    names = dict(zip(symbols.values(), state, strict=True))
    return Formulas(state, {k: tuple(x.xreplace(names) for x in v) for k, v in fields.items()})
