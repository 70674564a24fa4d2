"""A figure whose panels keep what is drawn on them, so that each can be written as CSV."""

from __future__ import annotations

import csv
import io
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from rl_rare.envs.arrays import Array

Box = tuple[float, float, float, float]  # left, bottom, width and height, as shares of a panel


class Panel:
    """Its table has a row for each point, and a first column that names the point's curve."""

    def __init__(self, axes: Axes, across: str, up: str) -> None:
        self.axes, self.across, self.up = axes, across, up
        self.rows: list[dict[str, Any]] = []
        axes.set(xlabel=across, ylabel=up)

    def record(self, curve: str, x: ArrayLike, y: ArrayLike, **more: ArrayLike) -> None:
        columns = {self.across: x, self.up: y, **more}
        points = zip(*map(np.ravel, np.broadcast_arrays(*columns.values())), strict=True)
        self.rows += [{"curve": curve, **dict(zip(columns, p, strict=True))} for p in points]

    def line(self, curve: str, x: ArrayLike, y: ArrayLike, form: str = "-", **style: Any) -> None:
        self.record(curve, x, y)
        self.axes.plot(x, y, form, **{"label": curve, **style})

    def lines(self, stem: str, x: Array, y: Array, **style: Any) -> None:
        """Numbered curves that the legend leaves out; `y` is (curves, points)."""
        for index, curve in enumerate(zip(np.broadcast_to(x, y.shape), y, strict=True), start=1):
            self.line(f"{stem} {index}", *curve, **{"label": None, "linewidth": 0.5, **style})

    def level(self, curve: str, y: float, form: str = "--") -> None:
        """A reference value, across all that has been drawn."""
        self.line(curve, self.axes.dataLim.intervalx.copy(), [y, y], form, color="0.4", lw=0.9)


class Sheet:
    def __init__(self, figure: Figure, layout: str, row_height: float) -> None:
        """`layout` has the panels' letters, with rows divided by semicolons."""
        figure.set_size_inches(10, row_height * (layout.count(";") + 1) + 0.4)
        self.figure, self._axes = figure, figure.subplot_mosaic(layout)
        self.panels: dict[str, Panel] = {}
        self.findings: dict[str, float] = {}  # the numbers to set beside the paper's

    def panel(self, letter: str, across: str, up: str, title: str = "") -> Panel:
        self._axes[letter].set_title(f"({letter}) {title}", loc="left")
        self.panels[letter] = Panel(self._axes[letter], across, up)
        return self.panels[letter]

    def inset(self, letter: str, across: str, up: str, box: Box) -> Panel:
        panel = self.panels[f"{letter}_inset"] = Panel(
            self._axes[letter].inset_axes(box), across, up
        )
        panel.axes.tick_params(labelsize=7)
        return panel

    def tables(self) -> dict[str, str]:
        """CSV text, by the ends of the files' names."""
        tables = {letter: _as_csv(panel.rows) for letter, panel in self.panels.items()}
        findings = [{"quantity": name, "value": value} for name, value in self.findings.items()]
        return tables | {"_findings": _as_csv(findings)}


def _as_csv(rows: Iterable[Mapping[str, Any]]) -> str:
    text, rows = io.StringIO(), list(rows)
    names = dict.fromkeys(name for row in rows for name in row)
    writer = csv.DictWriter(text, list(names), lineterminator="\n")
    writer.writeheader()
    for row in rows:
        writer.writerow({k: f"{v:.8g}" if isinstance(v, float) else v for k, v in row.items()})
    return text.getvalue()
