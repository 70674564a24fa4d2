"""The report of a scan, and its picture of the curves."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rl_rare.agents.workers import Workers
from rl_rare.envs.arrays import Array, Mask
from rl_rare.envs.gym.render import label_axes
from rl_rare.envs.system import System
from rl_rare.jobs.run import Run
from rl_rare.reports.canvas import panels
from rl_rare.reports.curves import learning_picture
from rl_rare.reports.page import Page, Picture, Table, repeating, settings_tables
from rl_rare.reports.run import arrival_pictures, force_pictures
from rl_rare.runs.folder import Folder
from rl_rare.runs.origin import recover
from rl_rare.runs.record import Record
from rl_rare.runs.summary import with_error
from rl_rare.scans.arrhenius import Arrhenius
from rl_rare.scans.curve import COLUMNS, LABELS, Row
from rl_rare.scans.record import ScanRecord
from rl_rare.scans.systems import system_at
from rl_rare.schema import build
from rl_rare.settings import Settings
from rl_rare.training.select import make_learner

_UNFINISHED = "This scan has not finished, so some values are missing. Go on with resume=."
_HEADINGS = {
    "kl_rate": "KL rate",
    "scgf_per_particle": "SCGF / N",
    "mfpt": "mean first-passage time",
}


def write_scan_report(folder: Folder, record: ScanRecord, system: System | None = None) -> None:
    """Write `report.html` and `scan.png`. Only a system with Python functions need be given."""
    rows, origin, over = record.rows, record.origin, record.over
    curves = _curves(record)
    curves = replace(curves, png=cache(curves.png))
    described = {"name": origin["name"], **origin["env"], **(origin["definition"] or {})}
    subject = "λ(s)" if over == "s" else LABELS[record.estimate]
    count = f"{subject} at {len(rows)} of {len(record.values)} values of {over}"
    Page(
        title=f"{origin['name']}, agent {record.settings['agent']}",
        headline=[str(line), count] if (line := record.arrhenius) else [count],
        notes=[],
        warnings=record.warnings + [_UNFINISHED] * (not record.finished),
        tables=[Table("Estimates", "", [_cells(row, over) for row in rows])],
        pictures=[curves] * bool(rows) + _training_pictures(record, system),
        command=repeating("scan", record.settings["agent"]),
        settings=settings_tables(
            described | {over: record.values}, record.settings, record.chosen, record.versions
        ),
    ).write(folder)
    if rows:
        with folder.writing("scan.png") as file:
            file.write(curves.png())


def _curves(record: ScanRecord) -> Picture:
    if record.over == "s":
        draw = partial(_draw_curves, rows=record.rows, doubted=record.doubted)
        return Picture.of("Curves", "All are per unit time.", draw)
    if line := record.arrhenius:
        caption = (
            "The activation energy is minus the slope of the line, in the units of kT, which are "
            "kJ/mol for a molecule. On the right is each point's distance from the line, which "
            "shows whether it is straight."
        )
        return Picture.of("Arrhenius plot", caption, partial(_draw_arrhenius, record, line))
    return Picture.of("Curve", "The bars are standard errors.", partial(_draw_estimates, record))


def _cells(row: Row, over: str) -> dict[str, str]:
    cells, labels = {over: f"{row[over]:g}"}, _HEADINGS | LABELS
    labels |= {f"{name}_continuum": f"{label} as dt → 0" for name, label in LABELS.items()}
    if over == "s":
        labels["scgf"] = "λ per unit time"
    for name, value in row.items():
        if name != over and not name.endswith("_stderr"):
            error, heading = row.get(f"{name}_stderr"), labels.get(name, name.replace("_", " "))
            bare = "" if value is None else f"{value:.4g}"
            cells[heading] = bare if error is None else with_error(value, error)
    return cells


def _training_pictures(record: ScanRecord, system: System | None) -> list[Picture]:
    history = [entry["row"] for entry in record.history]
    if len({entry["index"] for entry in record.history}) > 1:
        stages = (f"{record.over} = {record.values[entry['index']]:g}" for entry in record.history)
        history = [row | {"stage": stage} for row, stage in zip(history, stages, strict=True)]
    pictures = [learning_picture(history, {})] if history else []
    if (warm := record.warm) is None or record.chosen.get("approximator") == "pairs":
        return pictures
    value = warm.get("value", warm["s"])

    def last_run() -> Run:
        source = recover(record.origin, system)
        assert isinstance(source, System)
        settings = build(Settings, record.settings | {"device": "cpu"})
        there = system_at(source, record.over, value)
        learner = make_learner(there, settings, Workers(), stored=warm["state"])
        learner.load_state_dict(warm["state"])
        return Run(learner, Record(record.origin, record.settings, []), None)

    last = force_pictures(cache(last_run), record.passage)
    if record.keeps_arrivals:
        last = arrival_pictures(last_run)
    return pictures + [replace(p, title=f"{p.title} at {record.over} = {value:g}") for p in last]


def _estimates(record: ScanRecord) -> tuple[Array, Array, Array, Mask]:
    """The values in rising order, the estimates, their errors, and which have a warning."""
    names = record.over, record.estimate, f"{record.estimate}_stderr"
    x, y, errors = np.array(sorted([row[name] for name in names] for row in record.rows)).T
    return x, y, errors, np.isin(x, record.doubted)


def _draw_estimates(record: ScanRecord, figure: Figure) -> None:
    (axes,) = panels(figure, 1, 1, 3.6)
    (x, y, errors, warned), label = _estimates(record), LABELS[record.estimate]
    if f"{record.estimate}_per_particle" in record.rows[0]:
        y, errors, label = y / x, errors / x, f"{label} / N"
    _draw_points(axes, x, y, errors, warned)
    label_axes(axes, record.over, label)


def _draw_arrhenius(record: ScanRecord, line: Arrhenius, figure: Figure) -> None:
    (left, right), (kT, logs, errors, warned) = panels(figure, 2, 2, 3.6), _estimates(record)
    kT = kT * (record.kT_per_value or 1.0)
    fitted, label = line.log_prefactor - line.energy / kT, LABELS[record.estimate]
    left.plot(1 / kT, fitted, color="0.4", label=str(line))
    left.legend()
    right.axhline(0, color="0.4")
    for axes, y, name in ((left, logs, label), (right, logs - fitted, f"{label} less the line")):
        _draw_points(axes, 1 / kT, y, errors, warned, joined=False)
        label_axes(axes, "1 / kT", name)


def _draw_points(
    axes: Axes, x: Array, y: Array, errors: Array | None, warned: Mask, joined: bool = True
) -> None:
    axes.errorbar(x, y, errors, fmt="o-" if joined else "o")
    if warned.any():
        axes.plot(x[warned], y[warned], "rx", markersize=9, label="has a warning", zorder=3)
        axes.legend()


def _draw_curves(figure: Figure, rows: Sequence[Row], doubted: Collection[float]) -> None:
    """λ(s), the KL rate, the mean observable and the rate function. Red marks a warning."""
    table = np.array(sorted([row[name] for name in COLUMNS] for row in rows))
    s, scgf, stderr, kl_rate, mean = table.T
    curves = [
        ("s", s, "λ(s), per unit time", scgf, stderr),
        ("s", s, "KL rate", kl_rate, None),
        ("s", s, "mean observable a = O / time", mean, None),
        ("a", mean, "rate function I(a) = −s a − λ(s)", -s * mean - scgf, None),
    ]
    warned = np.isin(s, list(doubted))
    for axes, (x_label, x, label, y, error) in zip(panels(figure, 4, 2, 3.0), curves, strict=True):
        _draw_points(axes, x, y, error, warned)
        axes.set(xlabel=x_label, ylabel=label)
