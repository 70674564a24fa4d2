"""From the keys of a system file that has a `molecule` to a checked Molecule."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from rl_rare.envs.definition.entries import about, known_keys, number, plain_value, read_constants
from rl_rare.envs.definition.files import Copy, with_files
from rl_rare.envs.definition.molecule_features import Variables
from rl_rare.envs.definition.parser import Names
from rl_rare.envs.definition.question import check_question
from rl_rare.envs.errors import InputError
from rl_rare.envs.molecules.geometry import Coordinate
from rl_rare.envs.molecules.molecule import GAS_CONSTANT, Molecule
from rl_rare.envs.system import Recipe
from rl_rare.envs.text import decode, quoted

Keys = dict[str, Any]
_KEYS = (
    *("name", "molecule", "parameters", "dt", "horizon", "equilibrate", "features"),
    *("reach", "avoid", "basin", "target"),
)
_BUILDING = ("forcefield", "constraints", "cutoff")  # what a serialised System has settled
_OWN = (
    "structure",
    "system",
    *_BUILDING,
    "minimize",
    "temperature",
    "friction",
    "test_every",
    "note",
)
_TEMPERATURES = 20.0, 5000.0  # K; a number below is likely to be kT, or degrees Celsius
_LONGEST_STEP = 0.05  # ps, which is beyond even coarse-grained models
_INTERVAL = 10  # steps between two looks, each of which costs about as much as one step


def define_molecule(keys: Keys) -> Molecule:
    """Its definition holds the serialised System, so that no force field is read a second time."""
    if find_spec("openmm") is None:
        raise InputError(
            "A molecule needs OpenMM, which is not installed. Install it with: "
            "pip install openmm (or, in a clone, pip install '.[molecules]')."
        )
    from rl_rare.envs.definition import structure as files

    _check_keys(keys)
    with about("molecule"):
        own = files.without_objects(_own_keys(keys["molecule"]))
    keys = {key: files.in_units(value) for key, value in keys.items()} | {"molecule": own}
    keys = plain_value(with_files(keys, Path()))
    constants = read_constants(keys | {"kT": [], "friction": None}, ())
    with about("molecule"):
        own = _with_system(keys["molecule"], constants)
        structure = files.read_structure(own["structure"].data)
        positions = files.positions_of(structure)
        xml, system = files.read_system(own["system"].data, len(positions))
        temperature, friction = (_positive(own, k, constants) for k in ("temperature", "friction"))
        if not _TEMPERATURES[0] <= temperature <= _TEMPERATURES[1]:
            raise InputError(
                f"temperature: {temperature:g} K is no temperature for a molecule. Give it in "
                "kelvin, and not as kT: room temperature is 300"
            )
    variables = Variables(keys, constants, len(positions))
    times = {k: _positive(keys, k, constants) if k in keys else None for k in ("dt", "horizon")}
    with about("equilibrate"):
        equilibrate = number(keys.get("equilibrate", 0), constants)
    box, definition = files.box_of(system), keys | {"molecule": own}
    molecule = Molecule(
        name=str(keys.get("name", "molecule")),
        variables=variables.names,
        model=variables.model,
        start=(),
        kT=GAS_CONSTANT * temperature,
        friction=None,
        mass=None,
        cells=variables.cells,
        s=None,
        definition=definition,
        recipe=Recipe(definition),
        equilibrate=equilibrate,
        xml=xml,
        pdb=decode(files.pdb_bytes(structure, structure.positions)),
        positions=positions,
        box=box,
        temperature=temperature,
        collision_rate=friction,
        interval=1,
        coordinates=variables.coordinates,
        formulas=variables.formulas,
        expressions=variables.for_openmm,
        **times,  # type: ignore[arg-type]
    )
    snapshot = np.vstack([positions, 0 * positions, np.eye(3) if box is None else box])
    molecule = replace(molecule, start=tuple(molecule.observe(snapshot[None])[0].tolist()))
    _check_start(molecule)
    notes = _notes(molecule, variables, structure.topology, system.getNumConstraints())
    return replace(molecule, interval=_interval(own, constants, molecule.steps), notes=notes)


def with_temperature(keys: Keys, overrides: Mapping[str, Any]) -> tuple[Keys, Keys]:
    """An override of `temperature`, or of kT in kJ/mol, goes under `molecule`."""
    rest = {key: value for key, value in overrides.items() if value is not None}
    temperature = rest.pop("temperature", None)
    if isinstance(rest.get("kT"), int | float) and temperature is None:
        temperature = rest.pop("kT") / GAS_CONSTANT
    if temperature is not None:
        keys = keys | {"molecule": _own_keys(keys["molecule"]) | {"temperature": temperature}}
    return keys, rest


def _check_keys(keys: Keys) -> None:
    for key in sorted(keys.keys() - set(_KEYS)):
        cure = {"kT": "Give temperature under molecule", "friction": "Indent it under molecule"}
        raise InputError(f"{key} does not go with molecule. {cure.get(key, 'Remove it')}.")
    if not keys.keys() & {"reach", "avoid", "target"}:
        raise InputError("there is nothing to estimate. Give reach, as in reach: phi > 40*deg.")
    if not isinstance(keys.get("features", {}), Mapping):
        raise InputError("features: expected names with formulas, as in {d: distance(1, 5)}.")
    check_question(keys | {"start": None})


def _own_keys(given: Any) -> Keys:
    if not isinstance(given, Mapping):
        raise InputError("expected the keys structure, forcefield, temperature and friction")
    spellings = {"force_field": "forcefield", "minimise": "minimize"}
    if "platform" in given:
        raise InputError("platform belongs to a run. Give it with the command, as in platform=CUDA")
    own = known_keys({spellings.get(key, key): value for key, value in given.items()}, _OWN)
    examples = {"structure": "a PDB file", "temperature": "it in K", "friction": "it in 1/ps"}
    for key in examples:
        if key not in own:
            raise InputError(f"{key} is missing. Give {examples[key]}")
    if "system" in own and (extra := [key for key in _BUILDING if key in own]):
        raise InputError(f"{extra[0]} does not go with system, which has settled it. Remove one")
    if not own.keys() & {"system", "forcefield"}:
        raise InputError("forcefield is missing. Give one such as amber14-all.xml, or a system")
    return own


def _with_system(own: Keys, constants: Names) -> Keys:
    """The keys with a System in place of those that build it, and the structure to start from."""
    from rl_rare.envs.definition import structure as files

    own, (pdb, xml) = dict(own), (own["structure"], own.get("system"))
    with about(f"structure: {pdb.source}"):
        structure = files.read_structure(pdb.data)
    if xml is None:
        cutoff = _positive(own, "cutoff", constants) if "cutoff" in own else None
        xml = Copy.of("system.xml", files.build_system(structure, own, cutoff), {})
        given = {key: own.pop(key) for key in _BUILDING if key in own}
        names = [Path(x).name for x in np.ravel(given["forcefield"]) if isinstance(x, str)]
        constraints = str(given.get("constraints", "none")).lower()
        own.setdefault("note", ", ".join([*names, f"constraints {constraints}"]))
    with about(f"system: {xml.source}"):
        system = files.read_system(xml.data, structure.topology.getNumAtoms())[1]
    minimize = str(own.pop("minimize", False)).lower()
    if minimize not in ("true", "yes", "false", "no"):
        raise InputError(f"minimize: it is true or false, not {quoted(minimize)}")
    if minimize in ("true", "yes"):
        pdb = Copy.of(pdb.source, files.minimised(structure, system), {})
    # `pool` tells systems apart by their files' names.
    digest = hashlib.sha256(pdb.data + xml.data).hexdigest()[:8]
    return own | {"structure": pdb, "system": Copy.of(f"system_{digest}.xml", xml.data, {})}


def _positive(keys: Keys, key: str, constants: Names) -> float:
    with about(key):
        if not 0 < (value := number(keys[key], constants)) < np.inf:
            raise InputError(f"it must be a positive number, not {value:g}")
        if key == "dt" and value > _LONGEST_STEP:
            raise InputError(f"{value:g} ps is too long for a step. One femtosecond is 0.001")
    return value


def _interval(own: Keys, constants: Names, steps: int | None) -> int:
    """It divides the horizon's steps, so that the last look is at the horizon."""
    if "test_every" not in own:
        return next(n for n in range(_INTERVAL, 0, -1) if (steps or 0) % n == 0)
    with about("molecule"):
        given = _positive(own, "test_every", constants)
        if not given.is_integer() or (steps or 0) % given or given > 1000:
            raise InputError("test_every: give a whole number up to 1000 that divides the horizon")
    return int(given)


