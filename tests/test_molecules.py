"""Whole runs on molecules of a few atoms, against brute force."""

import csv
import shutil

import mdtraj
import numpy as np
import pytest

import rl_rare
from benchmarks import small_molecules as small
from rl_rare import pool, sample
from rl_rare.training import tuning

BRIEF = {"quiet": True, "threads": 1, "platform": "Reference"}


@pytest.fixture(autouse=True)
def short_stages(monkeypatch):
    brief = {"SETTLING_STEPS": 1500, "FLOOD_REVISIONS": 3, "LEARNING_UPDATES": (4, 8)}
    brief |= {"SHOT_STRIDES": (60, 150), "TRIAL_UPDATES": 2, "LEAST_COUNTED": 4, "MIXED": 0.4}
    brief |= {"WALKERS_TOGETHER": 16, "WINDOW_UPDATES": 4, "LEAST_POPULATIONS": 32}
    for name, value in brief.items():
        monkeypatch.setattr(tuning, name, value)


def assert_agrees(result, name, stderr):
    known, error, _ = small.KNOWN[name]
    assert not result.warnings and result.log_rate_stderr < 1.1 * stderr
    assert result.log_rate == pytest.approx(known, abs=3 * np.hypot(error, result.log_rate_stderr))


def test_a_rate_with_constraints_in_a_box_gives_files_that_mdtraj_opens(tmp_path, capsys):
    settings = BRIEF | {"quiet": False, "estimate": {"stderr": 0.2}}
    run = rl_rare.learn(small.named(small.BUTANE), out=tmp_path / "first", **settings)
    assert_agrees(run.result, small.BUTANE, 0.2)
    assert run.result.rule == "shooting"
    printed = capsys.readouterr().out
    assert f"k = {1000 / run.result.mfpt:.3g} /ns" in printed and "tested every 10" in printed
    assert "phi starts at" in printed and "MOL1:C1, MOL1:C2, MOL1:C3, MOL1:C4" in printed
    assert (tmp_path / "first" / "report.html").read_text("utf-8").count("<img") == 3
    assert "agent" not in printed + (tmp_path / "first" / "report.html").read_text("utf-8")[:3000]
    assert 0 < run.result.log_rate_systematic < run.result.log_rate_stderr
    assert run.committor([[2.9], [2.1], [1.4]]) == pytest.approx([0, 0.5, 1], abs=0.25)

    folder = shutil.move(tmp_path / "first", tmp_path / "moved")
    assert sample.main([f"run={folder}", "paths=20", "threads=1"]) == 0
    frames = mdtraj.load(folder / "paths.dcd", top=folder / "paths.pdb")
    phi, stored = mdtraj.compute_dihedrals(frames, [range(4)])[:, 0], np.load(folder / "paths.npz")
    rows = list(csv.DictReader((folder / "paths.csv").read_text().splitlines()))
    assert len(rows) == 20 and np.mean([float(row["weight"]) for row in rows]) == pytest.approx(1)
    for row, x in zip(rows, stored["x"], strict=True):
        own = phi[int(row["first_frame"]) :][: int(row["frames"])]
        assert np.cos(own) == pytest.approx(np.cos(x[: len(own), 0]), abs=1e-3)
        assert abs(own[0]) > 2.3 and abs(own[-1]) < np.radians(70) <= np.abs(own[:-1]).min()
    assert frames.unitcell_lengths == pytest.approx(2.0)


def test_the_wait_in_a_well_on_the_way_counts():
    name = "a deeper well on the way"
    run = rl_rare.learn(small.named(name), estimate={"stderr": 0.25}, **BRIEF)
    assert_agrees(run.result, name, 0.25)
    centres = sorted(well["centre"][0] for well in run.result.details["wells"])
    assert centres == pytest.approx([0.4, 0.6], abs=0.03)
    paths = run.sample(10)
    ends = paths.x[np.arange(10), paths.length - 1, 0]
    assert (paths.x[:, 0, 0] < 0.68).all() and (ends > 0.78).all()


def test_a_barrier_that_the_features_hide_gives_no_confident_number(monkeypatch):
    monkeypatch.setattr(tuning, "LEVEL_STEP", 10.0)
    features = {"bend": "angle(1, 2, 3)"}
    system = small.butane(features=features, reach="abs(dihedral(1, 2, 3, 4)) < 0.1")
    result = rl_rare.learn(system, **BRIEF).result
    assert result.log_rate is None and "Add dihedral(1, 2, 3, 4) to the" in result.warnings[0]


@pytest.mark.parametrize(("barrier", "is_slow"), [(6, True), (2, False)])
def test_a_slow_motion_that_is_no_feature_is_named(barrier, is_slow, monkeypatch):
    monkeypatch.setattr(tuning, "LEAST_COUNTED", 8)
    warnings = rl_rare.learn(
        small.gated(barrier), estimate={"stderr": 0.4}, **BRIEF
    ).result.warnings
    assert bool(warnings) == is_slow == ("not a feature: dihedral(2, 3, 4, 5)" in "".join(warnings))


@pytest.mark.parametrize("name", small.CHANCES)
def test_a_probability_uses_the_force_only_where_it_pays(name, monkeypatch):
    if "overdamped" in name:  # the force gains a factor of 2 to 3, and only with a good value
        monkeypatch.setattr("rl_rare.training.molecules.probability._CLEARLY", 1.4)
        monkeypatch.setattr(tuning, "WINDOW_UPDATES", 16)
    result = rl_rare.learn(small.named(name), estimate={"stderr": 0.25}, **BRIEF).result
    known, error, _ = small.CHANCES[name][1]
    assert result.log_prob == pytest.approx(known, abs=3 * np.hypot(error, result.log_prob_stderr))
    assert result.log_prob_stderr < 0.25 and not result.warnings
    assert result.details["force"] == ("overdamped" in name)


def test_a_common_event_is_waited_for_and_pooled(tmp_path, capsys, no_report):
    for seed in 0, 1:
        system, out = small.named("hardly rare"), tmp_path / str(seed)
        run = rl_rare.learn(system, seed=seed, out=out, estimate={"stderr": 0.1}, **BRIEF)
        assert_agrees(run.result, "hardly rare", 0.1)
    assert np.diff(run.committor([[0.46], [0.5], [0.54]])).min() > 0.1
    assert pool.main([f"runs={tmp_path}"]) == 0
    assert " 2 " in capsys.readouterr().out


def test_a_scan_over_temperature_gives_the_barrier(no_report):
    system, temperatures = small.named("hardly rare"), [300, 900]
    scan = rl_rare.scan_over(system, "temperature", temperatures, estimate={"paths": 64}, **BRIEF)
    assert scan.activation_energy == pytest.approx(3 * small.KT, abs=3)  # in kJ/mol


def test_resuming_pauses_and_processes_change_no_bit(tmp_path, no_report, monkeypatch):
    monkeypatch.setattr(tuning, "WALKERS_TOGETHER", 8)
    monkeypatch.setattr(tuning, "LEARNING_UPDATES", (2, 2))
    system = small.named("two wells")
    whole = rl_rare.learn(system, updates=23, **BRIEF | {"threads": 2}).result
    monkeypatch.setattr(tuning, "PAUSE_SECONDS", 0.0)  # after every task
    rl_rare.learn(system, updates=9, out=tmp_path / "run", **BRIEF)
    resumed = rl_rare.resume(tmp_path / "run", updates=23, quiet=True).result
    assert resumed.log_rate == whole.log_rate is not None and resumed.env_steps == whole.env_steps
