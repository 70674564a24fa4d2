"""The terms of a value that particles share, and where the knots of its splines lie.

The value is linear in its coefficients, and none of them depends on the number of particles.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import numpy as np
import sympy
from scipy import sparse
from scipy.linalg import block_diag

from rl_rare.agents.approximators import pair_sums
from rl_rare.agents.approximators.pair_sums import CHANNELS, INTERVALS, WIDTH, Layout
from rl_rare.envs.arrays import Array, Indices, Mask
from rl_rare.envs.forces import loops
from rl_rare.envs.forces.formulas import ArrayFunction, added
from rl_rare.envs.forces.gradients import gradient
from rl_rare.envs.particles import AXES, Particles
from rl_rare.envs.storage import stored
from rl_rare.envs.system import System

_NEIGHBOURS = 20  # within the reach of a pair's splines, where the pair energy has a cutoff
_SEEN = 400_000  # distances from which the knots are placed
_TAIL = 0.002  # the share of the visited states that may lie beyond the last knot
_SLACK = 0.7  # of an interval, by which an end may be misplaced before the knots are moved
_UNEXPLAINED = 0.05  # of a formula's variance, beyond which it becomes a term of its own
_NUDGE = 1e-4  # the share of a move over which a derivative is taken
_HEADING = "theta"


@stored("Knots")
@dataclass(frozen=True)
class Knots:
    """Plain values, from which `SharedBasis` follows for any number of particles."""

    closest: float
    core: float  # about the width of the first interval
    farthest: float
    vanishes: bool  # whether a pair adds nothing beyond the farthest knot
    spans: dict[str, list[float]]  # the ends of each variable that has splines of its own
    formulas: list[str] = field(default_factory=list)  # parts of the observable that are terms

    @classmethod
    def around(cls, system: System, states: Array) -> Knots:
        """For states (rows, state) that paths have visited."""
        particles, spans = particles_of(system), {}
        for name, variables in own_variables(system).items():
            if name in AXES and _is_uniform(system, states[-8:], variables):
                continue
            ends = system.state_cells[variables[0]] or np.quantile(
                states[:, variables], [_TAIL, 1 - _TAIL]
            )
            low, high = (0.0, 2 * math.pi) if name == _HEADING else map(float, ends)
            spans[name] = [low, high if high > low else low + 1.0]
        if particles.count == 1:
            return cls(0.0, 1.0, 1.0, True, spans)
        ranked = np.sort(distances(particles, states, _SEEN), axis=2)[..., :-1]
        closest, usual = np.quantile(ranked[..., 0], [_TAIL, 0.5]).tolist()
        farthest = float(np.quantile(ranked, 1 - _TAIL))
        ends = particles.cutoff is not None and particles.count > _NEIGHBOURS
        if particles.box:
            farthest = min(particles.box) / 2
        if ends:
            shell = float(np.median(ranked[..., _NEIGHBOURS - 1]))
            farthest = min(farthest, max(shell, 2 * (particles.cutoff or 0.0)))
        closest = min(closest, farthest / 2)
        core = max((usual - closest) / 2, usual / 20) or 1.0
        return cls(closest, core, max(farthest, closest + core), ends or bool(particles.box), spans)

    @property
    def density(self) -> float:
        return INTERVALS / math.log1p((self.farthest - self.closest) / self.core)

    def place(self, name: str, values: Array) -> Array:
        """Of values of a particle's variable, or of the distance r, counted in knots."""
        if name != "r":
            low, high = self.spans[name]
            return INTERVALS * (values - low) / (high - low)
        z = (values - self.closest) / self.core
        return self.density * (np.log1p(np.maximum(z, 0)) + np.minimum(z, 0))

    def points(self, name: str, count: int) -> Array:
        """Values that lie evenly among the knots."""
        if name != "r":
            return np.linspace(*self.spans[name], count)  # type: ignore[call-overload, no-any-return]
        return self.closest + self.core * np.expm1(np.linspace(0, INTERVALS, count) / self.density)

    def serves(self, other: Knots) -> bool:
        """Whether these knots cover about the same ground as the others."""
        return self.spans.keys() == other.spans.keys() and all(
            np.abs(self.place(name, other.points(name, 2)) - [0, INTERVALS]).max() < _SLACK
            for name in ("r", *self.spans)
        )


