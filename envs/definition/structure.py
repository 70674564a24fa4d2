"""From a structure and a force field, as files or OpenMM's objects, to a serialised System."""

from __future__ import annotations

import io
import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import openmm
from openmm import app, unit

from rl_rare.envs.arrays import Array
from rl_rare.envs.definition.files import Copy
from rl_rare.envs.errors import InputError
from rl_rare.envs.text import decode, quoted, suggestion

_CONSTRAINTS = {"none": None, "hbonds": app.HBonds, "allbonds": app.AllBonds}
_SHIPPED = Path(app.__file__).parent / "data"
_UNITS = {"temperature": unit.kelvin, "friction": unit.picosecond**-1, "cutoff": unit.nanometer}
_FEW_ATOMS = 200  # below which the Reference platform is the faster
_MOST_ITERATIONS = 500  # of a minimisation, which need only remove clashes
_CUTOFF = 0.9  # nm, as Amber's force fields are usually run


def without_objects(keys: Mapping[str, Any]) -> dict[str, Any]:
    """The keys under `molecule`, with OpenMM's quantities as numbers and its objects as files."""
    keys = {key: in_units(value, _UNITS.get(key)) for key, value in keys.items()}
    if hasattr(given := keys["structure"], "topology"):
        keys["structure"] = Copy.of("structure.pdb", pdb_bytes(given, given.positions), {})
    if isinstance(system := keys.get("system"), openmm.System):
        keys["system"] = Copy.of("system.xml", openmm.XmlSerializer.serialize(system).encode(), {})
    return keys


def in_units(value: Any, wanted: Any = None) -> Any:
    """A quantity as a number, by default of picoseconds."""
    if not unit.is_quantity(value):
        return value
    try:
        return value.value_in_unit(wanted or unit.picosecond)
    except TypeError:
        raise InputError(f"{value} cannot be given in {wanted or unit.picosecond}") from None


def pdb_bytes(structure: Any, positions: Any) -> bytes:
    """With no date, so that the same structure always gives the same file."""
    app.PDBFile.writeFile(structure.topology, positions, text := io.StringIO())
    lines = text.getvalue().splitlines(keepends=True)
    return "".join(line for line in lines if not line.startswith("REMARK")).encode()


def read_structure(data: bytes) -> Any:
    """The first model of a PDB file."""
    text = re.sub(r"[^\S\r\n\t]", " ", decode(data))  # a page's hard spaces keep the columns
    lines = [line.rstrip().ljust(80) for line in text.splitlines() if line.strip()]
    if not any(line.startswith(("ATOM", "HETATM")) for line in lines):
        raise InputError("it has no ATOM or HETATM line. Give a PDB file")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            structure = app.PDBFile(io.StringIO("\n".join(lines)))
    except Exception as error:  # OpenMM's reader raises whatever it stumbles on
        raise InputError(
            f"OpenMM cannot read it as a PDB file ({error}). Its columns have fixed places, so "
            "save it again from a molecular editor"
        ) from None
    if not np.isfinite(positions_of(structure)).all():
        raise InputError("a position is not a number")
    return structure


def positions_of(structure: Any) -> Array:
    return np.array(structure.getPositions(asNumpy=True).value_in_unit(unit.nanometer), float)


def read_system(data: bytes, atoms: int) -> tuple[str, Any]:
    """The XML of a serialised System, and that System."""
    text = decode(data).strip()
    if "PythonForce" in text or "&#" in text:  # an escape could spell that name
        raise InputError("it may hold a PythonForce, whose code would be run. Use other forces")
    try:
        is_system = ElementTree.fromstring(text).get("type") == "System" and "<!ENT" not in text
        system = openmm.XmlSerializer.deserialize(text) if is_system else None
    except (ElementTree.ParseError, ValueError, openmm.OpenMMException) as error:
        raise InputError(f"OpenMM cannot read it ({error})") from None
    if system is None:
        raise InputError(
            "it is not a System from openmm.XmlSerializer. A force field goes under forcefield"
        )
    if system.getNumParticles() != atoms:
        raise InputError(
            f"it has {system.getNumParticles()} particles, but the structure has {atoms} atoms. "
            "Give the structure that it was made from"
        )
    return text, system


