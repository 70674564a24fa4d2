"""Choosing the approximator and a grid's axes, from the visited states and the settings."""

from __future__ import annotations

import math

import numpy as np

from rl_rare.agents.approximators.axes import Axis, TimeAxis
from rl_rare.agents.approximators.base import Approximator
from rl_rare.agents.approximators.basis import ProductBasis
from rl_rare.agents.approximators.features import FeatureGrid, features_of
from rl_rare.agents.approximators.grid import Grid
from rl_rare.agents.approximators.mlp import make_mlp
from rl_rare.agents.approximators.stencil import MAX_AXES, MAX_NOISES
from rl_rare.envs.arrays import Array
from rl_rare.envs.errors import InputError
from rl_rare.envs.numerics.noise import noise_key
from rl_rare.envs.regions import search as target
from rl_rare.envs.task import Task
from rl_rare.settings import Settings
from rl_rare.training import tuning
from rl_rare.training.effort import effort_of
from rl_rare.training.setup import INITIAL_WEIGHTS, Setup


def make_approximator(
    setup: Setup, box: Array, index: int = 0, visited: Array | None = None, heat: float = 1.0
) -> Approximator:
    """A force and a value of zero, for paths that are seen to stay in the box."""
    task, settings = setup.task, setup.settings
    if settings.approximator in ("mlp", "pairs"):  # the latter's trainer has a pilot of its own
        seed = noise_key(settings.seed, INITIAL_WEIGHTS, index)
        mlp = make_mlp(task, box, settings.basis.hidden, seed, visited, heat)
        return setup.with_own_modules(mlp)
    axes = state_axes(task, settings, box)
    basis = ProductBasis(time_axis(task, settings), axes, task.seen.force_size)
    if (features := features_of(task)) and task.system:
        sizes = features.survey(task.system.start_states if visited is None else visited)[1]
        return FeatureGrid(task, basis, features, sizes)
    return Grid(task, basis)


def check_basis(task: Task, settings: Settings) -> None:
    task = task.seen
    basis, kind, size = settings.basis, settings.approximator, task.state_size
    if size > MAX_AXES:
        raise InputError(
            f"approximator={kind} is a grid, which takes at most {MAX_AXES} state variables, "
            f"and this system has {size}. Use approximator=mlp."
        )
    if task.force_size > MAX_NOISES:
        raise InputError(f"A grid takes at most {MAX_NOISES} noises. Use approximator=mlp.")
    if kind == "fourier" and not any(task.cells):
        raise InputError("approximator=fourier needs a periodic variable. Use approximator=spline.")
    names = ", ".join(task.state_names)
    if basis.box is not None and not (
        len(basis.box) == size
        and all(len(edges) == 2 and edges[0] < edges[1] for edges in basis.box)
    ):
        raise InputError(f"basis.box needs [low, high] with low < high for each of {names}.")
    if basis.knots is not None and (len(basis.knots) != size or min(basis.knots) < 4):
        raise InputError(f"basis.knots needs a number of at least 4 for each of {names}.")
    time_knots = basis.time_knots or min(task.steps or 1, tuning.TIME_KNOTS[size])
    if (
        math.prod(basis.knots or [tuning.KNOTS[size]] * size) * time_knots
        > tuning.MOST_COEFFICIENTS
    ):
        most = tuning.MOST_COEFFICIENTS
        raise InputError(f"The basis has over {most:.0e} functions. Use fewer knots.")
    if basis.families is not None and not (
        size == 1
        and all(len(run) == 3 and run[0] < run[1] and run[2] >= 2 for run in basis.families)
    ):
        raise InputError("basis.families is for a 1-D system, and needs [low, high, count] runs.")


