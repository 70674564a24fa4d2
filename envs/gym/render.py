"""Pictures of paths over the potential. Users' names are never read as mathtext."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from numpy.typing import NDArray

from rl_rare.envs.arrays import Array, Indices, Mask
from rl_rare.envs.system import System
from rl_rare.envs.task import Task

_MESH = 120
_POINTS = 1500  # of one path; more would not show
EDGE_COLOURS = {"target": "crimson", "reach": "crimson", "avoid": "darkviolet", "basin": "green"}


def order_parameter(task: Task, states: Array) -> Array | None:
    """Of states (..., state), where the system has one."""
    if task.system is None:
        return None
    if not task.system.has_order_parameter:
        return None
    order, known = np.full(states.shape[:-1], np.nan), np.isfinite(states[..., 0])
    order[known] = task.system.model.order_parameter(states[known])
    return order


def is_planar(task: Task) -> bool:
    """Whether there are two positions. An outside env shows only how many forces it takes."""
    return (task.system.dimension if task.system else task.force_size) == 2 and task.state_size > 1


def draw_paths(axes: Axes, task: Task, x: Array, t: Array | None = None) -> None:
    """Draw paths (paths, times, state): in the plane for two positions, else against time.

    Those that end early are padded with NaN.
    """
    t, x = _thinned(task, x, t)
    order = order_parameter(task, x)
    if order is not None:
        draw_curves(axes, t, order, "t", "order parameter")
    elif is_planar(task):
        plane = cut_at_seams(x, task.cells)
        draw_curves(axes, plane[..., 0], plane[..., 1], *task.state_names[:2])
    else:
        draw_course(axes, task, x, t, 0)
    if task.system and order is None and task.system.dimension <= 2:
        draw_landscape(axes, task.system)


def draw_course(axes: Axes, task: Task, x: Array, t: Array | None, column: int) -> None:
    """Draw one state variable of the paths against time."""
    t, x = _thinned(task, x, t)
    course = cut_at_seams(x[..., [column]], task.cells[column : column + 1])[..., 0]
    draw_curves(axes, t, course, "t", task.state_names[column])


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
    """The potential at t = 0 in grey and the edges of the sets, over the axes' limits."""
    across, up = np.meshgrid(
        np.linspace(*axes.get_xlim(), _MESH), np.linspace(*axes.get_ylim(), _MESH)
    )
    states = np.tile(system.start, (_MESH**2, 1))
    states[:, 0], states[:, system.dimension - 1] = across.ravel(), up.ravel()
    energy = system.model.potential(system.wrap(states), 0.0)
    if energy is not None:
        draw_potential(axes, across, up, energy.reshape(across.shape))
    for name in filter(system.model.has, EDGE_COLOURS):
        inside = system.model.holds(name, states, system.horizon or 0.0)
        draw_edge(axes, across, up, inside.reshape(across.shape), name)


def draw_potential(
    axes: Axes, across: Array, up: Array, energy: Array, lines: bool = False
) -> None:
    """In shades of grey, or as lines where colours are to lie on it."""
    if np.isfinite(energy).any():
        # Walls would use up all the shades.
        low, high = np.quantile(energy[np.isfinite(energy)], [0, 0.8])
        if high > low and lines:
            levels = np.linspace(low, high, 12)
            style: dict[str, Any] = {"linewidths": 0.4, "linestyles": "solid", "alpha": 0.6}
            axes.contour(across, up, energy, levels, colors="0.3", **style)
        elif high > low:
            shades = np.clip(energy, low, high)
            axes.contourf(across, up, shades, 14, cmap="Greys", alpha=0.35, zorder=0)


def draw_edge(axes: Axes, across: Array, up: Array, inside: Mask, name: str) -> None:
    if 0 < inside.mean() < 1:
        axes.contour(across, up, inside, [0.5], colors=EDGE_COLOURS[name], linewidths=1.2, zorder=3)


def _thinned(task: Task, x: Array, t: Array | None) -> tuple[Array, Array]:
    """Both ends of every path are kept. Without `t`, the states are one step apart."""
    ends = last_known(x[..., 0])
    kept = np.linspace(0, ends.max(), min(ends.max(), _POINTS) + 1).round().astype(int)
    kept = np.union1d(kept, ends)
    return (kept * task.dt if t is None else t[kept]), x[:, kept]


def last_known(values: Array) -> Indices:
    """The place of the last number in each row that is not NaN."""
    return np.asarray(values.shape[1] - 1 - np.isfinite(values[:, ::-1]).argmax(1))


def draw_curves(axes: Axes, across: Array, up: Array, *labels: str) -> None:
    """One line for each row, with a dot at its end."""
    across, ends = np.broadcast_to(across, up.shape), (np.arange(len(up)), last_known(up))
    axes.plot(across.T, up.T, linewidth=0.6, alpha=0.8)
    axes.plot(across[ends], up[ends], "k.", markersize=3)
    label_axes(axes, *labels)
