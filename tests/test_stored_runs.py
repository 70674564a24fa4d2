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
    # These are from the exact solver.
    "rate": ("log_rate", -6.007),
    "two_wells": ("log_rate", -11.962),
    "common": ("log_rate", -1.559),
    "passage": ("log_prob", -8.712),
    "touch": ("log_prob", -4.495),
    "apart": ("cgf", -6.199),
}
EXACT |= dict.fromkeys(("table", "sde", "mean", "feature"), EXACT["target"])
EXACT["mean_rate"] = EXACT["rate"]
RATES_AT_HEIGHTS = [-5.166, -6.007, -6.865]
# A report is slow, so kinds that are drawn alike are drawn once.
DRAWN = {
    "format_1": {"grid_target", "own_module", "outside_env", "least_squares", "online", "scan"}
    | {"unfinished_finite", "unfinished_scan"},
    "format_2": {"rate_of_two_wells", "unfinished_rate", "first_passage", "table", "groups"}
    | {"rate_along_a_direction", "dimer", "scan_over"},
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
    for number in 1, 2:
        stored = {folder.name for folder in (DATA / f"format_{number}").iterdir()}
        assert stored == {name for name, kind in KINDS.items() if kind.since <= number}


@each(RUNS)
def test_a_stored_run_gives_its_result_force_and_value(stored, folder, kind):
    run = rl_rare.load(folder, **kind.code)
    if kind.stop_at:
        assert run.result is None
    else:
        assert_holds(run.result, read(folder / "result.json"))
    for field in read(folder / "fields.json"):
        for name in ("force", "value"):  # networks work in float32, whose rounding varies by CPU
            now = getattr(run, name)(field["states"], field["t"])
            np.testing.assert_allclose(now, field[name], rtol=1e-4, atol=1e-4)
        if "committor" in field:
            # That of a well on the way is measured on a few fresh paths, and so has their noise.
            noise = 0.4 if "two_wells" in stored.name else 1e-3
            assert run.committor(field["states"]) == pytest.approx(field["committor"], rel=noise)


@each(RUNS)
def test_a_stored_run_samples_with_its_force(folder, kind):
    run = rl_rare.load(folder, **kind.code, threads=1)
    name, exact = EXACT.get(kind.system, (None, None))
    if name == "log_rate":
        paths, system = run.sample(50, seed=1), run.task.system
        ends = paths.x[np.arange(50), paths.length - 1]
        assert system.model.holds("reach", ends, 0.0).all()
        assert not system.model.holds("reach", paths.x[:, 0], 0.0).any()
        assert np.isfinite(paths.log_weight).all()
    elif name in ("scgf", None):  # the mean log-weight is minus the force's KL divergence
        paths = run.sample(200, seed=1)
        times = paths.t[:-1] if name is None else [0]  # a long-time force has no clock
        blocks = np.split(paths.x[:, :-1], len(times), axis=1)
        forces = np.hstack([run.force(x, t) for x, t in zip(blocks, times, strict=True)])
        divergence = (forces**2 / 4).sum(2) @ np.diff(paths.t)
        gap = paths.log_weight + divergence
        assert abs(gap.mean()) < 5 * gap.std() / math.sqrt(len(gap)) < divergence.mean()
    else:
        paths = run.sample(4000, seed=1)
        tilt = paths.hit if name == "log_prob" else np.exp(-run.task.s * paths.observable)
        weights = np.exp(paths.log_weight - exact) * tilt
        assert abs(weights.mean() - 1) < 5 * weights.std() / math.sqrt(len(weights)) < 0.5


@each(RUNS)
def test_a_stored_run_resumes_to_the_right_answer(folder, kind, no_report):
    before = rl_rare.load(folder, **kind.code).history
    written = None if kind.stop_at else read(folder / "result.json")
    updates = kind.settings["updates"] + (0 if kind.stop_at else 4)
    more = {} if kind.stop_at else {"updates": updates}
    run = rl_rare.resume(folder, **kind.code, **more, threads=1, quiet=True)
    assert run.history[: len(before)] == before and run.history[-1]["update"] == updates
    if kind.system in EXACT:
        assert_agrees(run.result, *EXACT[kind.system])
    else:  # the dimer has no exact answer
        assert run.result.log_prob == pytest.approx(written["log_prob"], abs=1.5)
    assert rl_rare.load(folder, **kind.code).result == run.result


@each(SCANS)
def test_a_stored_scan_keeps_its_rows_and_finishes(folder, kind):
    rows = (folder / "scan.csv").read_text().splitlines()
    written = [] if kind.stop_at else read(folder / "result.json")["results"]
    results = rl_rare.resume_scan(folder, threads=1, quiet=True)
    assert len(rows) > 1 and (folder / "scan.csv").read_text().splitlines()[: len(rows)] == rows
    for result, values in zip(results, written, strict=False):
        assert_holds(result, values)
    name = EXACT[kind.system][0]
    curve = RATES_AT_HEIGHTS if name == "log_rate" else map(square_scgf, BIASES)
    for result, exact in zip(results, curve, strict=True):
        assert_agrees(result, name, exact)


@each([folder for folder in STORED if folder.name in DRAWN[folder.parent.name]])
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
