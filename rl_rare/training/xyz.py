"""Paths of particles in extended XYZ, which OVITO and ASE open."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from rl_rare.envs.arrays import Array
from rl_rare.envs.system import System
from rl_rare.estimates.paths import Opener, Paths

NAME = "paths.xyz"
_MOST_LINES = 1_000_000  # about 40 MB. Beyond that, paths keep only some of their steps.
_ELEMENTS = (  # noqa: SIM905
    "H He Li Be B C N O F Ne Na Mg Al Si P S Cl Ar K Ca Sc Ti V Cr Mn Fe Co Ni Cu Zn Ga Ge As Se "
    "Br Kr Rb Sr Y Zr Nb Mo Tc Ru Rh Pd Ag Cd In Sn Sb Te I Xe Cs Ba La Ce Pr Nd Pm Sm Eu Gd Tb Dy "
    "Ho Er Tm Yb Lu Hf Ta W Re Os Ir Pt Au Hg Tl Pb Bi Po At Rn Fr Ra Ac Th Pa U Np Pu"
).split()


def write_xyz(opened: Opener, system: System, paths: Paths) -> None:
    """The paths follow each other, and each frame says whose it is."""
    with opened(NAME) as file:
        for frame in _frames(system, paths):
            file.write(frame.encode())


def _frames(system: System, paths: Paths) -> Iterator[str]:
    particles = system.particles
    assert particles is not None
    padding = [(0, 0), (0, 3 - particles.dimensions)]

    def columns(state: Array) -> Array:
        parts = [np.pad(particles.coordinates(state), padding)]
        if system.mass:
            parts.append(np.pad(particles.coordinates(state[system.dimension :]), padding))
        if particles.headings is not None:
            parts.append(state[particles.headings, None])
        return np.hstack(parts)

    numbers, species = " %.8g" * columns(paths.x[0, 0]).shape[1], _species(particles.types)
    rows = "".join(f"{species[k]}{numbers} {particles.types[k]}\n" for k in particles.kinds)
    head = f"{particles.count}\n{_layout(system)}"
    most = max(2, _MOST_LINES // (len(paths.x) * (particles.count + 2)))
    for path, states in enumerate(paths.x):
        length = len(states) if paths.length is None else int(paths.length[path])
        about = f"path={path} log_weight={paths.log_weight[path]:.10g}"
        about += "" if paths.hit is None else f" hit={'T' if paths.hit[path] else 'F'}"
        for step in np.linspace(0, length - 1, min(length, most)).round().astype(int):
            yield f"{head} {about} time={paths.t[step]:.10g}\n"
            yield rows % tuple(columns(states[step]).ravel().tolist())


def _species(types: tuple[str, ...]) -> list[str]:
    """ASE takes only chemical elements, so any other type borrows one that is not in use."""
    spare = (element for element in _ELEMENTS if element not in types)
    return [name if name in _ELEMENTS else next(spare, "X") for name in types]


def _layout(system: System) -> str:
    particles = system.particles
    assert particles is not None
    extras = ":velo:R:3" * bool(system.mass) + ":theta:R:1" * (particles.headings is not None)
    properties = f"Properties=species:S:1:pos:R:3{extras}:name:S:1"
    if particles.box is None:
        return f'{properties} pbc="F F F"'
    missing = 3 - particles.dimensions
    lows = [(system.cells[axis] or (0.0,))[0] for axis in particles.positions[0]]
    lattice, origin = (
        " ".join(f"{x:.10g}" for x in np.ravel(each))
        for each in (np.diag([*particles.box, *[1.0] * missing]), [*lows, *[-0.5] * missing])
    )
    periodic = " ".join("T" * particles.dimensions + "F" * missing)
    return f'Lattice="{lattice}" Origin="{origin}" {properties} pbc="{periodic}"'