@dataclass(frozen=True)
class Spline:
    variable: str
    types: tuple[str, ...]
    factor: int  # a pair's channel; for a particle 0, or 1 + a component of its vector
    ends: str = field(compare=False)  # "free", "periodic", or "vanishing" with zero slope

    @property
    def tie(self) -> Array:
        """From the coefficients that are free to all of them."""
        if self.ends == "periodic":
            return np.eye(INTERVALS)[np.arange(WIDTH) % INTERVALS]
        last = np.array([[1.0], [-0.5], [1.0]]) if self.ends == "vanishing" else np.eye(3)
        return np.asarray(block_diag(np.eye(INTERVALS), last))

    def curve(self, knots: Knots, values: Array) -> Array:
        """What multiplies the free coefficients at these values of its variable."""
        places = knots.place(self.variable, values)
        places = np.minimum(places, INTERVALS) if self.ends == "vanishing" else places
        return np.asarray(pair_sums.basis(places) @ self.tie)


class SharedBasis:
    """States are (state, walkers). The coefficients are the splines', and then the formulas'.

    If some particles are `pushed`, a force follows each state, and they carry that as their vector.
    Only their pairs then count.
    """

    def __init__(self, system: System, knots: Knots, pushed: Mask | None = None) -> None:
        self.system, self.knots, self.particles = system, knots, particles_of(system)
        self.splines, self._layout = _laid_out(system, knots, pushed)
        self._ties = [spline.tie for spline in self.splines]
        self._tied = sparse.csr_array(block_diag(*self._ties))
        ends = np.cumsum([0, *(tie.shape[1] for tie in self._ties), *[1] * len(knots.formulas)])
        self.parts = [slice(low, high) for low, high in itertools.pairwise(ends)]
        self.size, self._formulas = int(ends[-1]), [_formula(system, x) for x in knots.formulas]

    def with_formulas(self, states: Array) -> SharedBasis:
        """With those parts of the observable that the splines cannot express on these states."""
        plain = SharedBasis(self.system, replace(self.knots, formulas=[]))
        design, needed = (
            np.pad(plain.features(states, 0.0), [(0, 1), (0, 0)], constant_values=1),
            [],
        )
        for name in ("rate", "end"):
            if not loops.depends_on(term := _expression(self.system, name)):
                continue
            values = self.system.model.formulas.array_function([term])(states.T, 0.0)[:, 0]
            rest = values - np.linalg.lstsq(design.T, values, 1e-10)[0] @ design
            needed += [name] * bool(rest.var() > _UNEXPLAINED * values.var() > 0)
        return SharedBasis(self.system, replace(self.knots, formulas=needed))

    def features(self, states: Array, t: float) -> Array:
        """(size, walkers)."""
        sums = pair_sums.sums(self._layout, np.ascontiguousarray(states)) @ self._tied
        return np.vstack([sums.T, *(formula(states.T, t)[:, 0] for formula in self._formulas)])

    def changes(self, states: Array, moves: Array, t: float) -> Array:
        """The features' slopes along a move of each walker."""
        here, there = (pair_sums.sums(self._layout, x) for x in (states, states + _NUDGE * moves))
        own = ((formula(states.T, t)[:, 1:] * moves.T).sum(1) for formula in self._formulas)
        return np.vstack([((there - here) @ self._tied).T / _NUDGE, *own])

    def gradient(self, coefficients: Array, states: Array, t: float) -> Array:
        own, amounts = coefficients[: self._tied.shape[1]], coefficients[self._tied.shape[1] :]
        slopes = pair_sums.gradient(self._layout, self._tied @ own, np.ascontiguousarray(states))
        for amount, formula in zip(amounts, self._formulas, strict=True):
            slopes += amount * formula(states.T, t)[:, 1:].T
        return np.asarray(slopes)

    def roughness(self, index: int) -> Array:
        """A quadratic form of one spline's or formula's coefficients, of about unit diagonal."""
        if index >= len(self.splines):
            return np.eye(1)
        slopes, bends = (np.diff(self._ties[index], order, axis=0) for order in (1, 2))
        return np.asarray(bends.T @ bends / 6 + slopes.T @ slopes / 20)

    def carried(self, knots: Knots, splines: list[Spline], coefficients: Array) -> Array:
        """The coefficients (rows, size) of the functions that these give in another basis."""
        new, terms = np.zeros((len(coefficients), self.size)), [*self.splines, *self.knots.formulas]
        sizes = [*(spline.tie.shape[1] for spline in splines), *[1] * len(knots.formulas)]
        tables = np.split(coefficients, np.cumsum(sizes)[:-1], axis=1)
        for term, table in zip([*splines, *knots.formulas], tables, strict=True):
            if term not in terms:
                continue
            own, fitted = terms[index := terms.index(term)], table
            if isinstance(term, Spline) and isinstance(own, Spline):
                points = self.knots.points(term.variable, 8 * WIDTH)
                values = term.curve(knots, points) @ table.T
                fitted = np.asarray(
                    np.linalg.lstsq(own.curve(self.knots, points), values)[0].T, float
                )
            new[:, self.parts[index]] = fitted
        return new