def _check_start(molecule: Molecule) -> None:
    start = np.array([molecule.start])
    where = molecule.describe(start[0])
    if not np.isfinite(start).all():
        raise InputError(f"features: they are not all numbers in the structure, which has {where}.")
    for key in ("reach", "avoid"):
        if molecule.problem.holds(key, start, np.zeros(1))[0]:
            raise InputError(
                f"The structure is already in {key}: it has {where}, in nm and radians. Start from "
                f"another structure, or change {key}."
            )


def _notes(molecule: Molecule, variables: Variables, topology: Any, fixed: int) -> tuple[str, ...]:
    atoms = list(topology.atoms())
    bonds = {frozenset((first.index, second.index)) for first, second in topology.bonds()}

    def words(coordinate: Coordinate) -> str:
        members = [atoms[index] for index in coordinate.atoms]
        text = ", ".join(f"{a.residue.name}{a.residue.id}:{a.name}" for a in members)
        if any(str(atom.id) != str(atom.index + 1) for atom in members):
            text += f" (serial numbers {', '.join(str(atom.id) for atom in members)})"
        pairs = zip(coordinate.atoms, coordinate.atoms[1:], strict=False)
        loose = coordinate.kind != "distance" and not bonds >= set(map(frozenset, pairs))
        return f"{coordinate} of {text}" + ", which are not bonded in a row" * loose

    place = "no periodic box" if molecule.box is None else "a periodic box"
    lines = [f"{len(atoms)} atoms at {molecule.temperature:g} K, {fixed} constraints, {place}"]
    for name, value in zip(molecule.variables, molecule.start, strict=True):
        used = "; ".join(map(words, variables.coordinates_in(name)))
        lines.append(f"{name} starts at {value:.3g}, and uses {used}")
    return tuple(lines)