def state_axes(task: Task, settings: Settings, box: Array, refinement: float = 1.0) -> list[Axis]:
    """`box` is (state, 2). The user's box and knots win, and a periodic axis spans its cell."""
    refinement *= _coarsening(task) ** (1 / task.seen.state_size)
    groups, task, basis, kind = task.groups, task.seen, settings.basis, settings.approximator
    if basis.families and kind == "gaussian":
        return [_families(basis.families)]
    axes = [Axis("bins", 0.0, float(groups), groups)] if groups > 1 else []
    for index, cell in enumerate(task.cells):
        low, high = map(float, cell or (basis.box[index] if basis.box else box[index]))
        if low == high:
            raise InputError(
                f"{task.state_names[index]} never moves from {low:g}: its noise is lost in "
                "rounding. Move the origin nearer to the start, or make it a parameter."
            )
        fourier = kind == "fourier" and cell is not None
        usual = tuning.FOURIER_FUNCTIONS if fourier else tuning.KNOTS[task.state_size]
        count = basis.knots[index] if basis.knots else round(usual * refinement)
        if fourier:
            axes.append(Axis("fourier", low, high, count | 1, periodic=True))
        elif basis.bins and cell is None:
            axes.append(Axis("bins", low, high, count))
        else:
            local = "gaussian" if kind == "gaussian" else "spline"
            axes.append(Axis(local, low, high, count, periodic=cell is not None))
    return axes


def _coarsening(task: Task) -> float:
    return tuning.GROUP_KNOTS if task.groups > 1 else 1.0


def refined(task: Task, refinement: float) -> float:
    """The next factor on the usual number of knots."""
    size = task.seen.state_size
    return min(refinement * tuning.REFINEMENT[size], tuning.MOST_KNOTS[size] / tuning.KNOTS[size])


def time_axis(task: Task, settings: Settings) -> TimeAxis:
    if task.steps is None:
        return TimeAxis()
    share = _coarsening(task) * effort_of(settings, task) ** 0.5
    usual = round(tuning.TIME_KNOTS[task.seen.state_size] * share)
    count = settings.basis.time_knots or min(task.steps, usual)
    if settings.approximator == "gaussian":
        knots = np.linspace(0, task.steps * task.dt, count)
        return TimeAxis(tuple(knots.tolist()), settings.basis.time_width or 0.5)
    # The best force changes on the scale of the time that is left, so knots crowd toward the end.
    steps = np.arange(task.steps)
    uniform = steps / max(1, task.steps - 1)
    logarithmic = 1 - np.log(task.steps - steps) / math.log(max(2, task.steps))
    blend = uniform + tuning.CROWDING * (logarithmic - uniform)
    places = np.interp(np.linspace(0, 1, count), blend, steps)
    return TimeAxis(tuple((np.unique(places.round()) * task.dt).tolist()))


def extent(states: Array) -> Array:
    """The box (state, 2) around states laid out as in a batch."""
    return np.stack([states.min(0).min(1), states.max(0).max(1)], axis=1)


def useful_extent(task: Task, states: Array) -> Array:
    """The `extent` of what a grid sees, less most of any long run inside the target."""
    seen = task.see(states)
    whole = extent(seen)
    if task.groups > 1 or not (task.system and task.system.model.has_target):
        return whole
    rows = states.transpose(0, 2, 1).reshape(-1, task.state_size)
    outside = ~target.contains(task.system, rows).reshape(len(states), 1, -1)
    if outside.mean() < 0.05:
        return whole
    needed = extent(np.where(outside, seen, task.see(np.array(task.system.start)[None, :, None])))
    if not np.diff(needed).all():  # only the start is outside
        return whole
    return np.clip(with_margin(needed, tuning.TARGET_DEPTH), whole[:, :1], whole[:, 1:])


def with_margin(box: Array, share: float) -> Array:
    return np.asarray(box + share * np.diff(box) * [-1, 1])


def union(*boxes: Array) -> Array:
    return np.stack([np.min(boxes, axis=0)[:, 0], np.max(boxes, axis=0)[:, 1]], axis=1)


def _families(runs: list[list[float]]) -> Axis:
    centres: list[float] = []
    widths: list[float] = []
    for low, high, count in runs:
        points, spacing = np.linspace(low, high, int(count), retstep=True)
        centres += points.tolist()
        widths += [float(spacing) / 2] * int(count)
    span = min(centres), max(centres)
    return Axis("families", *span, len(centres), centres=tuple(centres), widths=tuple(widths))
