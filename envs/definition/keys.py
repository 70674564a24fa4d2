"""From the keys of a system file, or the same keys in Python, to a checked System."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import sympy

from rl_rare.envs.definition import checks, entries
from rl_rare.envs.definition.entries import about, formula, known_keys, number, one_each
from rl_rare.envs.definition.parser import Names, names_in, parse_condition
from rl_rare.envs.definition.periodic import Period, with_cells
from rl_rare.envs.errors import InputError
from rl_rare.envs.forces.formulas import TIME, Formulas, state_symbols
from rl_rare.envs.forces.operations import gradient
from rl_rare.envs.system import Model, System
from rl_rare.envs.text import quoted

KEYS = (
    *("name", "variables", "parameters", "potential", "force", "kT", "friction", "mass", "period"),
    *("start", "dt", "horizon", "target", "guide", "order_parameter", "observable", "s"),
    "features",
)
MAX_VARIABLES = 1000

Keys = dict[str, Any]


def define_system(**keys: Any) -> System:
    """Make a system from the keys of a system file, and an optional `name`.

    `potential`, `force`, `target`, `order_parameter` and the observable's `A`, `B` and `end` may be
    functions of a float64 tensor x (paths, positions). They are also given `v` and `t` if they have
    parameters of those names. `features` is a function from x to the few numbers (paths, features)
    that the mlp sees in its place. Raises InputError with the key and the cause.
    """
    keys = known_keys(entries.plain_value(keys), KEYS)
    if "observable" in keys:
        with about("observable"):
            keys["observable"] = known_keys(keys["observable"], ("A", "B", "end"))
    _check_question(keys)
    parts = {key: keys.get(key) for key in ("potential", "force", "target", "order_parameter")}
    parts |= keys.get("observable", {})
    functions = {key: part for key, part in parts.items() if callable(part)}
    written = {key: part for key, part in parts.items() if part is not None and not callable(part)}

    variables, velocities = _state_names(keys, bool(functions))
    constants = entries.read_constants(keys, variables + velocities)
    scalars = _scalars(keys, constants)
    with about("start"):
        start = _point(keys["start"], variables, velocities, constants)
        start += (0.0,) * (len(variables + velocities) - len(start))
    formulas = _formulas(written, variables, velocities, constants, "horizon" in keys)
    system = System(
        name=str(keys.get("name", "custom")),
        variables=variables,
        model=_with_functions(formulas, functions, start, "horizon" in keys),
        start=start,
        friction=_coefficients(keys, "friction", variables, constants),
        mass=_coefficients(keys, "mass", variables, constants) if velocities else None,
        cells=(None,) * len(variables),
        guide=_guide(keys, variables, velocities, constants),
        features=keys.get("features"),
        definition=None if functions or "features" in keys else keys,
        **scalars,
    )
    system = with_cells(system, _periods(keys, variables, constants))
    checks.check_start(system)
    checks.check_potential(system)
    checks.check_target(system)
    checks.check_features(system)
    return system


def overridden(keys: Mapping[str, Any], overrides: Mapping[str, Any]) -> System:
    """The system of `keys`, with those overrides that are not None in their place."""
    return define_system(**known_keys(keys, KEYS) | known_keys(overrides, KEYS))


def _check_question(keys: Keys) -> None:
    """Refuse keys that are missing, or that make no sense together."""
    target, observable, finite = "target" in keys, keys.get("observable"), "horizon" in keys
    order = keys.get("order_parameter")
    refusals = {
        "start is missing. Give the first position, as in start: [-1, 0].": "start" not in keys,
        "dt is missing. Give the time step, as in dt: 1e-3.": "dt" not in keys,
        "target and observable are both given. Keep one of them.": target and observable,
        "there is nothing to estimate. Give a target, or an observable with A, B or end.": not (
            target or observable
        ),
        "horizon is missing. A target is a condition at that time.": target and not finite,
        "horizon is missing. The observable's end is taken at that time.": (
            "end" in (observable or {}) and not finite
        ),
        "s is missing. An observable O weights paths by exp(-s O).": observable and "s" not in keys,
        "guide: it belongs to a target. Remove it.": "guide" in keys and not target,
        "order_parameter: it must be a torch function, given from Python.": (
            order is not None and not callable(order)
        ),
        "order_parameter: it needs a target, and as guide its value inside the target.": (
            order is not None and "guide" not in keys
        ),
    }
    for message, applies in refusals.items():
        if applies:
            raise InputError(message)


def _state_names(keys: Keys, optional: bool) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The names of the positions, and of the velocities if there is inertia."""
    given = keys.get("variables")
    if given is None and optional:
        count = len(keys["start"]) if isinstance(keys["start"], list) else 1
        given = [f"x{index}" for index in range(count)]
    if isinstance(given, str):
        given = re.findall(r"[^\s,]+", given)
    with about("variables"):
        if not given or not isinstance(given, list):
            raise InputError("a list of names is needed, as in variables: [x, y]")
        if len(given) > MAX_VARIABLES and not optional:
            raise InputError(f"there are {len(given)}; the limit is {MAX_VARIABLES}")
        names: list[str] = []
        for written in given:
            names.append(entries.new_name(written, names))
        inertial = names if "mass" in keys else []
        return tuple(names), tuple(entries.new_name(f"v_{name}", names) for name in inertial)


