"""From a system's sensitivities to the directions that its force and value are learnt along."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rl_rare.envs.arrays import Array
from rl_rare.envs.directions import Directions
from rl_rare.envs.features import feature_formulas
from rl_rare.envs.system import System
from rl_rare.training import groups, tuning
from rl_rare.training.sensitivity import ENDING_SETS, Sensitivity
from rl_rare.training.unseen import hide_something, unseen_directions


def find_directions(system: System, may_group: bool) -> Directions | None:
    """None where all the variables matter together, or a set has no slopes to show which do.

    They replace a system's features only if those hide something, and a grid can hold it all.
    """
    if system.model.functions.keys() & ENDING_SETS or len(system.start) > tuning.MOST_NUDGED:
        return None
    if (sensitivity := Sensitivity.measured(system)) is None:
        return None
    with np.errstate(all="ignore"):
        parts = [_leading(sensitivity, tuning.IDLE_SHARE)]
        if len(parts[0]) > tuning.GRID_LIMIT:
            if system.feature_names:
                return None
            parts = (may_group and _groups(sensitivity, parts[0])) or [
                _leading(sensitivity, tuning.MINOR_SHARE)
            ]
        if system.problem.kind == "passage":
            parts = [_widened(sensitivity, parts[0])]
        is_wanted = len(parts[0]) < len(system.start)
        if features := feature_formulas(system):
            fits = len(parts[0]) <= tuning.GRID_LIMIT
            is_wanted = fits and hide_something(features, sensitivity, parts[0])
        if not (is_wanted and _suffice(sensitivity, np.vstack(parts))):
            return None
    directions = _assembled(sensitivity, parts)
    return directions if len(directions.actions) else None  # or else no noise moves them


def _widened(sensitivity: Sensitivity, basis: Array) -> Array:
    if not len(more := unseen_directions(sensitivity, basis)):
        return basis
    inside = basis.T @ basis
    gramian = inside @ sensitivity.gramian @ inside + more.T @ more
    return _leading(replace(sensitivity, gramian=gramian), tuning.IDLE_SHARE)


def _count(shares: Array, left_out: float) -> int:
    """How many of the falling shares hold all but so much of their sum."""
    return int((shares[::-1].cumsum() > left_out * shares.sum()).sum())


def _variables(sensitivity: Sensitivity, left_out: float) -> Array:
    """Those that matter, as rows of the identity, the most important first."""
    shares = sensitivity.gramian.diagonal()
    order = np.argsort(-shares, kind="stable")
    return np.eye(len(shares))[order[: _count(shares[order], left_out)]]


def _leading(sensitivity: Sensitivity, left_out: float) -> Array:
    """Orthonormal rows. They are the user's own variables where no fewer combinations will do."""
    gramian = sensitivity.gramian
    # A combination of periodic variables has no period, so they stay as they are.
    periodic = np.array([bool(cell) for cell in sensitivity.goals.system.state_cells])
    basis = np.eye(len(gramian))
    basis[np.ix_(~periodic, ~periodic)] = np.linalg.eigh(gramian[~periodic][:, ~periodic])[1].T
    shares = ((basis @ gramian) * basis).sum(1)
    order = np.argsort(-shares, kind="stable")
    basis, variables = (
        basis[order[: _count(shares[order], left_out)]],
        _variables(sensitivity, left_out),
    )
    return variables if len(variables) <= len(basis) else basis


def _groups(sensitivity: Sensitivity, basis: Array) -> list[Array] | None:
    """Groups that each fit a grid, of the user's variables or else of normal modes."""
    if not groups.adds_up(sensitivity):
        return None
    candidates = [_variables(sensitivity, tuning.IDLE_SHARE)]
    if not any(sensitivity.goals.system.cells):
        candidates.append(groups.normal_modes(sensitivity, basis))
    options = [groups.split(sensitivity, candidate) for candidate in candidates]
    parts = min(options, key=lambda parts: max(map(len, parts)))
    # All groups share one grid, and with it the cells of their directions.
    cells = {_periods(sensitivity, part).tobytes() for part in parts}
    fits = len(cells) == 1 or not any(sensitivity.goals.system.cells)
    if not (fits and max(map(len, parts)) <= tuning.GRID_LIMIT):
        return None
    return [_orthonormal(part) for part in parts]


def _orthonormal(rows: Array) -> Array:
    left, _, right = np.linalg.svd(rows, full_matrices=False)
    return np.asarray(left @ right)


def _suffice(sensitivity: Sensitivity, basis: Array) -> bool:
    """Whether large moves in the other directions leave the goals alone. A jump has no slope."""
    states, scales, goals = sensitivity.visited, sensitivity.scales, sensitivity.goals
    changes = (np.random.default_rng(0).permutation(states) - states) / scales
    changes -= changes @ np.linalg.pinv(basis) @ basis
    t, move = goals.system.horizon or 0.0, scales[: goals.system.dimension]
    before, after = (np.nan_to_num(goals(x, t, move)) for x in (states, states + changes * scales))
    spread = np.abs(before - before.mean(0)).mean(0) + 1e-12 * np.abs(before).mean(0)
    return bool((np.abs(after - before).mean(0) <= tuning.UNSEEN_SHARE * spread).all())


def _periods(sensitivity: Sensitivity, rows: Array) -> Array:
    cells = sensitivity.goals.system.state_cells
    return np.array([cells[int(np.abs(row).argmax())] or (0.0, 0.0) for row in rows])


def _actions(sensitivity: Sensitivity, rows: Array) -> Array:
    """Orthonormal shifts of the noise, which between them move these directions as any could."""
    kicks = rows @ sensitivity.responses
    _, sizes, shifts = np.linalg.svd(kicks.reshape(-1, kicks.shape[2]), full_matrices=False)
    shifts = shifts[: _count(sizes**2, tuning.IDLE_SHARE)]
    # Where the noise is constant, each amount then pushes along one direction.
    return _orthonormal(kicks.mean(0) @ shifts.T) @ shifts if len(shifts) == len(rows) else shifts


def _assembled(sensitivity: Sensitivity, parts: list[Array]) -> Directions:
    system, periods = sensitivity.goals.system, _periods(sensitivity, max(parts, key=len))
    weights = _padded(parts) / sensitivity.scales
    actions = _padded([_actions(sensitivity, part) for part in parts]) * system.noise_scale
    # Hot paths span the same range in every direction, so that groups can share a box.
    low, high = np.quantile(weights @ sensitivity.visited.T, [0.0, 1.0], axis=2)
    widths, centres = np.where(high > low, high - low, 1.0), (low + high) / 2
    periodic = periods[:, 0] < periods[:, 1]
    widths[periodic], centres[periodic] = weights[periodic].sum(2), 0.0
    return Directions(weights / widths[..., None], -centres / widths, periods, actions)


def _padded(parts: list[Array]) -> Array:
    """(rows, groups, columns), without the entries that are only rounding errors."""
    array = np.zeros((max(map(len, parts)), len(parts), parts[0].shape[1]))
    for index, part in enumerate(parts):
        array[: len(part), index] = np.where(np.abs(part) > tuning.IDLE_SHARE, part, 0.0)
    return array