def particles_of(system: System) -> Particles:
    assert system.particles is not None
    return system.particles


def own_variables(system: System) -> dict[str, Indices]:
    """The state variables that each particle has, by name."""
    particles = particles_of(system)
    variables = dict(zip(AXES, particles.positions.T, strict=False))
    if system.mass:
        variables |= {f"v_{name}": axis + system.dimension for name, axis in variables.items()}
    return variables | ({} if particles.headings is None else {_HEADING: particles.headings})


def distances(particles: Particles, states: Array, most: int) -> Array:
    """(states, some particles, all particles), at most so many. One's own is infinite."""
    some = min(particles.count, max(1, most // (16 * particles.count)))
    stride = math.ceil(len(states) * some * particles.count / most)
    points = particles.coordinates(states[::stride])
    chosen = np.linspace(0, particles.count - 1, some).astype(int)
    found = np.linalg.norm(particles.nearest(points[:, chosen, None] - points[:, None]), axis=3)
    found[:, np.arange(some), chosen] = np.inf
    return np.asarray(found)


def _is_uniform(system: System, states: Array, variables: Indices) -> bool:
    """Whether moving all particles along an axis changes neither forces nor the observable."""
    moved, t = states.copy(), 0.37 * (system.horizon or 0.0)
    moved[:, variables] += 0.618 * states[:, variables].std()
    for name in filter(system.model.has, ("force", "A", "B", "end")):
        before, after = system.field(name, states, t), system.field(name, moved, t)
        if np.abs(after - before).max() > 1e-7 * np.abs(before).max():
            return False
    return True


def _laid_out(system: System, knots: Knots, pushed: Mask | None) -> tuple[list[Spline], Layout]:
    particles, variables = particles_of(system), own_variables(system)
    types, angles = particles.types, particles.headings is not None and not system.mass
    carried = particles.positions + system.dimension if system.mass else particles.positions[:, :0]
    carried = variables[_HEADING][:, None] if angles else carried
    if pushed is not None:
        carried, angles = particles.positions + len(system.start), False
    splines, first = list[Spline](), np.zeros((len(types), len(types)), np.intp)
    for a, b in itertools.combinations_with_replacement(range(len(types)), 2):
        first[a, b] = first[b, a] = len(splines)
        channels = range(CHANNELS if carried.size else 1)
        ends = "vanishing" if knots.vanishes else "free"
        splines += [Spline("r", (types[a], types[b]), channel, ends) for channel in channels]
    axes, terms = [[0.0, 1.0, 0.0]] * len(splines), []
    for (name, (low, high)), kind in itertools.product(knots.spans.items(), range(len(types))):
        components = particles.dimensions if carried.size and name in AXES else 0
        for factor in range(1 + components):
            (members,) = np.nonzero(particles.kinds == kind)
            terms += [[i, variables[name][i], len(splines), factor - 1] for i in members]
            periodic = name == _HEADING or (name in AXES and particles.box is not None)
            axes.append([low, INTERVALS / (high - low), periodic])
            splines.append(Spline(name, (types[kind],), factor, "periodic" if periodic else "free"))
    positions, carried, kinds, rows = (
        np.array(x, np.intp, order="C")
        for x in (particles.positions, carried, particles.kinds, np.array(terms).reshape(-1, 4))
    )
    reach, sides = (
        knots.farthest if knots.vanishes else math.inf,
        tuple(map(float, particles.sides)),
    )
    radial = knots.closest, knots.core, knots.density, reach
    pairs = pair_sums.pairs_with(np.ones(len(kinds), bool) if pushed is None else pushed)
    places = positions, carried, angles, sides, kinds, pairs
    return splines, Layout(*places, first, *radial, rows, np.array(axes))


def _expression(system: System, name: str) -> Any:
    """The observable's end, or its rate as far as the state fixes that: A, and with inertia B·v."""
    fields, velocities = (
        system.model.formulas.fields,
        system.model.formulas.state[system.dimension :],
    )
    if name == "end":
        return fields.get("end", [sympy.S.Zero])[0]
    currents = [b * v for b, v in zip(fields.get("B", ()), velocities, strict=False)]
    return added([*fields.get("A", ()), *currents])


@lru_cache(maxsize=8)
def _formula(system: System, name: str) -> ArrayFunction:
    """It gives the value, and then the gradient."""
    formulas, term = system.model.formulas, _expression(system, name)
    return formulas.array_function([term, *gradient(term, formulas.state)], every_step=True)
