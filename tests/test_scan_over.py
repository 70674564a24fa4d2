"""Scans over kT, the horizon and parameters; parameters on the command line; runs of rates."""

import json
import math

import numpy as np
import pytest
import tiny
import yaml
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm
from test_scan import table

import rl_rare
from rl_rare import pool, sample, scan, train
from rl_rare.agents.workers import Workers
from rl_rare.envs.task import Task
from rl_rare.exact import solve
from rl_rare.runs.folder import Folder
from rl_rare.runs.origin import describe, recover, require_same
from rl_rare.scans.arrhenius import Arrhenius
from rl_rare.scans.record import ScanRecord
from rl_rare.scans.systems import system_at
from rl_rare.schema import build
from rl_rare.settings import Settings
from rl_rare.training.select import make_learner

pytestmark = pytest.mark.usefixtures("no_report")
WELL = {
    "variables": ["x"], "parameters": {"height": 12}, "potential": "height*(x^2 - 1)^2",
    "start": [-1], "dt": 2e-3, "reach": "x > 0.8",
}  # fmt: skip
QUICK = ["updates=60", "training.forces=1", "estimate.paths=1000", "threads=1"]
OVER_KT = ["over=kT", "values=[1,0.8]"]


@pytest.fixture(autouse=True)
def _no_pictures(monkeypatch):
    monkeypatch.setattr("rl_rare.scans.api._write_pictures", lambda *_: None)


def well(folder):
    (folder / "well.yaml").write_text(yaml.safe_dump(WELL))
    return [f"env.file={folder / 'well.yaml'}", *QUICK]


@pytest.fixture(scope="module")
def rates(tmp_path_factory):
    folder = tmp_path_factory.mktemp("rates")
    assert scan.main([*well(folder), *OVER_KT, f"out={folder / 'out'}"]) == 0
    return folder / "out"


def test_rates_over_kT_give_the_activation_energy(rates):
    rows, result = table(rates), json.loads((rates / "result.json").read_text())
    assert list(rows[0])[:3] == ["kT", "log_rate", "log_rate_stderr"]
    exact = [solve(rl_rare.define_system(**WELL, kT=kT), "auto").log_rate for kT in (1, 0.8)]
    for row, value in zip(rows, exact, strict=True):
        assert abs(row["log_rate"] - value) < 3.5 * row["log_rate_stderr"] < 0.25
    error = result["activation_energy"] - (exact[0] - exact[1]) / (1 / 0.8 - 1)
    assert abs(error) < 3.5 * result["activation_energy_stderr"] < 1.2
    assert tiny.board_steps(rates)["scan/log_rate"] == [0, 1]
    page = (rates / "report.html").read_text()
    assert "Arrhenius plot" in page and "Mechanism at kT = 0.8" in page
    assert "could not be drawn" not in page


def test_a_scan_of_rates_that_is_cut_off_ends_with_the_same_bits(rates, tmp_path, monkeypatch):
    out, save = tmp_path / "out", ScanRecord.save

    def save_then_die(record, folder):
        save(record, folder)
        if record.results and record.learner and record.learner["updates"] >= 30:
            raise SystemExit

    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(ScanRecord, "save", save_then_die)
        patch.setattr("rl_rare.jobs.loop.CHECKPOINT_SECONDS", 0)
        scan.main([f"config={rates / 'config.yaml'}", f"out={out}"])
    assert table(out) == table(rates)[:1]
    resumed = rl_rare.resume_scan(out, threads=2, quiet=True)
    assert table(out) == table(rates) and resumed.values == [1, 0.8]


# x_T is Gaussian with variance 2 kT T. The target's edge follows kT by way of a second parameter.
FREE = tiny.KEYS | {"parameters": {"a": 3, "edge": "a*kT"}, "target": "x > edge", "guide": ["2*a"]}


@pytest.mark.parametrize(
    ("over", "value", "widths"),
    [("kT", 1.5, 4.5 / 3**0.5), ("horizon", 1.5, 3 / 3**0.5), ("a", 4, 4 / 2**0.5)],
)
def test_formulas_are_read_again_at_each_value(over, value, widths):
    system = rl_rare.define_system(**FREE)
    values = [3 if over == "a" else 1, value]
    results = rl_rare.scan_over(system, over, values, quiet=True, **tiny.SETTINGS)
    for result, exact in zip(results, [tiny.LOG_PROB, norm.logsf(widths)], strict=True):
        assert abs(result.log_prob - exact) < 4 * result.log_prob_stderr < 0.2
    assert (results.activation_energy is None) == (over != "kT")


def test_an_scgf_over_a_parameter_starts_from_the_last_force(tmp_path):
    keys = {"variables": ["x"], "parameters": {"k": 1}, "potential": "k*x^2/2", "start": [0]}
    system = rl_rare.define_system(**keys, dt=0.02, observable={"A": "x"}, s=1)
    rl_rare.scan_over(system, "k", [1, 1.25], out=tmp_path, threads=1, estimate={"steps": 3e5})
    for row in table(tmp_path):  # the Euler chain has λ = s² kT / k², whatever dt is
        assert abs(row["scgf"] - 1 / row["k"] ** 2) < 3.5 * row["scgf_stderr"] < 0.02
    history = ScanRecord.load(Folder(tmp_path)).history
    first = {entry["index"]: entry["row"] for entry in reversed(history)}
    assert first[0]["paths/kl_rate"] == 0 and first[1]["paths/kl_rate"] > 0.5
    assert first[1]["learning/s"] == 1


