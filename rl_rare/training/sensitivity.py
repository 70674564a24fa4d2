"""How a nudge to each variable changes what is asked, then and later, along undriven paths.

The best force is a weighted mean of such sensitivities, so it lies in their span. They need no
training, and so do not depend on which routes a force has found.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space, schur
from sympy.core.relational import Relational

from rl_rare.envs.arrays import Array
from rl_rare.envs.cells import periods_of, shortest
from rl_rare.envs.codegen import plain_step
from rl_rare.envs.features import FeatureFormulas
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
            jacobians, responses = _derivatives(system, scales, some)
        if not (gramian.any() and np.isfinite(jacobians).all() and np.isfinite(responses).all()):
            return None
        return cls(goals, scales, visited, gramian / gramian.trace(), jacobians, responses)

    def slow_directions(self, basis: Array) -> Array:
        """Orthonormal rows across the `basis`, along which hot paths had no time to spread."""
        rest = null_space(basis).T
        rates = rest @ self.jacobians.mean(0) @ rest.T
        _, vectors, count = schur(rates, sort=lambda rate, _: rate > -1 / tuning.NUDGED_STEPS)
        return np.asarray(vectors[:, :count].T @ rest)

    def remote_slopes(self, basis: Array, others: Array) -> Array:
        """(rows, state): of a step along the `basis`, where moves along the `others` change it."""
        system, scales, random = self.goals.system, self.scales, np.random.default_rng(0)
        near, shifts = self._remote(random)
        near[::2] += shifts[::2] @ basis.T @ basis * scales  # hot paths may stop short of a barrier
        across = shifts @ others.T @ others
        far = near + across * scales
        noise = random.normal(size=(len(near), len(system.noise_scale)))
        steps, moved = (_gaps(system, _step(system, x, noise, 0), x) / scales for x in (near, far))
        shares = ((basis @ self.gramian) * basis).sum(1)
        weighted = np.sqrt(shares)[:, None] * basis
        effects, sizes, *moves = (
            np.linalg.norm(x, axis=1)
            for x in ((moved - steps) @ weighted.T, steps, moved - steps, across)
        )
        # The basis is only so exact, and takes up that much of any large move.
        left_out = abs(1 - shares.sum()) + np.finfo(float).eps
        tolerance = min(3 * left_out**0.5, tuning.REMOTE_COUPLING) * (1 + sum(moves))
        if not len(far := far[(effects > tolerance) & (sizes < 1)][: tuning.NUDGED_PATHS]):
            return far
        slopes = np.nan_to_num(basis @ _derivatives(system, scales, far)[0], posinf=2, neginf=2)
        is_stable = np.linalg.norm(slopes @ basis.T, 2, axis=(1, 2)) < 2
        return np.asarray((np.sqrt(shares)[:, None] * slopes[is_stable]).reshape(-1, len(scales)))

    def is_hidden_from(self, features: FeatureFormulas, basis: Array) -> bool:
        """Whether a move within the `basis` that keeps the features can change how they move."""
        system, (near, shifts) = self.goals.system, self._remote(np.random.default_rng(0))
        near[::2] += shifts[::2] * self.scales

        def motions(states: Array) -> Array:
            """The features, where their drift takes them, and the size of their noise."""
            later = _step(system, states, np.zeros((len(states), len(system.noise_scale))), 0)
            kicks = features.directions_at(states.T[None])[0] / system.noise_scale[:, None]
            inputs = features.inputs(np.stack([states.T, later.T]))
            return np.vstack([*inputs, np.square(kicks).sum(1)])

        nudges, count = tuning.NUDGE * basis * self.scales, len(features.names)
        slopes = np.array([motions(near + x) - motions(near - x) for x in nudges]).T
        sizes = np.linalg.norm(slopes, axis=2) + tuning.NUDGE * np.abs(motions(near).T)
        units = np.nan_to_num(slopes / sizes[..., None], posinf=0, neginf=0)
        own = np.linalg.pinv(units[:, :count], tuning.IDLE_SHARE) @ units[:, :count]
        unseen = np.linalg.norm(units - units @ own, axis=2).max(1)
        # A kink or a singular point may fall within a nudge now and then.
        return bool((unseen > tuning.IDLE_SHARE).mean() > tuning.NEGLIGIBLE)

    def _remote(self, random: np.random.Generator) -> tuple[Array, Array]:
        """Visited states, and shifts of all sizes for them."""
        near = self.visited[random.integers(len(self.visited), size=tuning.REMOTE_STATES)]
        return near, random.standard_cauchy(near.shape).clip(-tuning.REMOTEST, tuning.REMOTEST)


def _step(system: System, states: Array, noise: Array, t: float) -> Array:
    """Of states (rows, state), with no force, and on past any end."""
    if compiles(system):
        return plain_step(system, states.T, noise.T, t).T
    return system.move(states, np.zeros(noise.shape), noise, t)[0]


def _gaps(system: System, states: Array, others: Array) -> Array:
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
        new = _step(system, states, noise, t := float(system.problem.time(np.array(step))))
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
                moved = _gaps(system, copies[1:], copies[0])[..., :n]
                along = (moved * system.model.evaluate("B", copies[0], t)).sum(2, keepdims=True)
                changes = np.concatenate([changes, along], axis=2)
            samples.append(changes.T)
        noise = np.tile(random.normal(size=(paths, len(system.noise_scale))), (size + 1, 1))
        rows = _step(system, rows, noise, t)
    vectors = np.nan_to_num(np.array(samples), posinf=0, neginf=0)  # (lags, goals, paths, state)
    lengths = np.linalg.norm(vectors, axis=-1, keepdims=True)
    usual = np.quantile(lengths[0], 0.75, axis=1, keepdims=True)
    # One that has decayed is mostly rounding, and one that has grown is no longer linear.
    least, most = tuning.TRUSTED_GROWTH
    units = np.where(lengths < most * usual, vectors / np.maximum(lengths, least * usual), 0.0)
    return np.asarray(units.reshape(-1, size).T @ units.reshape(-1, size))


def _derivatives(system: System, scales: Array, states: Array) -> tuple[Array, Array]:
    """Of one step, in the state and in the noise."""
    noises, (paths, size), t = len(system.noise_scale), states.shape, (system.horizon or 0.0) / 2

    def slopes(rows: Array, noise: Array) -> Array:
        moved = _gaps(system, _step(system, rows, noise, t), rows).reshape(-1, paths, size)
        return np.asarray(((moved[1:] - moved[0]) / scales).transpose(1, 2, 0))

    rows = _nudged(states, scales)
    kicks = np.eye(noises + 1, noises, -1).repeat(paths, axis=0)
    return (
        slopes(rows, np.zeros((len(rows), noises))) / tuning.NUDGE,
        slopes(np.tile(states, (noises + 1, 1)), kicks),
    )
