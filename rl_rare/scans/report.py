"""The report of a scan, and its picture of the curves."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np
from matplotlib.figure import Figure

from rl_rare.agents.workers import Workers
from rl_rare.envs.system import System
from rl_rare.jobs.run import Run
from rl_rare.reports.canvas import panels, render
from rl_rare.reports.curves import learning_picture
from rl_rare.reports.page import Page, Picture, settings_tables
from rl_rare.reports.run import force_pictures
from rl_rare.runs.folder import Folder
from rl_rare.runs.origin import recover
from rl_rare.runs.record import Record
from rl_rare.runs.summary import with_error
from rl_rare.scans.curve import COLUMNS, Row
from rl_rare.scans.record import ScanRecord
from rl_rare.schema import build
from rl_rare.settings import Settings
from rl_rare.training.select import make_learner

_UNFINISHED = "This scan has not finished, so some values of s are missing. Go on with resume=."


def write_scan_report(folder: Folder, record: ScanRecord, system: System | None = None) -> None:
    """Write `report.html` and `scan.png`. Only a system with Python functions need be given."""
    rows, origin = record.rows, record.origin
    curves = cache(lambda: render(partial(_draw_curves, rows=rows, doubted=record.doubted)))
    pictures = [Picture("Curves", "All are per unit time.", curves)] if rows else []
    described = {"name": origin["name"], **origin["env"], **(origin["definition"] or {})}
    Page(
        title=f"{origin['name']}, agent {record.settings['agent']}",
        headline=[f"λ(s) at {len(rows)} of {len(record.values)} values of s"],
        notes=[],
        warnings=record.warnings + [_UNFINISHED] * (not record.finished),
        rows=[_cells(row) for row in rows],
        pictures=pictures + _training_pictures(record, system),
        command="python -m rl_rare.scan config=config.yaml",
        settings=settings_tables(
            described | {"s": record.values}, record.settings, record.chosen, record.versions
        ),
    ).write(folder)
    if rows:
        with folder.writing("scan.png") as file:
            file.write(curves())


def _cells(row: Row) -> dict[str, str]:
    cells = {"s": f"{row['s']:g}", "λ per unit time": with_error(row["scgf"], row["scgf_stderr"])}
    if "cgf" in row:
        cells["CGF"] = with_error(row["cgf"], row["cgf_stderr"])
    rates = {"KL rate": row["kl_rate"], "mean observable": row["mean_observable"]}
    return cells | {name: f"{rate:.4g}" for name, rate in rates.items()}


def _training_pictures(record: ScanRecord, system: System | None) -> list[Picture]:
    history = [entry["row"] for entry in record.history]
    if len({entry["index"] for entry in record.history}) > 1:
        stages = (f"s = {record.values[entry['index']]:g}" for entry in record.history)
        history = [row | {"stage": stage} for row, stage in zip(history, stages, strict=True)]
    pictures = [learning_picture(history, {})] if history else []
    if (warm := record.warm) is None:
        return pictures

    def last_run() -> Run:
        source = recover(record.origin, system)
        assert isinstance(source, System)
        settings = build(Settings, record.settings | {"device": "cpu"})
        learner = make_learner(replace(source, s=warm["s"]), settings, Workers())
        learner.load_state_dict(warm["state"])
        return Run(learner, Record(record.origin, record.settings, []), None)

    at_s = f" at s = {warm['s']:g}"
    return pictures + [replace(p, title=p.title + at_s) for p in force_pictures(cache(last_run))]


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
        axes.errorbar(x, y, error, marker="o", markersize=4)
        if warned.any():
            axes.plot(x[warned], y[warned], "rx", markersize=9, label="has a warning", zorder=3)
            axes.legend()
        axes.set(xlabel=x_label, ylabel=label)
