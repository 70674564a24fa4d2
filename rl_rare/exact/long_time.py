"""The SCGF in continuous time, from the tilted generator on boxes that grow and get finer."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from rl_rare.envs.arrays import Array
from rl_rare.envs.errors import InputError
from rl_rare.envs.system import System
from rl_rare.exact import fields
from rl_rare.exact.answers import inaccuracy
from rl_rare.exact.chart import Chart, step_spread
from rl_rare.exact.generator import Mode, leading_mode
from rl_rare.result import Result

FIRST_POINTS, MOST_POINTS = {1: 100, 2: 32}, {1: 19000, 2: 183}  # an axis, by number of axes
TOLERANCE = 1e-7  # relative to the size of the SCGF's terms
CROWDED, EMPTY = 1e-3, 1e-9  # shares of the tilted density in the outer tenth of an axis
MOST_WIDENINGS = 40


def solve_long_time(system: System) -> Result:
    if system.model.has("covered"):
        raise InputError("The exact SCGF cannot take the walls at the ends of a table.")
    box, points = _settled_box(system, _first_box(system), FIRST_POINTS[len(system.start)])
    box, points = _settled_box(system, _with_other_wells(system, box), points)
    modes = [leading_mode(system, box, points)]
    while points < MOST_POINTS[len(box)] and not _converged(system, modes):
        wider = _widened(box, _edge_shares(system, modes[-1]) > EMPTY, 0.08)
        finer = min(MOST_POINTS[len(box)], round(1.42 * points))
        mode = leading_mode(system, wider, finer, modes[-1].scgf)
        if _is_spurious(system, mode) and not _is_spurious(system, modes[-1]):
            break  # far out, where the tilt grows fast, the walls have modes of their own
        box, points, modes = wider, finer, [*modes, mode]
    return _result(system, modes, box, points)


def _is_spurious(system: System, mode: Mode) -> bool:
    return bool(_edge_shares(system, mode).max() > CROWDED or mode.negative_share > 0.05)


def _result(system: System, modes: list[Mode], box: Array, points: int) -> Result:
    last, s = modes[-1], system.s or 0.0
    error = abs(last.scgf - modes[-2].scgf) if len(modes) > 1 else None
    if error is not None and not _converged(system, modes) and len(modes) > 2:
        error = max(error, abs(modes[-2].scgf - modes[-3].scgf))
    warnings = inaccuracy(error, _scale(system, last))
    if _edge_shares(system, last).max() > 1e-5 or last.negative_share > CROWDED:
        warnings.append(
            "The grid does not contain or resolve the tilted density: doubt the result."
        )
    if error is not None and abs(last.mean - modes[-2].mean) > 1e-3 * last.size:
        warnings.append(
            "mean_observable and kl_rate have not converged. Wells that almost never exchange "
            "paths, with nearly the same SCGF, do this."
        )
    passes = [mode.scgf for mode in modes]
    return Result(
        scgf=last.scgf,
        scgf_stderr=error,
        mean_observable=last.mean,
        kl_rate=max(0.0, -s * last.mean - last.scgf),
        s=s,
        warnings=warnings,
        details={"method": "grid", "passes": passes, "box": box.tolist(), "points": points},
    )


def _scale(system: System, mode: Mode) -> float:
    """A rate to measure errors against. It stays positive where the SCGF passes through zero."""
    return abs(mode.scgf) + abs(system.s or 0.0) * mode.size + 1e-7 / system.dt


def _converged(system: System, modes: list[Mode]) -> bool:
    if len(modes) < 2 or _edge_shares(system, modes[-1]).max() > 100 * EMPTY:
        return False
    last, before = modes[-1], modes[-2]
    return (
        abs(last.scgf - before.scgf) <= TOLERANCE * _scale(system, last)
        and abs(last.mean - before.mean) <= 100 * TOLERANCE * last.size
    )


def _first_box(system: System) -> Array:
    """(axes, 2): whole periods, thermal velocities, and a few steps around the start."""
    if system.mass is None:
        centre, half = np.array(system.start), 4 * step_spread(system)
        if not half.all():  # a variable with no noise of its own
            chart = Chart.of(system)
            half = 4 * np.array(chart.spread)[:: -1 if chart.swapped else 1]
    else:
        thermal = (np.array(system.kT).item() / system.mass[0]) ** 0.5
        centre, half = np.array([system.start[0], 0]), thermal * np.array([30 * system.dt, 6.5])
    box = np.column_stack([centre - half, centre + half])
    return np.array([cell or side for cell, side in zip(system.state_cells, box, strict=True)])


def _settled_box(system: System, box: Array, points: int) -> tuple[Array, int]:
    """Widen the box until the tilted density stays clear of its walls."""
    for _ in range(MOST_WIDENINGS):
        mode = leading_mode(system, box, points)
        crowded = _edge_shares(system, mode) > CROWDED
        if not crowded.any():
            return box, points
        if crowded[: system.dimension].any():  # paths lost at the walls distort the velocities
            crowded[system.dimension :] = False
        if mode.negative_share > 0.05 and points < 3 * FIRST_POINTS[len(box)]:
            points = round(1.42 * points)
        else:
            box = _widened(box, crowded, 0.3)
    raise InputError(
        "The tilted paths do not stay in any box, so there is no leading eigenvalue to find. "
        "Confine each variable or give it a period, or use an s nearer to zero."
    )


def _edge_shares(system: System, mode: Mode) -> Array:
    """(axes, 2): the share of the tilted density near each wall."""
    shares = np.zeros((mode.density.ndim, 2))
    for k, cell in enumerate(system.state_cells):
        if cell is None:
            layers = mode.density.swapaxes(0, k)
            edge = len(layers) // 10
            shares[k] = abs(layers[:edge].sum()), abs(layers[-edge:].sum())
    return shares


def _widened(box: Array, sides: NDArray[np.bool_], fraction: float) -> Array:
    return box + fraction * np.diff(box) * sides * [-1, 1]


def _with_other_wells(system: System, box: Array) -> Array:
    """Take in the wells within ten widths: in the long run no barrier keeps paths from them."""
    n, centre, width = system.dimension, box.mean(1), np.diff(box)[:, 0]
    chart, at_rest = Chart(system), np.arange(len(box)) < n
    points = np.tile(centre * at_rest, (21**n, 1))
    points[:, :n] += fields.mesh([np.linspace(-10, 10, 21)] * n) * width[:n]
    for length in np.geomspace(0.3, 0.003, 400):
        slope = chart.moments(points, 0.0)[0][-1 - n : -1].T / width[:n]
        points[:, :n] += length * width[:n] * slope / np.linalg.norm(slope, axis=1, keepdims=True)
    wells = points[(np.abs(points - centre) < 10 * width).all(1)]  # flat places have become NaN
    box = box.copy()
    for k, cell in enumerate(system.cells):
        if cell is None and len(wells):
            low, high = wells[:, k].min(), wells[:, k].max()
            box[k, 0] = low - width[k] / 2 if low < box[k, 0] else box[k, 0]
            box[k, 1] = high + width[k] / 2 if high > box[k, 1] else box[k, 1]
    return box
