"""The cell [low, high) into which each periodic variable is wrapped.

Formulas see the wrapped value. Where all of them repeat with the period, any cell gives the same
answer. Where one does not, the cell is chosen only if the user's meaning is plain.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from rl_rare.envs.arrays import Array
from rl_rare.envs.errors import InputError
from rl_rare.envs.regions import search as target
from rl_rare.envs.regions.probes import around_start
from rl_rare.envs.system import System

Cell = tuple[float, float]
Period = float | Cell | None  # a length, the user's own cell, or not periodic

_KEYS = {"force": "potential or force", "noise": "noise, friction or diffusion"}
_KEYS |= {"friction": "friction or diffusion", "drift": "drift"}
_TOLERANCE = 2e-3  # of a function's range, which lets 6.283 stand for 2π
_RESOLUTION = 128  # samples of the target in one period
_TURNS = 3  # periods that are examined on each side of the start


def with_cells(system: System, periods: Sequence[Period]) -> System:
    """The system with its cells chosen, and its start and guide wrapped into them."""
    cells = [period if isinstance(period, tuple) else None for period in periods]
    lengths = {axis: period for axis, period in enumerate(periods) if isinstance(period, float)}
    given = replace(system, cells=tuple(cells))
    anchors = _anchors(given, lengths)
    for axis, length in lengths.items():
        _check_repeats(given, axis, length)
        cells[axis] = _cell(given, axis, length, anchors)
    system = replace(system, cells=tuple(cells))
    start = np.array([system.start])
    wrapped = system.wrap(start.copy())
    if lengths and system.model.goal:
        hit, wrapped_hit = target.contains(system, np.vstack([given.wrap(start), wrapped]))
        if wrapped_hit and not hit:
            raise InputError(
                "target: it lies whole periods from the start, so that the start is inside it "
                "once wrapped. To count turns, remove period."
            )
    guide = system.guide
    if guide and not system.has_order_parameter:
        guide = tuple(system.wrap(np.array(guide)).tolist())
    return replace(system, start=tuple(wrapped[0].tolist()), guide=guide)


def _ambiguous(system: System, axis: int, length: float, key: str, why: str) -> InputError:
    name = system.variables[axis]
    return InputError(
        f"{key}: it {why} {name}, whose period is {length:g}, so it matters where {name} wraps "
        f"round. Write it with sin and cos, remove period, or state the interval, as in "
        f"period: {{{name}: [0, {length:.10g}]}}."
    )


def _check_repeats(system: System, axis: int, length: float) -> None:
    """Refuse a force or an observable that changes when one variable moves by its period."""
    model, n = system.model, system.dimension
    t = 0.37 * (system.horizon or 0)  # away from the zeros of a protocol
    direction = np.random.default_rng(0).normal(size=n)
    parts: dict[str, Callable[[Array], Array | None]] = {
        **{_KEYS[name]: partial(model.evaluate, name, t=t) for name in model.of_dynamics},
        "observable: A": lambda x: model.increment(x, np.zeros((len(x), n)), t, 1.0),
        "observable: B": lambda x: model.increment(x, np.tile(direction, (len(x), 1)), t, 0.0),
        "order_parameter": model.order_parameter,
    }
    if not model.has_target:
        parts["observable: end"] = lambda x: model.end(x, system.horizon or 0.0)
    # A coarser look at many variables keeps the check quick for a many-body system.
    samples = max(8, 256 // n)
    offsets = length * (np.arange(-samples, 2 * samples) - samples / 2 + 0.382) / samples
    lines = _lines(around_start(system, 4), axis, system.start[axis] + offsets)
    for key, function in parts.items():
        values = function(lines.reshape(-1, lines.shape[-1]))
        if values is not None and not _repeats(values.reshape(len(lines), 3, samples, -1)):
            raise _ambiguous(system, axis, length, key, "is not periodic in")


def _repeats(values: Array) -> bool:
    """Whether (line, turn, sample, component) is the same on every turn."""
    with np.errstate(all="ignore"):
        finite = np.where(np.isfinite(values), values, np.nan)  # which fmax and fmin pass over
        high, low = (f.reduce(finite, axis=(1, 2), keepdims=True) for f in (np.fmax, np.fmin))
        rounding = 1e-9 * np.fmax.reduce(np.abs(finite), axis=(1, 2, 3), keepdims=True)
        return not (np.abs(np.diff(finite, axis=1)) > _TOLERANCE * (high - low) + rounding).any()


def _lines(anchors: Array, axis: int, values: Array) -> Array:
    """Copies of each anchor with one variable swept: (anchor, value, state)."""
    lines = np.repeat(anchors[:, None], values.shape[-1], axis=1)
    lines[..., axis] = values
    return lines


def _anchors(system: System, lengths: dict[int, float]) -> Array:
    """States, many of them inside the target as it is written, through which to draw lines."""
    anchors = [around_start(system, 3), np.array([system.start])]
    if not (lengths and system.model.goal):
        return anchors[-1]
    if system.guide and not system.has_order_parameter:
        anchors.append(np.array([system.guide + system.start[len(system.guide) :]]))
    if not system.guide or system.definition:  # searching a torch function seldom pays
        wide = list(system.cells)
        for axis, length in lengths.items():
            reach = (_TURNS - 0.5) * length
            wide[axis] = (system.start[axis] - reach, system.start[axis] + reach)
        found = target.scattered_inside(replace(system, cells=tuple(wide)))
        anchors.append(found[:: len(found) // 32 + 1])
    return np.vstack(anchors)


def _cell(system: System, axis: int, length: float, anchors: Array) -> Cell:
    start = system.start[axis]
    usual = [(0.0, length), (-length / 2, length / 2)]
    centre = start
    if axis in target.variables(system):
        turns = np.round((anchors[:, axis, None] - start) / length)
        sweep = np.arange(-_TURNS * _RESOLUTION, _TURNS * _RESOLUTION + 1) / _RESOLUTION
        values = anchors[:, axis, None] + length * (sweep - turns)
        lines = _lines(anchors, axis, values).reshape(-1, anchors.shape[1])
        hits = target.contains(system, lines).reshape(values.shape)
        changed = (hits[:, _RESOLUTION:] != hits[:, :-_RESOLUTION]).sum()
        if changed > 0.05 * np.minimum(hits.sum(1), (~hits).sum(1)).sum():
            edges = (values[:, 1:] + values[:, :-1])[hits[:, 1:] != hits[:, :-1]] / 2
            low, high = edges.min(), edges.max()
            if (hits[:, 0] != hits[:, -1]).any() or high - low > length * (1 - 2 / _RESOLUTION):
                return _convention(system, axis, length, usual)
            # The seam goes where the target has no edge, with room for edges that no line met.
            room, centre = length / 8, float(low + high) / 2
            usual = [cell for cell in usual if cell[0] + room < low and high < cell[1] - room]
    fitting = [cell for cell in usual if cell[0] <= centre < cell[1]]
    return fitting[0] if fitting else (centre - length / 2, centre + length / 2)


def _convention(system: System, axis: int, length: float, usual: list[Cell]) -> Cell:
    """For a target such as x > 2.5: the one usual cell that holds the start and the guide."""
    start = system.start[axis]
    marks = (
        [start, system.guide[axis]] if system.guide and not system.has_order_parameter else [start]
    )
    fitting = [cell for cell in usual if cell[0] <= min(marks) and max(marks) <= cell[1]]
    # From the seam, the first step backward would land in the target.
    if len(fitting) == 1 and min(abs(start - end) for end in fitting[0]) > length / 100:
        return fitting[0]
    raise _ambiguous(system, axis, length, "target", "is neither periodic nor bounded in")
