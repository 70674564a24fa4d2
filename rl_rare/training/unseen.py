"""What directions or features leave out, and a first passage may yet depend on.

A long wait takes a slow variable where no hot path has been. It may open a route there, or hold a
trap, and no estimate would show the loss. So states far beyond those paths are tried.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import null_space, schur

from rl_rare.envs.arrays import Array, Mask
from rl_rare.envs.features import FeatureFormulas
from rl_rare.envs.regions.search import influential
from rl_rare.envs.system import System
from rl_rare.training import tuning
from rl_rare.training.sensitivity import Sensitivity, gaps_between, step_derivatives, undriven_step

_NEWTON_STEPS = 12  # in which most states get to given features, to all digits


def unseen_directions(sensitivity: Sensitivity, basis: Array) -> Array:
    """Rows across the `basis` that must be added to it. Hot paths have tried the quick ones."""
    others = null_space(basis).T
    if len(others) and basis.shape[1] > tuning.GRID_LIMIT:  # with fewer, doubt costs little
        rates = others @ sensitivity.jacobians.mean(0) @ others.T
        _, vectors, count = schur(rates, sort=lambda rate, _: rate > -1 / tuning.NUDGED_STEPS)
        others = vectors[:, :count].T @ others
    if not len(others):
        return others
    # A variable may act in so small a place that only the tails of its formulas show it.
    is_left_out = np.square(others).sum(0) > 1 - tuning.IDLE_SHARE
    variables = np.eye(basis.shape[1])[is_left_out & influential(sensitivity.goals.system)]
    return np.vstack([variables, _acting(sensitivity, basis, others)])


def _acting(sensitivity: Sensitivity, basis: Array, others: Array) -> Array:
    """Combinations of the `others` that change the sets, or a step along the `basis`."""
    system, scales, random = sensitivity.goals.system, sensitivity.scales, np.random.default_rng(0)
    near, shifts = _scattered(sensitivity, random)
    near[::2] += shifts[::2] @ basis.T @ basis * scales  # hot paths may stop short of a barrier
    across = shifts @ others.T @ others
    far = near + across * scales
    if _differ_in_sets(system, near, far).mean() > tuning.NEGLIGIBLE:
        return others
    noise = random.normal(size=(len(near), len(system.noise_scale)))
    steps, moved = (
        gaps_between(system, undriven_step(system, x, noise, 0), x) / scales for x in (near, far)
    )
    shares = ((basis @ sensitivity.gramian) * basis).sum(1, keepdims=True)
    effects, sizes, *moves = (
        np.linalg.norm(x, axis=1)
        for x in ((moved - steps) @ (shares**0.5 * basis).T, steps, moved - steps, across)
    )
    # The basis is only so exact, and takes up that much of any large move.
    left_out = abs(1 - shares.sum()) + np.finfo(float).eps
    tolerance = min(3 * left_out**0.5, tuning.REMOTE_COUPLING) * (1 + sum(moves))
    if not len(far := far[(effects > tolerance) & (sizes < 1)][: tuning.NUDGED_PATHS]):
        return far
    slopes = np.nan_to_num(basis @ step_derivatives(system, scales, far)[0], posinf=2, neginf=2)
    is_stable = np.linalg.norm(slopes @ basis.T, 2, axis=(1, 2)) < 2
    slopes = (shares**0.5 * slopes[is_stable]).reshape(-1, len(scales))
    own = slopes @ others.T @ others
    if (size := np.linalg.norm(own)) <= tuning.IDLE_SHARE * np.linalg.norm(slopes):
        return others if is_stable.any() else own  # a jump has no slope to show its direction
    return np.asarray(own / size)


def hide_something(features: FeatureFormulas, sensitivity: Sensitivity, basis: Array) -> bool:
    """Whether states with the same features can differ in how those move, or in the sets.

    `basis` holds all the directions that matter.
    """
    system, random = sensitivity.goals.system, np.random.default_rng(0)
    states, shifts = (each[::4] for each in _scattered(sensitivity, random))
    states[::2] += shifts[::2] * sensitivity.scales
    idle = np.zeros((len(states), len(system.noise_scale)))

    def seen(rows: Array) -> Array:
        return np.asarray(features.inputs(rows.T[None])[0].T)

    def change(rows: Array, noise: Array = idle) -> Array:
        return seen(undriven_step(system, rows, noise, 0)) - seen(rows)

    def kicks(rows: Array) -> Array:
        actions = features.directions_at(rows.T[None])[0]
        return np.asarray(np.square(actions / system.noise_scale[:, None]).sum(1).T)

    units = np.nanmedian(np.abs(change(states, random.normal(size=idle.shape))[1::2]), 0) + 1e-300
    wanted, twins = seen(states), random.permutation(states)
    nudges = tuning.NUDGE * basis * sensitivity.scales
    for _ in range(_NEWTON_STEPS):
        now = seen(twins)
        slopes = np.nan_to_num(np.stack([(seen(twins + x) - now) / units for x in nudges], 2))
        misses = np.nan_to_num((wanted - now) / units)
        twins += (np.linalg.pinv(slopes.clip(-1, 1)) @ misses[..., None])[..., 0] @ nudges
    are_alike = (np.abs(seen(twins) - wanted) < tuning.IDLE_SHARE * units).all(1)
    drifts, noises, least = change(states), kicks(states), tuning.NEGLIGIBLE
    differ = _differ_in_sets(system, states, twins)
    differ |= (np.abs(change(twins) - drifts) > least * (units + np.abs(drifts))).any(1)
    differ |= (np.abs(kicks(twins) - noises) > least * (noises + units[: features.count] ** 2)).any(
        1
    )
    return bool((differ & are_alike).mean() > least)


def _scattered(sensitivity: Sensitivity, random: np.random.Generator) -> tuple[Array, Array]:
    """Visited states, and shifts of all sizes for them."""
    near = sensitivity.visited[random.integers(len(sensitivity.visited), size=tuning.REMOTE_STATES)]
    return near, random.standard_cauchy(near.shape).clip(-tuning.REMOTEST, tuning.REMOTEST)


def _differ_in_sets(system: System, states: Array, others: Array) -> Mask:
    model, differ = system.model, np.zeros(len(states), bool)
    for name in filter(model.has, ("reach", "avoid")):
        differ |= model.holds(name, system.wrap(states), 0) != model.holds(
            name, system.wrap(others), 0
        )
    return differ
