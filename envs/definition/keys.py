"""From the keys of a system file, or the same keys in Python, to a checked System."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from rl_rare.envs.arrays import Array
from rl_rare.envs.definition import checks, entries, thermodynamics
from rl_rare.envs.definition.coverage import with_coverage_checked
from rl_rare.envs.definition.driving import Period, driving_period, has_phase, read_period
from rl_rare.envs.definition.entries import about, known_keys, number
from rl_rare.envs.definition.fields import Keys, read_model, torch_functions
from rl_rare.envs.definition.files import FORCE_FILES, Copy, with_files
from rl_rare.envs.definition.molecule import define_molecule, with_temperature
from rl_rare.envs.definition.parser import Names
from rl_rare.envs.definition.particles.reader import ParticleReader
from rl_rare.envs.definition.per_variable import one_each
from rl_rare.envs.definition.periodic import seam_warnings, with_cells, with_phase
from rl_rare.envs.definition.question import check_dynamics, check_question
from rl_rare.envs.definition.starts import read_starts, typical
from rl_rare.envs.definition.unused import unused_warnings
from rl_rare.envs.definition.variables import declared, state_names
from rl_rare.envs.errors import InputError
from rl_rare.envs.system import Recipe, System
from rl_rare.envs.text import quoted, suggestion

KEYS = (
    *("name", "variables", "parameters", "potential", "force", "kT", "friction", "mass", "period"),
    *("start", "dt", "horizon", "target", "guide", "order_parameter", "observable", "s"),
    *("features", "reach", "avoid", "basin", "integrator", "equilibrate"),
    *("drift", "noise", "calculus", "diffusion", "tables", "molecule", "groups", "particles"),
)


def define_system(**keys: Any) -> System:
    """Make a system from the keys of a system file, and an optional `name`.

    `potential`, `force`, `drift`, `noise`, the conditions, `order_parameter` and the observable's
    `A`, `B` and `end` may be functions of a float64 tensor x (paths, positions). They are also
    given `v` and `t` if they have parameters of those names. `features` may be a function from x
    to the few numbers (paths, features) that are seen in its place. A table is a path, an array of
    rows, or a tuple of axes and values, and `start` may be an array of rows. Raises InputError with
    the key and the cause.
    """
    if "molecule" in (keys := known_keys(keys, KEYS)):
        return define_molecule(keys)
    if "groups" in keys:
        raise InputError("groups: they are groups of atoms, and go only with molecule.")
    keys = entries.plain_value(with_files(keys, Path()))
    if "observable" in keys and keys["observable"] not in thermodynamics.NAMES:
        with about("observable"):
            if isinstance(name := keys["observable"], str):
                raise InputError(
                    "expected work, entropy_production, or formulas as in {A: x^2}, not "
                    f"{quoted(name)}"
                )
            keys["observable"] = known_keys(keys["observable"], ("A", "B", "end"))
    check_dynamics(keys)
    check_question(keys)
    functions = torch_functions(keys)
    features = keys["features"] if callable(keys.get("features")) else None
    written, particles = keys, ParticleReader(keys) if "particles" in keys else None
    if particles:
        keys, constants = particles.keys, particles.constants
        variables, velocities = particles.variables, particles.velocities
        start, starts = (
            typical(particles.starts),
            particles.starts if len(particles.starts) > 1 else None,
        )
    else:
        sizes = declared(keys, bool(functions))
        constants = entries.read_constants(keys, list(sizes))
        variables, velocities = state_names(sizes, "mass" in keys, constants, bool(functions))
        start, starts = _starts(keys, variables, velocities, constants)
    scalars = _scalars(keys, constants)
    periods = _periods(keys, variables, constants)
    if driven := has_phase(keys):
        if functions or features:
            raise InputError("period: t needs formulas. With torch functions, give a horizon.")
        start, starts = (*start, 0.0), None if starts is None else np.pad(starts, [(0, 0), (0, 1)])
    if particles:
        if any(periods):
            raise InputError("period: for particles, give box under particles instead.")
        periods = particles.cells
    tables = None
    if "tables" in keys:
        from rl_rare.envs.definition.tables import Tables  # numba and SciPy are slow to import

        tables = Tables(keys["tables"], variables, periods)
    kT = None if "noise" in keys else _temperature(keys, variables, constants)
    mass = _coefficients(keys, "mass", variables, constants) if velocities else None
    model, friction = read_model(
        keys, variables, velocities, constants, start, kT, mass, tables, particles
    )
    system = System(
        name=str(keys.get("name", "custom")),
        variables=variables,
        model=model,
        start=start,
        kT=kT,
        friction=friction,
        mass=mass,
        cells=(None,) * len(variables),
        guide=_guide(keys, variables, velocities, constants)
        or ((0.0,) if model.has("order_parameter") else None),
        features=features,
        definition=None if functions or features else written,
        recipe=Recipe(written),
        particles=particles.particles if particles else None,
        integrator=str(keys.get("integrator", "euler")).lower(),
        warnings=tables.checked(model, np.min(kT or 0), "kT" in keys) if tables else (),
        **scalars,
    )
    if driven:
        system = with_phase(system, driving_period(keys, constants))
    system = with_cells(system, periods)
    if starts is not None:
        system = replace(system, starts=system.wrap(starts))
    system = checks.with_start_checked(with_coverage_checked(system))
    checks.check_potential(system)
    checks.check_target(system)
    doubts = checks.check_sets(system) + checks.delta_warnings(system)
    if particles:
        doubts += particles.warnings + particles.seam_warnings(system)
    else:
        doubts += seam_warnings(system, periods)
    checks.check_features(system)
    return replace(system, warnings=(*system.warnings, *unused_warnings(written, KEYS), *doubts))


def overridden(keys: Mapping[str, Any], overrides: Mapping[str, Any]) -> System:
    """The system of `keys`, with those overrides that are not None in their place.

    An override of `parameters` replaces only those that it names.
    """
    if keys.get("molecule") is not None:
        keys, overrides = with_temperature(dict(keys), overrides)
    keys, overrides = known_keys(keys, KEYS), known_keys(overrides, KEYS)
    own, changes = keys.get("parameters", {}), overrides.get("parameters")
    if isinstance(own, Mapping) and isinstance(changes, Mapping):
        for name in changes.keys() - own.keys():
            cure = suggestion(name, own) if own else "It has none."
            raise InputError(f"parameters: the system has no parameter {quoted(name)}. {cure}")
        overrides["parameters"] = {**own, **changes}
    return define_system(**keys | overrides)


def restored_system(keys: Keys) -> System:
    """From the definition that a run has stored, which may not make us read any other file."""
    if any(key in keys.get("molecule", ()) for key in FORCE_FILES):
        raise InputError("A stored run never names a force field, so this one was altered.")
    return define_molecule(keys, stored=True) if "molecule" in keys else define_system(**keys)


def overridable(keys: Keys) -> Keys:
    """The entries of a stored definition that a command can override, by their names there."""
    found = {
        name: keys[name] for name in ("dt", "horizon", "s", "kT", "parameters") if name in keys
    }
    return found | ({"temperature": keys["molecule"]["temperature"]} if "molecule" in keys else {})


def _scalars(keys: Keys, constants: Names) -> Keys:
    values: Keys = {"dt": None, "horizon": None, "s": None, "equilibrate": 0.0}
    for key in values:
        if key in keys:
            with about(key):
                values[key] = number(keys[key], constants)
    return values


def _temperature(
    keys: Keys, variables: Sequence[str], constants: Names
) -> float | tuple[float, ...]:
    """One number, unless the variables' baths differ."""
    baths = _coefficients(keys, "kT", variables, constants)
    if min(baths) <= 0:
        raise InputError(f"kT must be a positive number, not {min(baths):g}.")
    return baths if len(set(baths)) > 1 else baths[0]


