"""Finding states inside a target, in any units and from any origin.

The target here is the model's goal, which is `reach` in a question of first passage.
"""

from __future__ import annotations

from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
import sympy
from numpy.typing import NDArray
from sympy.core.relational import Relational
from sympy.logic.boolalg import to_nnf

from rl_rare.envs.arrays import Array, Mask
from rl_rare.envs.forces.formulas import TIME
from rl_rare.envs.forces.gradients import gradient
from rl_rare.envs.forces.loops import depends_on
from rl_rare.envs.regions.probes import around_start, thermal_reach
from rl_rare.envs.system import System

# Where walkers begin: at the start, within the noise's reach, and on every other scale.
_RADII = np.concatenate([[0], np.geomspace(0.1, 10, 128), np.geomspace(1e-4, 1e5, 128)])
_STEPS, _PATIENCE = 60, 10  # steps in a round, and rounds before giving up
_OVERSHOOT = 1.5  # Newton's step ends on the boundary or short of it; below 2 it still converges
_CONTRACTIONS = (0.7,) * 5 + (0.85,) * 3 + (0.95,) * 2
_DEPTHS = np.concatenate([[0], np.geomspace(1e-6, 0.2, 40)])  # as fractions of the distance
_TIMES = 17  # at which a set that is tested at every step is examined, if it moves


def aimed_at(system: System, condition: str) -> System:
    """The system with another of its conditions as the goal, so that it can be searched."""
    return replace(system, model=replace(system.model, goal=condition))


def moves(system: System) -> bool:
    """Whether the goal is tested at every step, and depends on the time."""
    if system.model.goal == "target":
        return False
    if (condition := formula(system)) is not None:
        return TIME in depends_on(condition)
    return getattr(system.model.functions.get(system.model.goal or ""), "takes_t", False)


def times(system: System) -> list[float]:
    """When the goal is examined."""
    horizon = system.horizon or 0.0
    return np.linspace(0, horizon, _TIMES).tolist() if moves(system) else [horizon]


def formula(system: System) -> sympy.Basic | None:
    """The goal's condition, unless it is a torch function."""
    return system.model.formulas.scalar(system.model.goal or "")


def variables(system: System) -> list[int]:
    """The state indices that the target depends on: for a torch function, all that it is given."""
    if (condition := formula(system)) is not None:
        symbols, used = system.model.formulas.state, depends_on(condition)
        return [index for index, symbol in enumerate(symbols) if symbol in used]
    function: Any = system.model.functions.get(system.model.goal or "")
    if function is None:
        return []
    return list(range(len(system.start) if function.takes_v else system.dimension))


def contains(system: System, states: Array) -> Mask:
    """Whether these states can meet the goal. They are taken as given, unwrapped."""
    each = [system.model.holds(system.model.goal or "", states, t) for t in times(system)]
    return np.asarray(np.any(each, axis=0))


def points_inside(system: System, count: int) -> Array:
    """Up to `count` states inside the target, (found, state), and always the same ones.

    The first is close to the start, and is the start if that is inside. No other is in a straight
    line of sight from an earlier one, so a convex target gives one state and separate parts give
    one each. Variables that the target does not mention keep their starting values. A target that
    is a torch function has no slopes to follow, so only one that a random walk hits is found.
    """
    search = _Search(system)
    return search.states(search.representatives(search.deepened(search.candidates()), count))


def scattered_inside(system: System) -> Array:
    """Many states inside the target, near and far; none if nothing seems to satisfy it."""
    search = _Search(system)
    return search.states(search.first_hits())


