"""Scans: their values of s, their files, and going on after a stop."""

import csv
import json
import math

import numpy as np
import pytest
import tiny
import yaml
from hypothesis import given
from hypothesis import strategies as st
from test_long_time import QUICK, TRAP, assert_agrees, trap, trap_scgf

import rl_rare
from rl_rare import scan
from rl_rare.runs.folder import Folder
from rl_rare.scans.curve import at_other_s, even_values
from rl_rare.scans.record import ScanRecord


@pytest.fixture(autouse=True)
def _no_pictures(monkeypatch):
    monkeypatch.setattr("rl_rare.scans.api._write_pictures", lambda *_: None)


def table(folder):
    with (folder / "scan.csv").open() as file:
        return [{name: float(x) for name, x in row.items()} for row in csv.DictReader(file)]


def arguments(folder):
    file = folder / "trap.yaml"
    file.write_text(yaml.safe_dump(TRAP | {"observable": {"A": "x^2"}, "s": 1}))
    keys = "s.start=0.2 s.stop=-0.1 s.step=0.1 estimate.steps=5e5 threads=1"
    return [f"env.file={file}", *keys.split()]


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("scan")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("rl_rare.scans.api._write_pictures", lambda *_: None)
        assert scan.main([*arguments(folder), f"out={folder / 'out'}"]) == 0
    return folder / "out"


@given(st.integers(-99, 99), st.integers(-30, 30), st.integers(1, 9), st.sampled_from([1, -1]))
def test_values_meet_their_decimals_exactly_in_either_direction(first, count, step, sign):
    values = even_values(first / 10, (first + count * step) / 10, sign * step / 10)
    way = step if count >= 0 else -step
    assert values == [(first + index * way) / 10 for index in range(abs(count) + 1)]


def test_the_command_writes_the_curve(unbroken):
    rows = table(unbroken)
    assert list(rows[0]) == ["s", "scgf", "scgf_stderr", "kl_rate", "mean_observable"]
    assert [row["s"] for row in rows] == [0.2, 0.1, 0.0, -0.1]
    for row in rows:
        s = row["s"]
        assert abs(row["scgf"] - trap_scgf(s)) <= 3.5 * row["scgf_stderr"] + 1e-9
        slope = (trap_scgf(s + 1e-3) - trap_scgf(s - 1e-3)) / 2e-3
        assert row["mean_observable"] == pytest.approx(-slope, rel=0.06)
    assert tiny.board_steps(unbroken)["scan/scgf"] == [0, 1, 2, 3]


def test_each_s_starts_from_the_last_force(unbroken):
    history = ScanRecord.load(Folder(unbroken)).history
    first_kl = {entry["index"]: entry["row"]["paths/kl_rate"] for entry in reversed(history)}
    assert first_kl[0] == 0 and first_kl[1] != 0


@pytest.mark.parametrize("saves", [4, 7])
def test_a_scan_that_is_cut_off_ends_with_the_same_bits(unbroken, tmp_path, monkeypatch, saves):
    out, save, calls = tmp_path / "out", ScanRecord.save, iter(range(1, 1000))

    def save_then_die(record, folder):
        save(record, folder)
        if next(calls) == saves:
            raise SystemExit

    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(ScanRecord, "save", save_then_die)
        patch.setattr("rl_rare.jobs.loop.CHECKPOINT_SECONDS", 0)
        scan.main([*arguments(tmp_path), f"out={out}"])
    assert table(out) == table(unbroken)[: saves // 6]
    (tmp_path / "trap.yaml").unlink()
    assert scan.main([f"resume={out}", "threads=1"]) == 0
    assert table(out) == table(unbroken)
    assert tiny.board_steps(out) == tiny.board_steps(unbroken)


def test_the_config_repeats_the_scan(unbroken, tmp_path):
    assert scan.main([f"config={unbroken / 'config.yaml'}", f"out={tmp_path}"]) == 0
    assert table(tmp_path) == table(unbroken)


def test_an_infinite_scgf_costs_only_its_own_row(tmp_path):
    failed, found = rl_rare.scan_bias(trap(1.0), [-1.0, 0.5], out=tmp_path, **QUICK)
    assert failed.scgf is None
    assert_agrees(found, trap_scgf(0.5), 1e-3)
    assert [row["s"] for row in table(tmp_path)] == [0.5]
    (warning,) = json.loads((tmp_path / "result.json").read_text())["warnings"]
    assert warning.startswith("At s = -1:") and "infinite" in warning


def test_with_a_target_one_probability_serves_every_s(tmp_path):
    system, p = rl_rare.define_system(**tiny.KEYS), math.exp(tiny.LOG_PROB)
    results = rl_rare.scan_bias(system, np.array([2, 0, -4, -40]), out=tmp_path, **tiny.SETTINGS)
    assert len({result.log_prob for result in results}) == 1
    for row in table(tmp_path):
        tilted = p * math.exp(-row["s"])
        assert abs(row["cgf"] - math.log(1 - p + tilted)) <= 4 * row["cgf_stderr"] + 1e-12
        assert row["mean_observable"] == pytest.approx(tilted / (1 - p + tilted), rel=0.25)


def test_a_finite_time_cgf(tmp_path):
    free = {"variables": ["x"], "start": [0], "dt": 0.05, "horizon": 2, "observable": {"B": [1]}}
    rl_rare.scan_bias(rl_rare.define_system(**free, s=1), [-1, 0.5], out=tmp_path, **tiny.SETTINGS)
    for row in table(tmp_path):
        assert row["cgf"] == 2 * row["scgf"]
        assert abs(row["scgf"] - row["s"] ** 2) < 4 * row["scgf_stderr"]
        assert row["mean_observable"] == pytest.approx(-2 * row["s"], abs=0.12)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("s.start=0 s.stop=1", "Give the range"),
        ("s.start=0 s.stop=1 s.step=0", "must not be zero"),
        ("s.start=0 s.stop=1 s.step=1e-300", "larger s.step"),
        ("s.values=[1,1]", "each of them once"),
        ("s.values=[1] env.s=1", "sets s itself"),
        ("s.values=[1] training.forces=2", "with a horizon"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(words, message, tmp_path, capsys):
    assert scan.main(["env=ring_overdamped", f"out={tmp_path / 'out'}", *words.split()]) == 2
    assert message in capsys.readouterr().err and not (tmp_path / "out").exists()


def test_each_s_of_a_likely_target_has_its_own_doubt():
    likely = rl_rare.Result(log_prob=-1e-3, log_prob_stderr=1e-3, s=-1.0, warnings=["shared"])
    doubtful = at_other_s(likely, 20.0)
    assert doubtful.warnings[0] == "shared" and "miss the target" in doubtful.warnings[1]
    assert at_other_s(doubtful, -1.0).warnings == ["shared"]
