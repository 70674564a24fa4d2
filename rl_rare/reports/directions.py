"""What the learnt force acts along in many variables, and the paths and value in those terms."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rl_rare.envs.gym import render
from rl_rare.estimates.coordinates import in_words
from rl_rare.estimates.paths import Paths
from rl_rare.jobs.run import Run
from rl_rare.reports.canvas import panels
from rl_rare.reports.page import Table
from rl_rare.reports.projection import Projection
from rl_rare.result import Result

_DRAWN = 8  # paths
_TIMES, _PATHS = 60, 80  # at which, and on which, the value is shown
_NAMED = 24  # variables that have room for their names under the bars
_TERMS = 40  # of a direction in the table

CAPTION = (
    "The two directions along which the learnt force pushes most, fresh paths in them, and the "
    "value where those paths go. Under a horizon the value also changes with the time, and with "
    "any further directions."
)


def directions_table(result: Result) -> Table:
    rows = [
        {"direction": str(number), "share": f"{each['share']:.1%}"}
        | {"combination of the variables": in_words(each["weights"], _TERMS)}
        for number, each in enumerate(result.details.get("directions", ()), start=1)
    ]
    about = "The share is that of the force's square, summed along paths."
    return Table("Directions of the force", about, rows)


def draw_directions(figure: Figure, run: Run, paths: Paths) -> None:
    assert run.result is not None and run.task.system is not None
    leading = run.result.details["directions"][:2]
    view = Projection.along(run.task.system, leading)
    bars, lines, values = panels(figure, 3, 3, 3.3)
    _draw_weights(bars, run.task.system.variables, leading)
    points = render.cut_at_seams(view(paths.x[:_DRAWN]), view.cells)
    names = view.names if len(leading) == 2 else ("t", *view.names)
    across = points[..., 0] if len(leading) == 2 else paths.t
    render.draw_curves(lines, across, points[..., -1], *names)
    lines.set_title("paths")
    _draw_values(values, run, paths, view)
    render.label_axes(values, *names)


def _draw_weights(axes: Axes, variables: tuple[str, ...], leading: list[dict[str, Any]]) -> None:
    places, width = np.arange(len(variables)), 0.8 / len(leading)
    for index, each in enumerate(leading):
        heights = [each["weights"].get(name, 0.0) for name in variables]
        label = f"direction {index + 1} ({each['share']:.0%})"
        axes.bar(places + (index + 0.5) * width - 0.4, heights, width, label=label)
    named = slice(None, None, -(-len(variables) // _NAMED))
    axes.set_xticks(places[named], variables[named], rotation=90, parse_math=False, size="small")
    axes.set(title="weight of each variable", ylim=np.array(axes.get_ylim()) * [1, 1.6])
    axes.legend(loc="upper right")


def _draw_values(axes: Axes, run: Run, paths: Paths, view: Projection) -> None:
    x = paths.x[:_PATHS, :-1]
    lengths, random = np.isfinite(x[..., 0]).sum(1), np.random.default_rng(0)
    points, values = [], []
    for share in np.linspace(0, 1, _TIMES, endpoint=False):
        # Without a horizon each path gives as many states, so that a quick route shows too.
        at = int(share * x.shape[1]) if run.task.steps else random.integers(np.maximum(1, lengths))
        at = np.broadcast_to(at, len(x))
        states, times = x[at < lengths, at[at < lengths]], paths.t[at[at < lengths]]
        if len(states):
            points.append(np.column_stack([times, view(states)])[:, -2:])
            values.append(run.value(states, float(times[0]) if run.task.steps else 0.0))
    across, up = np.concatenate(points).T
    dots = axes.scatter(across, up, s=5, c=np.concatenate(values), cmap="viridis")
    axes.figure.colorbar(dots, axes.inset_axes((1.02, 0, 0.04, 1)))
    axes.set_title("value")