class _Search:
    """Walkers z: offsets from the start along the target's variables, in thermal reaches."""

    def __init__(self, system: System) -> None:
        self.system, self.axes = system, variables(system)
        self.unit = thermal_reach(system)[self.axes]
        self.random = np.random.default_rng(0)
        has_slopes = self.axes and formula(system) is not None
        self.inequalities = Inequalities(system, self.axes) if has_slopes else None
        # A step meets one bound at a time, and a set such as a box has some for each variable.
        written = len(self.inequalities.index) if self.inequalities else len(self.axes)
        self.bounds = min(len(self.axes), max(written, _STEPS // 2))

    def states(self, z: Array) -> Array:
        states = np.tile(self.system.start, (len(z), 1))
        states[:, self.axes] += z * self.unit
        return self.system.wrap(states)

    def inside(self, z: Array) -> Mask:
        flat = z.reshape(int(np.prod(z.shape[:-1])), z.shape[-1])
        return contains(self.system, self.states(flat)).reshape(z.shape[:-1])

    def shortest(self, z: Array) -> Array:
        """The same offsets, the short way round each periodic variable."""
        z = z.copy()
        for column, axis in enumerate(self.axes):
            if cell := self.system.state_cells[axis]:
                period = (cell[1] - cell[0]) / self.unit[column]
                z[..., column] -= period * np.round(z[..., column] / period)
        return z

    def first_hits(self) -> Array:
        z = self.shortest(_RADII[:, None] * self.random.normal(size=(len(_RADII), len(self.axes))))
        for _ in range(_PATIENCE):
            z, inside = self.walk(z, _STEPS)
            if inside.any():
                break
        return z[inside]

    def walk(self, z: Array, steps: int) -> tuple[Array, Mask]:
        """Move each walker that is outside, until it is inside or the steps are spent."""
        z, outside = z.copy(), np.arange(len(z))
        for _ in range(steps + 2 * self.bounds):
            outside = outside[~self.inside(z[outside])]
            if not len(outside):
                break
            z[outside] = self.shortest(z[outside] + self.step(z[outside]))
        return z, self.inside(z)

    def step(self, z: Array) -> Array:
        """Newton's step to the boundary, of limited length; a random one where there is none."""
        limit = 0.5 * _length(z)[:, None] + 0.01
        wander = limit * self.random.normal(size=z.shape) / np.sqrt(max(1, z.shape[1])) - 0.1 * z
        if self.inequalities is None:
            return np.asarray(wander)
        distance, direction = self.inequalities.way_in(self.states(z), self.unit)
        newton = np.minimum(_OVERSHOOT * distance[:, None], limit) * direction
        return np.where((np.isfinite(distance) & (distance > 0))[:, None], newton, wander)

    def candidates(self) -> Array:
        """The first hits, and the same after sliding along the boundary toward the start."""
        near = (first := self.first_hits()).copy()
        for factor in _CONTRACTIONS if len(first) else ():
            trial, inside = self.walk(factor * near, 10)
            better = inside & (_length(trial) < _length(near))
            near[better] = trial[better]
        return np.concatenate([near, first])

    def deepened(self, z: Array) -> Array:
        """Go on, away from the start, to the middle of the target or a tenth as far again."""
        if not len(z):
            return z
        inside = self.inside(z[:, None] * (1 + _DEPTHS[:, None]))
        depth = _DEPTHS[np.cumprod(inside, axis=1).sum(1) - 1]
        deeper = self.shortest(z * (1 + depth[:, None] / 2))
        return np.where(self.inside(deeper)[:, None], deeper, z)

    def representatives(self, z: Array, count: int) -> Array:
        """The nearest, then each time the one farthest from those chosen, for its own distance."""
        chosen = np.empty((0, z.shape[1]))
        z, gap = z[np.argsort(_length(z), kind="stable")], np.full(len(z), np.inf)
        fractions = np.linspace(0, 1, 18)[1:-1, None]
        while len(z) and len(chosen) < count:
            point = z[np.argmax(gap / _length(z) ** 2) if len(chosen) else 0]
            chosen = np.vstack([chosen, point])
            offsets = self.shortest(z - point)
            gap = np.minimum(gap, _length(offsets))
            hidden = ~self.inside(point + offsets[:, None] * fractions).all(1)
            keep = hidden & (gap > 0.1 * _length(point))
            z, gap = z[keep], gap[keep]
        return chosen


class Inequalities:
    """A formula target, as margins that are negative where each of its inequalities holds."""

    def __init__(self, system: System, axes: list[int]) -> None:
        formulas = system.model.formulas
        self.condition, self.time = to_nnf(formula(system), simplify=False), system.horizon or 0.0
        relations = sorted(self.condition.atoms(Relational), key=sympy.default_sort_key)
        self.index = {relation: index for index, relation in enumerate(relations)}
        symbols = tuple(formulas.state[axis] for axis in axes)
        margins = [relation.lts - relation.gts for relation in relations]
        self.evaluate = formulas.array_function(
            [term for margin in margins for term in (margin, *gradient(margin, symbols))]
        )

    def margins(self, states: Array) -> Array:
        """(states, inequalities, 1 + axes): each margin, then its gradient."""
        return self.evaluate(states, self.time).reshape(len(states), len(self.index), -1)

    def way_in(self, states: Array, unit: Array) -> tuple[Array, Array]:
        """The distance and direction to the boundary that matters most, to first order."""
        values = self.margins(states)
        with np.errstate(all="ignore"):
            slopes = values[..., 1:] * unit
            steepness = np.hypot.reduce(slopes, axis=-1, initial=0)
            # A margin over its slope is a length, whatever the units of the inequality.
            distances = np.nan_to_num(values[..., 0] / steepness, nan=np.inf, posinf=np.inf)
            rows, pick = np.arange(len(states)), self._deciding(self.condition, distances)
            return distances[rows, pick], -slopes[rows, pick] / steepness[rows, pick, None]

    def _deciding(self, condition: sympy.Basic, distances: Array) -> NDArray[np.intp]:
        """For each state, the farthest inequality of an 'and', and the nearest of an 'or'."""
        rows = np.arange(len(distances))
        if condition in self.index:
            return np.full(len(rows), self.index[condition])
        options = np.array([self._deciding(part, distances) for part in condition.args])
        choose = np.argmax if isinstance(condition, sympy.And) else np.argmin
        return np.asarray(options[choose(distances[rows, options], axis=0), rows])


def _length(z: Array) -> Array:
    return np.asarray(np.linalg.norm(z, axis=-1))


@lru_cache(maxsize=4)
def influential(system: System) -> Mask:
    """The variables of the conditions, and all that act on their steps, however indirectly."""
    size, random = len(system.start), np.random.default_rng(0)
    needed = np.zeros(size, bool)
    for name in filter(system.model.has, ("reach", "avoid", "basin")):
        needed[variables(aimed_at(system, name))] = True
    # A coupling may act only at a barrier that is far beyond the noise's reach.
    stretches = np.geomspace(1, 100, 256)[:, None]
    states = system.start + stretches * (around_start(system, len(stretches)) - system.start)
    idle = np.zeros((len(states), len(system.noise_scale)))
    noise, acts = random.normal(size=idle.shape), np.zeros((size, size), bool)
    with np.errstate(all="ignore"):
        here = system.move(states, idle, noise, 0.0)[0]
        for axis in np.flatnonzero(~needed):
            moved = states.copy()
            moved[:, axis] = random.permutation(states[:, axis])
            acts[axis] = (np.abs(system.move(moved, idle, noise, 0.0)[0] - here) > 0).any(0)
    while (more := acts[:, needed].any(1) & ~needed).any():
        needed |= more
    return needed
