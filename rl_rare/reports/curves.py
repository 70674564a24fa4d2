"""Learning curves, from the rows of a history."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rl_rare.envs.arrays import Array
from rl_rare.jobs.loop import Row, scalars_of
from rl_rare.reports.canvas import panels
from rl_rare.reports.page import Picture

# By the last part of their TensorBoard tags. The first six that a history has are drawn.
_LABELS = {
    "log_prob": "running ln p",
    "log_rate": "running ln k",
    "cgf": "running CGF",
    "scgf": "running SCGF",
    "hit_fraction": "hit fraction",
    "observable": "mean observable",
    "mean_observable": "mean observable",
    "kl": "KL",
    "kl_rate": "KL rate",
    "return": "mean return",
    "ess": "ESS",
    "value_error": "value error",
    "gradient_norm": "gradient norm",
}
_MOST = 6
_LONGEST_GAP = 3  # rows of the history that a curve's line may span
_NAMED = 0.14  # the share of the axis that a stage needs for its name


def learning_picture(history: Sequence[Row], finals: Mapping[str, Any]) -> Picture:
    """`finals` are the estimates from fresh paths, by the names of the curves that they end."""
    ends = [
        (name, list(rows)[-1]["update"]) for name, rows in groupby(history, lambda r: r["stage"])
    ]
    names = [name for name, _ in ends]
    stages = ", ".join(names if len(names) < 8 else [*names[:2], "…", names[-1]])
    caption = f"Means over a few updates. The bands are the stages: {stages}."
    if finals:
        caption += " Dashed lines come from fresh paths after training."
    return Picture.of("Learning", caption, lambda figure: _draw(figure, history, finals, ends))


def _draw(
    figure: Figure, history: Sequence[Row], finals: Mapping[str, Any], ends: list[tuple[str, int]]
) -> None:
    curves = {name: curve for name in _LABELS if len((curve := _series(history, name))[0])}
    names = list(curves)[:_MOST]
    columns = 2 if len(names) in (2, 4) else 3
    for axes, name in zip(panels(figure, len(names), columns, 2.1), names, strict=True):
        updates, values = curves[name]
        # Heated paths give no running estimate, and no line must bridge that gap.
        rows = np.searchsorted([row["update"] for row in history], updates)
        gaps = np.flatnonzero(np.diff(rows) > _LONGEST_GAP) + 1
        marker = "." if len(values) < 30 else ""
        axes.plot(*np.insert([updates, values], gaps, np.nan, axis=1), marker=marker)
        if (final := finals.get(name)) is not None:
            axes.axhline(final, color="black", linestyle="--", linewidth=0.8)
        axes.set(xlabel="update", ylabel=_LABELS[name], xlim=(0, ends[-1][1]))
        _mark_stages(axes, ends, named=name in names[:columns])


def _series(history: Sequence[Row], name: str) -> Array:
    """The updates and values of the scalar whose tag ends in `name`."""
    points = [
        (row["update"], value)
        for row in history
        for tag, value in scalars_of(row).items()
        if tag.rpartition("/")[2] == name
    ]
    return np.reshape(points, (-1, 2)).T


def _mark_stages(axes: Axes, ends: list[tuple[str, int]], named: bool) -> None:
    start = 0
    for index, (stage, end) in enumerate(ends):
        if index % 2:
            axes.axvspan(start, end, color="0.93", zorder=0)
        if named and end - start >= _NAMED * ends[-1][1]:
            place = axes.get_xaxis_transform()
            axes.text((start + end) / 2, 1.02, stage, transform=place, ha="center", color="0.35")
        start = end