def test_a_network_is_inherited_by_the_well_in_the_same_place():
    keys = {
        "variables": ["x"],
        "potential": "-7*cos(pi*x)",
        "dt": 2e-3,
        "reach": "abs(x - 1) > 2.6",
    }
    settings = build(Settings, {"approximator": "mlp", "training": {"forces": 1}})
    old, new = (
        make_learner(rl_rare.define_system(**keys, start=[x]), settings, Workers()) for x in (0, 2)
    )
    old.prepare()
    for trainer in old.question.trainers:
        trainer.refinement = 1 + trainer.index / 100  # a label that inheriting carries over
    new.warm_start(old.state_dict(), None)

    def labels(wells):
        places = [round(each.states[0, 0]) for each in wells.landscape.wells]
        return {x: wells.trainers[goal][0].refinement for goal, x in enumerate(places)}

    before, after = labels(old.question.wells), labels(new.question.wells)
    assert list(before) == list(after)[::-1] == [0, 2] and before == after


def test_a_system_with_python_functions_is_scanned_too():
    system = rl_rare.define_system(**tiny.KEYS | {"target": lambda x: x[:, 0] > 3})
    assert system_at(system, "kT", 2.0).kT == 2 and system_at(system, "horizon", 2.0).steps == 40


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("over=heigth values=[1]", "height"),
        ("over=kT", "Give the range"),
        ("values=[1,2]", "Give the range"),
        ("over=kT s.values=[1,2]", "Give the range"),
        ("over=s values=[1,2]", "no bias"),
        ("over=kT values=[1,2,-1]", "At kT = -1"),
        ("over=horizon values=[1,1.0011]", "At horizon = 1.0011"),
        ("over=height values=[1] env.parameters.height=2", "sets height itself"),
        ("over=kT values=[1] env.parameters.hight=2", "height"),
    ],
)
def test_bad_input_is_refused_before_anything_is_trained(words, message, tmp_path, capsys):
    assert scan.main([*well(tmp_path), f"out={tmp_path / 'out'}", *words.split()]) == 2
    assert message in capsys.readouterr().err and not (tmp_path / "out").exists()


@given(st.floats(-50, 50), st.floats(-20, 20), st.floats(-21, 3))
def test_a_straight_line_is_found_in_any_units(energy, log_prefactor, exponent):
    kT, unit = np.array([0.5, 0.7, 1]), 10**exponent
    line = Arrhenius.fit(kT * unit, log_prefactor - energy / kT, [0.01, 0.03, 0.02])
    assert line.energy / unit == pytest.approx(energy, abs=1e-8) and not line.warnings


def test_the_error_of_an_activation_energy_holds_and_a_bend_is_named():
    kT, errors = np.array([0.5, 0.6, 0.8, 1]), np.array([0.04, 0.01, 0.02, 0.01])
    noises = np.random.default_rng(0).normal(0, errors, (1000, 4))
    lines = [Arrhenius.fit(kT, noise - 9 / kT, errors) for noise in noises]
    assert np.std([(line.energy - 9) / line.stderr for line in lines]) == pytest.approx(1, abs=0.07)
    assert np.mean([bool(line.warnings) for line in lines]) < 0.02
    bent = Arrhenius.fit(kT, np.logaddexp(-9 / kT, 9 - 16 / kT), errors)
    assert "does not fit" in bent.warnings[0] and bent.stderr > 3 * lines[0].stderr


def test_a_sweep_of_rates_over_a_parameter_is_pooled_and_sampled(tmp_path):
    out, words = tmp_path / "sweep", ["env.parameters.height=12,15"]
    assert train.main(["-m", *well(tmp_path), *words, f"out={out}"]) == 0
    first, second = (tiny.result(out / job) for job in "01")
    assert first["log_rate"] - second["log_rate"] == pytest.approx(3 - math.log(1.25), abs=0.4)
    # Two more runs of the first system, one with three times its mean time.
    for seed, shift in ((1, 0), (2, math.log(3))):
        (copy := out / f"seed{seed}").mkdir()
        for file in (out / "0").iterdir():
            (copy / file.name).write_bytes(
                file.read_bytes().replace(b"seed: 0", b"seed: %d" % seed)
            )
        changed = first | {"log_rate": first["log_rate"] - shift}
        (copy / "result.json").write_text(json.dumps(changed))
    for seed, name in enumerate(["0", "seed1", "seed2"]):
        result = json.loads((out / name / "result.json").read_text())
        result |= {"log_rate_continuum": -seed, "log_rate_continuum_stderr": 1.0}
        (out / name / "result.json").write_text(json.dumps(result))
    assert pool.main([f"runs={out}"]) == 0
    names, *rows = (line.split(",") for line in (out / "pool.csv").read_text().splitlines())
    low, high = (dict(zip(names, row, strict=True)) for row in rows)
    assert [float(row["env.parameters.height"]) for row in (low, high)] == [12, 15]
    assert float(low["log_rate"]) == pytest.approx(first["log_rate"] - math.log(5 / 3))
    assert float(low["log_rate_continuum"]) == -1 and high["log_rate_continuum"] == ""
    assert sample.main([f"run={out / '1'}", "paths=20", "threads=1"]) == 0
    paths = np.load(out / "1" / "paths.npz")
    assert (paths["x"][np.arange(20), paths["length"] - 1] > 0.8).all()
    np.testing.assert_allclose(paths["duration"], (paths["length"] - 1) * WELL["dt"])


@pytest.mark.parametrize(("name", "key"), [("dimer", "barrier"), ("harmonic_chain", "stiffness")])
def test_a_built_in_system_is_stored_with_its_parameters(name, key):
    usual, changed = (rl_rare.builtin_system(name, parameters=p) for p in ({}, {key: 7}))
    origin = describe(changed, Task.of(changed))
    for same in (recover(origin, None), system_at(usual, key, 7.0)):
        require_same(origin, same, Task.of(same))
    with pytest.raises(rl_rare.InputError, match="not the system"):
        require_same(origin, usual, Task.of(usual))