def _scalars(keys: Keys, constants: Names) -> Keys:
    values: Keys = {"dt": None, "horizon": None, "kT": 1.0, "s": None}
    for key in values:
        if key in keys:
            with about(key):
                values[key] = number(keys[key], constants)
    return values


def _coefficients(
    keys: Keys, key: str, variables: Sequence[str], constants: Names
) -> tuple[float, ...]:
    """Friction or mass: one number for all variables, or one for each."""
    value = keys.get(key, 1)
    with about(key):
        if not isinstance(value, list | dict):
            return (number(value, constants),) * len(variables)
        return tuple(number(item, constants) for item in one_each(value, variables, {}))


def _point(
    value: Any, variables: tuple[str, ...], velocities: tuple[str, ...], constants: Names
) -> tuple[float, ...]:
    """Positions, or positions and then velocities."""
    if isinstance(value, dict | list) and len(value) > len(variables) and velocities:
        items = one_each(value, variables + velocities, dict.fromkeys(velocities, 0))
    else:
        items = one_each(value, variables, {})
    return tuple(number(item, constants) for item in items)


def _guide(
    keys: Keys, variables: tuple[str, ...], velocities: tuple[str, ...], constants: Names
) -> tuple[float, ...] | None:
    if "guide" not in keys:
        return None
    with about("guide"):
        if "order_parameter" in keys:
            return _point(keys["guide"], ("order_parameter",), (), constants)
        return _point(keys["guide"], variables, velocities, constants)


def _periods(keys: Keys, variables: Sequence[str], constants: Names) -> list[Period]:
    def read(value: Any) -> Period:
        if value is None:
            return None
        interval = value if isinstance(value, list) else [0, value]
        ends = [number(end, constants) for end in interval]
        if len(ends) != 2 or ends[0] >= ends[1]:
            raise InputError(f"expected a positive length or [low, high], not {quoted(value)}")
        return (ends[0], ends[1]) if isinstance(value, list) else ends[1]

    given = keys.get("period")
    with about("period"):
        if not isinstance(given, list | dict):
            return [read(given)] * len(variables)
        return [read(value) for value in one_each(given, variables, dict.fromkeys(variables))]


def _with_functions(
    formulas: Formulas, functions: Keys, start: Sequence[float], finite_time: bool
) -> Model:
    if not functions:
        return formulas
    from rl_rare.envs.forces.functions import Functions  # torch takes seconds to import

    model = Functions(functions, formulas)
    model.check(np.array(start), finite_time)
    return model


def _formulas(
    written: Keys,
    variables: tuple[str, ...],
    velocities: tuple[str, ...],
    constants: Names,
    finite_time: bool,
) -> Formulas:
    """Parse the parts that are formulas. Those that are absent are zero."""
    state = state_symbols(len(variables + velocities))
    positions = state[: len(variables)]
    names = {**dict(zip(variables + velocities, state, strict=True)), **constants}
    if finite_time:
        names["t"] = TIME

    def scalar(value: Any) -> sympy.Expr:
        _check_available(value, names, variables)
        return formula(value, names)

    def vector(key: str) -> list[sympy.Expr]:
        return [scalar(v) for v in one_each(written.get(key, {}), variables, zeros)]

    zeros = dict.fromkeys(variables, 0)
    with about("potential"):
        energy = scalar(written.get("potential", 0))
        if energy.free_symbols - {*positions, TIME}:
            raise InputError("it cannot depend on a velocity. Put such terms under force")
    with about("force"):
        slopes = gradient(energy, positions)
        force = tuple(f - slope for f, slope in zip(vector("force"), slopes, strict=True))
    if "potential" in written:
        names["U"] = energy
    with about("target"):
        target = written.get("target")
        if target is not None:
            if not isinstance(target, str):
                raise InputError(f"expected a condition such as x > 1, not {quoted(target)}")
            _check_available(target, names, variables)
            target = parse_condition(target, names)
    with about("observable: A"):
        rate = scalar(written.get("A", 0))
    with about("observable: B"):
        current = tuple(vector("B"))
    with about("observable: end"):
        end = scalar(written.get("end", 0))
    return Formulas(state, force, names.get("U"), target, rate, current, end)


def _check_available(value: Any, names: Names, variables: Sequence[str]) -> None:
    """Say why a name that other systems have is undefined in this one."""
    for name in sorted(names_in(value) - names.keys()) if isinstance(value, str) else ():
        if name == "t":
            raise InputError("t is undefined in the long-time limit. Give a horizon, or remove t")
        if name == "U":
            raise InputError("U is undefined. Only target and observable see a potential formula")
        if name.startswith("v_") and name[2:] in variables:
            raise InputError(f"{name} is undefined in an overdamped system. Give a mass")
