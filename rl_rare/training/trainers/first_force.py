"""A grid's first value and force, from the map of cells. The agents then refine both."""

from __future__ import annotations

import math

import numpy as np
import torch
from scipy import sparse
from scipy.linalg import solveh_banded

from rl_rare.agents.approximators.axes import Axis
from rl_rare.agents.approximators.grid import Grid
from rl_rare.agents.approximators.visits import divide_by_visits
from rl_rare.agents.rollouts.rollout import Rollout
from rl_rare.agents.walkers import Walkers
from rl_rare.envs.arrays import Array
from rl_rare.envs.errors import InputError
from rl_rare.envs.numerics.noise import noise_key
from rl_rare.training import tuning


def fit_value(grid: Grid, inputs: Array, values: Array, times: Array | None = None) -> None:
    """To `values` at `inputs` (inputs, points), and as smooth as can be where there are none.

    Each knot in time takes the mean over the points whose `times` are near it.
    """
    axes, inside = grid.basis.axes, np.ones(len(values), bool)
    for axis, x in zip(axes, inputs, strict=True):
        inside &= axis.periodic | ((axis.low <= x) & (x <= axis.high))
    if not inside.any():
        raise InputError("basis.box holds none of the states that paths visit. Leave it out.")
    design, values = _design(axes, inputs[:, inside]), values[inside]
    roughness = sum(_roughness(axes, index) for index in range(len(axes)))
    moments, which = np.unique(0 * values if times is None else times[inside], return_inverse=True)
    knots, sheets = np.array(grid.basis.time.knots), []
    for knot in knots:
        weights = np.interp(moments, knots, knots == knot)
        weights[np.abs(moments - knot).argmin()] += tuning.NEGLIGIBLE  # knots can be closer
        weights = (weights / weights.sum())[which]
        near = design[np.flatnonzero(weights)]
        weighted = near.T * weights[weights > 0]
        sheets.append(_solved(weighted @ near + roughness, weighted @ values[weights > 0]))
    with torch.no_grad():
        grid.value.coefficients.copy_(torch.from_numpy(np.reshape(sheets, grid.basis.shape)))


def _design(axes: list[Axis], inputs: Array) -> sparse.csr_array:
    """Every function at every point."""
    count = inputs.shape[1]
    places, weights = np.zeros((1, count), np.intp), np.ones((1, count))
    for axis, x in zip(axes, inputs, strict=True):
        first, own = axis.locate(x)
        functions = (first + np.arange(axis.support)[:, None]) % axis.count
        places = (places[:, None] * axis.count + functions).reshape(-1, count)
        weights = (weights[:, None] * own).reshape(-1, count)
    rows, size = np.indices(places.shape)[1].ravel(), math.prod(axis.count for axis in axes)
    return sparse.csr_array((weights.ravel(), (rows, places.ravel())), (count, size))


def _solved(matrix: sparse.csr_array, right: Array) -> Array:
    """The matrix is symmetric, and banded unless the first axis is periodic."""
    lower = sparse.tril(matrix, format="coo")
    bands = np.zeros((1 + (lower.row - lower.col).max(), len(right)), order="F")
    bands[lower.row - lower.col, lower.col] = lower.data
    return np.asarray(solveh_banded(bands, right, overwrite_ab=True, lower=True))


def _roughness(axes: list[Axis], index: int) -> sparse.csr_array:
    """Squared second differences along one axis, and a little of the first, as a matrix."""
    axis, total = axes[index], sparse.eye_array(1)
    identity = np.eye(axis.count)
    own = np.diag(np.arange(1, axis.count + 1) // 2) ** 2.0
    if axis.kind != "fourier":
        wrapped = np.vstack([identity, identity[: 2 * axis.periodic]])
        first, second = np.diff(wrapped, 1, 0), np.diff(wrapped, 2, 0)
        own = second.T @ second + 0.01 * first.T @ first
    for other in range(len(axes)):
        factor = sparse.csr_array(own) if other == index else sparse.eye_array(axes[other].count)
        total = sparse.kron(total, factor, "csr")
    return tuning.SMOOTHING * total


def follow_value(grid: Grid, rollout: Rollout, starts: list[Walkers], key: int, heat: float) -> int:
    """Make the force the best one for the value, around the `starts`, which have a time each.

    That is the actor-critic with a window of one step and a fixed critic. Returns the steps taken.
    """
    steps, bias = 0, rollout.task.problem.bias(rollout.task.s) / heat
    updates = max(tuning.FIRST_UPDATES, tuning.FIRST_PASSES * len(starts))
    for update in range(updates):
        walkers = starts[-1 - update % len(starts)]
        walkers = walkers[np.arange(max(len(walkers), tuning.KEPT_STATES // 2)) % len(walkers)]
        own = noise_key(key, update)
        batch = rollout.advance_from_afar(grid, own, walkers, tuning.FIRST_STEPS, heat)[0]
        errors = batch.log_weights - bias * batch.observables + np.diff(batch.values, axis=0)
        is_priced = ~batch.over | batch.hit  # a miss has no value of its own
        errors[batch.lived - 1, np.arange(batch.paths)] *= is_priced
        errors -= errors.mean(1, keepdims=True)  # a shared part only adds noise
        visits = grid.backpropagate(batch, errors.clip(-tuning.ERROR_LIMIT, tuning.ERROR_LIMIT))
        force, value = (each.coefficients for each in (grid.force, grid.value))
        assert force.grad is not None and value.grad is not None
        units = grid.natural_units(batch)
        divide_by_visits(force.grad, value.grad, visits, tuning.PRIOR_VISITS, units)
        rate = tuning.FIRST_RATE / (1 + 3 * (update // len(starts)) / tuning.FIRST_UPDATES)
        with torch.no_grad():
            force.sub_(force.grad, alpha=rate)
        steps += int(batch.lived.sum())
    return steps