def _coefficients(
    keys: Keys, key: str, variables: Sequence[str], constants: Names
) -> tuple[float, ...]:
    """kT or mass: one number for all variables, or one for each."""
    value = keys.get(key, 1)
    with about(key):
        if not isinstance(value, list | dict):
            return (number(value, constants),) * len(variables)
        return tuple(number(x, constants) for x in one_each(value, variables, {}, constants))


def _starts(
    keys: Keys, variables: tuple[str, ...], velocities: tuple[str, ...], constants: Names
) -> tuple[tuple[float, ...], Array | None]:
    """The start, or a typical one and all the rows of a file."""
    given = keys["start"]
    if isinstance(given, dict) and isinstance(file := given.get("file"), Copy):
        with about(f"start: {file.source}"):
            starts = read_starts(file.columns, variables, velocities)
        return typical(starts), starts
    with about("start"):
        start = _point(given, variables, velocities, constants)
    return start + (0.0,) * (len(variables + velocities) - len(start)), None


def _point(
    value: Any, variables: tuple[str, ...], velocities: tuple[str, ...], constants: Names
) -> tuple[float, ...]:
    """Positions, or positions and then velocities."""
    moving = isinstance(value, list) and len(value) > len(variables)
    if isinstance(value, dict):
        named = {str(key).partition("[")[0].strip() for key in value}
        moving = not named <= {name.partition("[")[0] for name in variables}
    names = variables + velocities if moving else variables
    items = one_each(value, names, dict.fromkeys(velocities, 0), constants)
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
    given = keys.get("period")
    if isinstance(given, dict):
        given = {name: value for name, value in given.items() if name != "t"}
    with about("period"):
        if not isinstance(given, list | dict):
            return [read_period(given, constants)] * len(variables)
        each = one_each(given, variables, dict.fromkeys(variables), constants)
        return [read_period(value, constants) for value in each]
