"""Each table beside the spline that the paths feel."""

from __future__ import annotations

from functools import partial

import numpy as np
from matplotlib.figure import Figure

from rl_rare.envs.arrays import Array
from rl_rare.envs.forces.spline import Spline
from rl_rare.envs.gym.render import label_axes
from rl_rare.envs.system import System
from rl_rare.reports.canvas import panels
from rl_rare.reports.page import Picture

_LINE, _MESH = 2000, 300  # points of a spline that are drawn, along one axis and along two
_CAPTIONS = {
    1: "The table's points on its spline, and the spline's slope, which shows any noise in them.",
    2: "The table's values, and its spline.",
    3: "The table's values and its spline, in the plane of the first two arguments that holds the "
    "least value.",
}


def table_pictures(system: System | None) -> list[Picture]:
    return [
        Picture.of(
            f"Table {spline.name}",
            f"{_CAPTIONS[len(spline.axes)]} Gaps in a curve and grey in a map are unsampled.",
            partial(_draw_line if len(spline.axes) == 1 else _draw_maps, spline=spline),
        )
        for spline in (system.model.splines if system else ())
    ]


def _where_covered(spline: Spline, *points: Array, order: int = 0) -> Array:
    return np.where(spline.has_data(*points), spline(*points, orders=(order, 0, 0)), np.nan)


def _draw_line(figure: Figure, spline: Spline) -> None:
    left, right = panels(figure, 2, 2, 3.0)
    nodes, shown = spline.axes[0].nodes, slice(None, None, len(spline.table) // _LINE + 1)
    x = np.linspace(nodes[0], nodes[-1], _LINE)
    left.plot(x, _where_covered(spline, x), label="spline")
    left.plot(nodes[shown], spline.table[shown], "k.", markersize=3, label="table")
    left.legend()
    right.plot(x, _where_covered(spline, x, order=1))
    label_axes(left, spline.labels[0], spline.name)
    label_axes(right, spline.labels[0], f"slope of {spline.name}")


def _draw_maps(figure: Figure, spline: Spline) -> None:
    x, y, *z = (axis.nodes for axis in spline.axes)
    planes = np.atleast_3d(spline.table)
    lowest = np.nanargmin(planes) % planes.shape[2]
    table, depth = planes[..., lowest], [nodes[lowest] for nodes in z]
    fine = [np.linspace(nodes[0], nodes[-1], _MESH) for nodes in (x, y)]
    smooth = _where_covered(spline, *np.meshgrid(*fine, indexing="ij"), *depth)
    low, high = np.nanquantile(table, [0, 0.9])  # steep corners would use up all the shades
    maps = {"table": (x, y, table), "spline": (*fine, smooth)}
    for axes, (title, (x, y, values)) in zip(panels(figure, 2, 2, 3.6), maps.items(), strict=True):
        colours = axes.pcolormesh(x, y, values.T, vmin=low, vmax=high, cmap="YlGnBu_r")
        bar = figure.colorbar(colours, axes.inset_axes((1.02, 0, 0.04, 1)), extend="max")
        bar.set_label(spline.name, parse_math=False)
        axes.set(title=title, facecolor="0.6")
        label_axes(axes, *spline.labels[:2])
