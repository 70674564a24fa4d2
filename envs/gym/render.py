"""Pictures of paths over the potential. Users' names are never read as mathtext."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from numpy.typing import NDArray

from rl_rare.envs.arrays import Array
from rl_rare.envs.system import System
from rl_rare.envs.task import Task

_MESH = 120
_POINTS = 1500  # of one path; more would not show


def order_parameter(task: Task, states: Array) -> Array | None:
    """Of states (..., state), where the system has one."""
    if task.system is None:
        return None
    order = task.system.model.order_parameter(states.reshape(-1, task.state_size))
    return None if order is None else order.reshape(states.shape[:-1])


def is_planar(task: Task) -> bool:
    """Whether there are two positions. An outside env shows only how many forces it takes."""
    return (task.system.dimension if task.system else task.force_size) == 2 and task.state_size > 1


def draw_paths(axes: Axes, task: Task, x: Array, t: Array | None = None) -> None:
    """Draw paths (paths, times, state): in the plane for two positions, else against time."""
    t, x = _thinned(task, x, t)
    order = order_parameter(task, x)
    if order is not None:
        _draw_curves(axes, t, order, "t", "order parameter")
    elif is_planar(task):
        plane = cut_at_seams(x, task.cells)
        _draw_curves(axes, plane[..., 0], plane[..., 1], *task.state_names[:2])
    else:
        draw_course(axes, task, x, t, 0)
    if task.system and order is None and task.system.dimension <= 2:
        draw_landscape(axes, task.system)


def draw_course(axes: Axes, task: Task, x: Array, t: Array | None, column: int) -> None:
    """Draw one state variable of the paths against time."""
    t, x = _thinned(task, x, t)
    course = cut_at_seams(x[..., [column]], task.cells[column : column + 1])[..., 0]
    _draw_curves(axes, t, course, "t", task.state_names[column])


def label_axes(axes: Axes, across: str, up: str) -> None:
    axes.set_xlabel(across, parse_math=False)
    axes.set_ylabel(up, parse_math=False)


def frame(task: Task, path: Array) -> NDArray[Any]:
    """An RGB picture of one path so far."""
    figure = Figure(figsize=(4, 4), dpi=100, layout="constrained")
    canvas = FigureCanvasAgg(figure)
    draw_paths(figure.add_subplot(), task, path[None])
    canvas.draw()
    return np.array(canvas.buffer_rgba())[..., :3]


def cut_at_seams(x: Array, cells: tuple[tuple[float, float] | None, ...]) -> Array:
    """Blank the point after each wrap, so that no line crosses the picture."""
    x = x.copy()
    jumps = np.zeros(x.shape[:2], bool)
    for axis, cell in enumerate(cells):
        if cell:
            jumps[:, 1:] |= np.abs(np.diff(x[..., axis])) > (cell[1] - cell[0]) / 2
    x[jumps] = np.nan
    return x


def draw_landscape(axes: Axes, system: System) -> None:
    """The potential at t = 0 in grey and the target's edge in red, over the axes' limits."""
    across, up = np.meshgrid(
        np.linspace(*axes.get_xlim(), _MESH), np.linspace(*axes.get_ylim(), _MESH)
    )
    states = np.tile(system.start, (_MESH**2, 1))
    states[:, 0], states[:, system.dimension - 1] = across.ravel(), up.ravel()
    energy = system.model.potential(system.wrap(states), 0.0)
    if energy is not None and np.isfinite(energy).any():
        # Walls would use up all the shades.
        low, high = np.quantile(energy[np.isfinite(energy)], [0, 0.8])
        if high > low:
            shades = np.clip(energy, low, high).reshape(across.shape)
            axes.contourf(across, up, shades, 14, cmap="Greys", alpha=0.35, zorder=0)
    if system.model.has_target:
        inside = system.model.end(states, system.horizon or 0.0).reshape(across.shape)
        if 0 < inside.mean() < 1:
            axes.contour(across, up, inside, [0.5], colors="crimson", linewidths=1.2, zorder=3)


def _thinned(task: Task, x: Array, t: Array | None) -> tuple[Array, Array]:
    """Both ends are kept. Without `t`, the states are one step apart."""
    count = x.shape[1]
    kept = np.linspace(0, count - 1, min(count, _POINTS + 1)).round().astype(int)
    return (kept * task.dt if t is None else t[kept]), x[:, kept]


def _draw_curves(axes: Axes, across: Array, up: Array, *labels: str) -> None:
    across = np.broadcast_to(across, up.shape)
    axes.plot(across.T, up.T, linewidth=0.6, alpha=0.8)
    axes.plot(across[:, -1], up[:, -1], "k.", markersize=3)
    label_axes(axes, *labels)
