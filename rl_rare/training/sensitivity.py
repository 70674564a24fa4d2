"""How a nudge to each variable changes what is asked, then and later, along undriven paths.

The best force is a weighted mean of such sensitivities, so it lies in their span. They need no
training, and so do not depend on which routes a force has found.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from sympy.core.relational import Relational

from rl_rare.envs.arrays import Array
from rl_rare.envs.cells import periods_of, shortest
from rl_rare.envs.codegen import plain_step
from rl_rare.envs.regions.probes import thermal_reach
from rl_rare.envs.system import System
from rl_rare.training import tuning
from rl_rare.training.setup import compiles

ENDING_SETS = ("target", "reach", "avoid")


class Goals:
    """The smooth functions of the state that the question rests on."""

    def __init__(self, system: System) -> None:
        self.system, formulas = system, system.model.formulas
        sets = [formulas.fields[name][0] for name in ENDING_SETS if name in formulas.fields]
        relations = sorted({r for each in sets for r in each.atoms(Relational)}, key=str)
        self._margins = formulas.array_function([r.lts - r.gts for r in relations])

    def margins(self, states: Array, t: float) -> Array:
        """(rows, inequalities): how far each is from holding."""
        return self._margins(states, t)

    def terms(self, states: Array, t: float, move: Array) -> Array:
        """(rows, terms): those of the observable, where `move` stands for the step dx."""
        model, columns = self.system.model, [np.empty((len(states), 0))]
        columns += [model.evaluate(name, states, t) for name in ("A", "end") if model.has(name)]
        if model.has("B"):
            columns.append((model.evaluate("B", states, t) * move).sum(1, keepdims=True))
        return np.hstack(columns)

    def __call__(self, states: Array, t: float, move: Array) -> Array:
        return np.hstack([self.margins(states, t), self.terms(states, t, move)])


@dataclass(frozen=True)
class Sensitivity:
    """All changes of the state are in units of `scales`, so that variables can be compared."""

    goals: Goals
    scales: Array  # (state,)
    visited: Array  # (rows, state): by paths that are hot enough for the event to be common
    gramian: Array  # (state, state): the mean outer product of the sensitivities, with trace 1
    jacobians: Array  # (samples, state, state): of the change that one step makes
    responses: Array  # (samples, state, noises): of one step to its unit noise

    @classmethod
    def measured(cls, system: System) -> Sensitivity | None:
        """None where paths diverge, or nothing that is asked has a slope."""
        goals, scales, random = Goals(system), thermal_reach(system), np.random.default_rng(0)
        with np.errstate(all="ignore"):
            if not len(visited := _hot_states(system, scales, random)):
                return None
            some = visited[random.integers(len(visited), size=tuning.NUDGED_PATHS)]
            gramian = _gramian(goals, scales, some, random)
            jacobians, responses = step_derivatives(system, scales, some)
        if not (gramian.any() and np.isfinite(jacobians).all() and np.isfinite(responses).all()):
            return None
        return cls(goals, scales, visited, gramian / gramian.trace(), jacobians, responses)


def undriven_step(system: System, states: Array, noise: Array, t: float) -> Array:
    """Of states (rows, state), with no force, and on past any end."""
    if compiles(system):
        return plain_step(system, states.T, noise.T, t).T
    return system.move(states, np.zeros(noise.shape), noise, t)[0]


def gaps_between(system: System, states: Array, others: Array) -> Array:
    if not any(system.cells):
        return states - others
    return shortest(states - others, periods_of(system.state_cells))


def _hot_states(system: System, scales: Array, random: np.random.Generator) -> Array:
    """From paths at each heat, up to the first at which they meet the goal or would diverge."""
    model, paths = system.model, tuning.NUDGED_PATHS
    heats = np.array(tuning.SENSITIVITY_HEATS)
    heats = heats if model.goal else heats[heats <= tuning.OBSERVABLE_HEATS[0]]
    starts = system.start_states
    states = starts[random.integers(len(starts), size=len(heats) * paths)]
    amplitudes, met = np.sqrt(heats).repeat(paths)[:, None], np.zeros(len(states), bool)
    steps = min(system.problem.steps or tuning.NUDGED_STEPS, 4 * tuning.NUDGED_STEPS)
    kept, sound = [], np.ones(len(states), bool)
    for step in range(steps):
        noise = amplitudes * random.normal(size=(len(states), len(system.noise_scale)))
        new = undriven_step(system, states, noise, t := float(system.problem.time(np.array(step))))
        sound &= (np.abs(new - states) < tuning.RUNAWAY_STEP * scales * amplitudes).all(1)
        states = np.where(sound[:, None], new, states)
        if (step + 1) % max(1, steps // 16) == 0:
            kept.append(states)
            met |= model.holds(model.goal, states, t) if model.goal else False
    usable = int(np.cumprod(sound.reshape(-1, paths).all(1)).sum())
    common = np.flatnonzero(met.reshape(-1, paths).mean(1) >= 2 * tuning.COMMON)
    levels = min([usable, *(common + 1)])
    # The coolest paths show only the start's well.
    chosen = np.array(kept)[:, max(0, levels - 2) * paths : levels * paths]
    return chosen.reshape(-1, len(scales))


def _nudged(states: Array, scales: Array) -> Array:
    """The states, then all of them with each variable nudged in turn, as (rows, state)."""
    nudges = np.vstack([np.zeros(len(scales)), np.diag(tuning.NUDGE * scales)])
    return np.asarray((states + nudges[:, None]).reshape(-1, len(scales)))


def _gramian(goals: Goals, scales: Array, states: Array, random: np.random.Generator) -> Array:
    """Nudged copies of each path share its noise. A sensitivity counts by its direction alone."""
    system, (paths, size), n = goals.system, states.shape, goals.system.dimension
    affordable = max(tuning.LEAST_LAG, tuning.NUDGED_NUMBERS // (paths * size**2))
    steps = min(system.steps or tuning.NUDGED_STEPS, tuning.NUDGED_STEPS, affordable)
    lags = {0, *np.linspace(1, steps, 24).astype(int), *np.geomspace(1, steps, 8).astype(int)}
    rows, samples = _nudged(states, scales), []
    for lag in range(steps + 1):
        t = lag / steps * (system.horizon or 0.0)  # the whole horizon, however few the steps
        if lag in lags:
            move = np.tile(random.normal(size=(paths, n)) * scales[:n], (size + 1, 1))
            values = goals(rows, t, move).reshape(size + 1, paths, -1)
            changes = values[1:] - values[0]
            if system.model.has("B"):  # a nudge that lasts is itself a displacement
                copies = rows.reshape(size + 1, paths, size)
                moved = gaps_between(system, copies[1:], copies[0])[..., :n]
                along = (moved * system.model.evaluate("B", copies[0], t)).sum(2, keepdims=True)
                changes = np.concatenate([changes, along], axis=2)
            samples.append(changes.T)
        noise = np.tile(random.normal(size=(paths, len(system.noise_scale))), (size + 1, 1))
        rows = undriven_step(system, rows, noise, t)
    vectors = np.nan_to_num(np.array(samples), posinf=0, neginf=0)  # (lags, goals, paths, state)
    lengths = np.linalg.norm(vectors, axis=-1, keepdims=True)
    usual = np.quantile(lengths[0], 0.75, axis=1, keepdims=True)
    # One that has decayed is mostly rounding, and one that has grown is no longer linear.
    least, most = tuning.TRUSTED_GROWTH
    units = np.where(lengths < most * usual, vectors / np.maximum(lengths, least * usual), 0.0)
    return np.asarray(units.reshape(-1, size).T @ units.reshape(-1, size))


def step_derivatives(system: System, scales: Array, states: Array) -> tuple[Array, Array]:
    """Of one step, in the state and in the noise."""
    noises, (paths, size), t = len(system.noise_scale), states.shape, (system.horizon or 0.0) / 2

    def slopes(rows: Array, noise: Array) -> Array:
        moved = gaps_between(system, undriven_step(system, rows, noise, t), rows).reshape(
            -1, paths, size
        )
        return np.asarray(((moved[1:] - moved[0]) / scales).transpose(1, 2, 0))

    rows = _nudged(states, scales)
    kicks = np.eye(noises + 1, noises, -1).repeat(paths, axis=0)
    return (
        slopes(rows, np.zeros((len(rows), noises))) / tuning.NUDGE,
        slopes(np.tile(states, (noises + 1, 1)), kicks),
    )
