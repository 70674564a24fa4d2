"""Runs that earlier releases stored, and scripts that were written for them, keep working."""

import json
import math
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from data.store_runs import BIASES, CURRENT_BIAS, DRIFT, DT, KINDS, STEPS

import rl_rare
from rl_rare import report

DATA = Path(__file__).parent / "data"
STORED = sorted(DATA.glob("format_*/*"))
RUNS = [folder for folder in STORED if not KINDS[folder.name].scan]
SCANS = [folder for folder in STORED if KINDS[folder.name].scan]
LAST_VARIANCE = 2 * DT * sum((1 - DT) ** (2 * step) for step in range(STEPS))


def square_scgf(s):
    """Of the trap's Euler chain with A = x², whose tilted eigenfunction is exp(−b x²)."""
    b = 0.0
    for _ in range(1000):
        b = s * DT + (1 - DT) ** 2 * b / (1 + 4 * DT * b)
    return -math.log(1 + 4 * DT * b) / (2 * DT)


EXACT = {
    "free": ("log_prob", math.log(math.erfc(1.5) / 2)),
    "target": ("log_prob", math.log(math.erfc(2.5 / math.sqrt(2 * LAST_VARIANCE)) / 2)),
    "end": ("cgf", -math.log(1 + 4 * LAST_VARIANCE) / 2),
    "square": ("scgf", square_scgf(1)),
    "ring": ("scgf", CURRENT_BIAS * (CURRENT_BIAS - DRIFT)),
}


def each(folders):
    names = [f"{folder.parent.name}/{folder.name}" for folder in folders]
    return pytest.mark.parametrize("stored", folders, ids=names)


def read(file):
    return json.loads(file.read_text())


def assert_holds(result, written):
    assert {name: getattr(result, name) for name in written} == written


def assert_agrees(result, name, exact):
    assert abs(getattr(result, name) - exact) < 5 * getattr(result, f"{name}_stderr") < 0.5


@pytest.fixture
def folder(stored, tmp_path):
    return shutil.copytree(stored, tmp_path / "run")


@pytest.fixture
def kind(stored):
    return KINDS[stored.name]


def test_every_kind_of_run_is_stored():
    assert {folder.name for folder in STORED} == KINDS.keys()


@each(RUNS)
def test_a_stored_run_gives_its_result_force_and_value(folder, kind):
    run = rl_rare.load(folder, **kind.code)
    if kind.stop_at:
        assert run.result is None
    else:
        assert_holds(run.result, read(folder / "result.json"))
    for field in read(folder / "fields.json"):
        for name in ("force", "value"):  # networks work in float32, whose rounding varies by CPU
            now = getattr(run, name)(field["states"], field["t"])
            np.testing.assert_allclose(now, field[name], rtol=1e-4, atol=1e-4)


@each(RUNS)
def test_a_stored_run_samples_with_its_force(folder, kind):
    run = rl_rare.load(folder, **kind.code, threads=1)
    name, exact = EXACT[kind.system]
    if name == "scgf":  # the mean log-weight is minus the KL divergence that the force implies
        paths = run.sample(200, seed=1)
        divergence = (run.force(paths.x[:, :-1])[..., 0] ** 2 / 4) @ np.diff(paths.t)
        gap = paths.log_weight + divergence
        assert abs(gap.mean()) < 5 * gap.std() / math.sqrt(len(gap)) < divergence.mean()
    else:
        paths = run.sample(4000, seed=1)
        tilt = paths.hit if name == "log_prob" else np.exp(-2 * paths.observable)
        weights = np.exp(paths.log_weight - exact) * tilt
        assert abs(weights.mean() - 1) < 5 * weights.std() / math.sqrt(len(weights)) < 0.5


@each(RUNS)
def test_a_stored_run_resumes_to_the_right_answer(folder, kind, no_report):
    before = rl_rare.load(folder, **kind.code).history
    updates = kind.settings["updates"] + (0 if kind.stop_at else 4)
    more = {} if kind.stop_at else {"updates": updates}
    run = rl_rare.resume(folder, **kind.code, **more, threads=1, quiet=True)
    assert run.history[: len(before)] == before and run.history[-1]["update"] == updates
    assert_agrees(run.result, *EXACT[kind.system])
    assert rl_rare.load(folder, **kind.code).result == run.result


@each(SCANS)
def test_a_stored_scan_keeps_its_rows_and_finishes(folder, kind):
    rows = (folder / "scan.csv").read_text().splitlines()
    written = [] if kind.stop_at else read(folder / "result.json")["results"]
    results = rl_rare.resume_scan(folder, threads=1, quiet=True)
    assert len(rows) > 1 and (folder / "scan.csv").read_text().splitlines()[: len(rows)] == rows
    for result, values in zip(results, written, strict=False):
        assert_holds(result, values)
    for result, s in zip(results, BIASES, strict=True):
        assert_agrees(result, "scgf", square_scgf(s))


@each(STORED)
def test_a_stored_run_rebuilds_its_report(folder, kind):
    if kind.code:
        rl_rare.resume(folder, **kind.code, threads=1, quiet=True)
    else:
        assert report.main([f"run={folder}"]) == 0
    page = (folder / "report.html").read_text()
    assert "<img" in page and "could not be drawn" not in page


def test_the_released_names_and_commands_still_work(tmp_path):
    command = [sys.executable, DATA / "public_calls.py", tmp_path]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