def build_system(structure: Any, keys: Mapping[str, Any], cutoff: float | None) -> bytes:
    """With water in a box, or a `cutoff`, the forces are periodic. Otherwise nothing is cut off."""
    topology, given = structure.topology, keys.get("constraints", "none")
    if (name := str(given).lower()) not in _CONSTRAINTS:
        raise InputError(
            f"constraints: there is no {quoted(given)}. {suggestion(name, _CONSTRAINTS)}"
        )
    options: dict[str, Any] = {"constraints": _CONSTRAINTS[name]}
    edges = topology.getUnitCellDimensions()
    has_box = edges is not None and min(edges) > 0.11 * unit.nanometer  # 1 Å stands for none
    if cutoff and not has_box:
        raise InputError("cutoff: it is for a periodic box, and the structure has no CRYST1 line")
    if cutoff or has_box and any(residue.name == "HOH" for residue in topology.residues()):
        options |= {"nonbondedMethod": app.PME, "nonbondedCutoff": cutoff or _CUTOFF}
    forcefield = _force_field(keys["forcefield"])
    try:
        system = forcefield.createSystem(topology, **options)
    except Exception as error:  # OpenMM raises ValueError or a bare Exception
        raise InputError(_mismatch(forcefield, topology, error)) from None
    return str(openmm.XmlSerializer.serialize(system)).encode()


def _force_field(given: Any) -> Any:
    if isinstance(given, app.ForceField):
        return given
    names = given if isinstance(given, list | tuple) else [given]
    files = [_force_field_file(str(name), Path(), set()) for name in names]
    try:
        return app.ForceField(*map(str, files))
    except Exception as error:
        raise InputError(f"forcefield: OpenMM cannot read it ({error})") from None


def _force_field_file(name: str, folder: Path, seen: set[Path]) -> Path:
    """Where OpenMM will find it. Only OpenMM's own files may hold scripts, which it runs."""
    path = next((each for each in (folder / name, _SHIPPED / name) if each.is_file()), None)
    if path is None:
        shipped = [each.relative_to(_SHIPPED).as_posix() for each in _SHIPPED.rglob("*.xml")]
        raise InputError(
            f"forcefield: {quoted(name)} is neither beside the system file nor one of OpenMM's. "
            + suggestion(name, sorted(shipped))
        )
    path = path.resolve()
    if path in seen or path.is_relative_to(_SHIPPED.resolve()):
        return path
    seen.add(path)
    try:
        root = ElementTree.parse(path).getroot()
    except (ElementTree.ParseError, OSError, ValueError) as error:
        raise InputError(f"forcefield: cannot read {path} ({error})") from None
    if any(element.tag.endswith("Script") for element in root.iter()):
        raise InputError(
            f"forcefield: {path} holds a script, which OpenMM would run. If you trust it, make the "
            "System yourself and give that under system"
        )
    for name in (element.get("file", "") for element in root.iter("Include")):
        _force_field_file(name, Path() if not (path.parent / name).is_file() else path.parent, seen)
    return path


def _mismatch(forcefield: Any, topology: Any, error: Exception) -> str:
    try:
        residue = forcefield.getUnmatchedResidues(topology)[0]
    except Exception:
        return f"forcefield: OpenMM cannot make a System with it ({error})"
    start = f"the force field has no template for residue {residue.name} {residue.id}"
    elements = [atom.element for atom in residue.atoms()]
    lacks_hydrogen = app.element.hydrogen not in elements or " H atom" in str(error)
    if lacks_hydrogen and residue.name in app.PDBFile._standardResidues + ["ACE", "NME"]:
        return (
            f"{start}, whose hydrogens are missing or do not match. Add them with PDBFixer, or "
            f"with OpenMM's Modeller.addHydrogens. OpenMM says: {error}"
        )
    return (
        f"{start}. Add a file that has one to forcefield (for water, such as tip3p.xml), mend the "
        f"residue's atoms, or give a serialised System. OpenMM says: {error}"
    )


def minimised(structure: Any, system: Any) -> bytes:
    """The PDB file after a descent of the energy."""
    try:
        # On one thread every seed gets the same structure, so that `pool` can join them.
        small = system.getNumParticles() < _FEW_ATOMS
        name, options = ("Reference", {}) if small else ("CPU", {"Threads": "1"})
        platform = openmm.Platform.getPlatformByName(name)
        context = openmm.Context(system, openmm.VerletIntegrator(0.001), platform, options)
        context.setPositions(structure.positions)
        openmm.LocalEnergyMinimizer.minimize(context, maxIterations=_MOST_ITERATIONS)
        return pdb_bytes(structure, context.getState(positions=True).getPositions())
    except (openmm.OpenMMException, ValueError) as error:
        raise InputError(f"minimize: it failed ({error}). Look for atoms that coincide") from None


def box_of(system: Any) -> Array | None:
    if not system.usesPeriodicBoundaryConditions():
        return None
    return np.array(
        [v.value_in_unit(unit.nanometer) for v in system.getDefaultPeriodicBoxVectors()]
    )
