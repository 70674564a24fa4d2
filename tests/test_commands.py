"""The commands as a user meets them: keys, mistakes, help, and what a run leaves."""

import subprocess
import sys
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pytest
import tiny
import torch
import yaml
from hypothesis import given
from hypothesis import strategies as st

import rl_rare
from rl_rare import sample, scan, train
from rl_rare.cli import Command, RunKeys
from rl_rare.envs.errors import DivergenceError
from rl_rare.runs.folder import Folder
from rl_rare.schema import build, flatten, leaves
from rl_rare.settings import Settings, Stage

pytestmark = pytest.mark.usefixtures("no_report")


def parse(*words):
    seen = []
    assert Command(RunKeys, seen.append, "")(words) == 0
    return seen[0]


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_overrides_take_the_types_of_their_keys():
    keys = parse(
        *("env=bridge", "env.s=−2", "updates=1e3", "basis.box=[[-1,2.5]]", "training.window=null"),
        *("+training.optimizer_options.momentum=0.9", "training.stages=[{reward:guide,updates:5}]"),
    )
    assert (keys.env.name, keys.env.s, keys.basis.box) == ("bridge", -2.0, [[-1.0, 2.5]])
    assert keys.updates == 1000 and isinstance(keys.updates, int)
    assert keys.training.optimizer_options == {"momentum": 0.9}
    assert keys.training.stages == [Stage(reward="guide", updates=5)]
    assert "seed" not in keys.given and "seed" in parse("seed=0").given


@given(st.text("aé θ,:=${}[]()\\#*.", min_size=1).map("x{}".format))
def test_names_are_taken_as_typed(name):
    keys = parse(f"out={name}", f"env.file='{name}'", f"env.id={name}")
    assert str(keys.out) == str(keys.env.file) == keys.env.id == name


@given(st.sampled_from([name for name, _, _ in leaves(RunKeys)]), st.text("01e.-,[]{}:a'é $()"))
def test_any_value_is_accepted_or_refused_without_a_traceback(name, text):
    assert Command(RunKeys, id, "")([f"{name}={text}"]) in (0, 2)


def test_settings_survive_being_stored():
    stages = [Stage(updates=3), {"penalty": np.float32(2)}]
    settings = build(Settings, {"seed": np.int64(2**62 + 1), "training": {"stages": stages}})
    assert settings.seed == 2**62 + 1 and settings.training.stages[1].penalty == 2.0
    assert build(Settings, asdict(settings)) == settings


@pytest.mark.parametrize(
    ("words", "cure"),
    [
        ("", "env=mueller_brown"),
        ("env=muller_brown", "'mueller_brown'"),
        ("env=bridge agent=mcbv", "'mcvb'"),
        ("env=bridge agnet=ac", "'agent'"),
        ("env=bridge dt=0.1", "env.dt?"),
        ("env=bridge updates=many", "updates must be a whole number"),
        ("env=bridge updates=2.5", "updates must be a whole number"),
        ("env=bridge updates=-1", "at least 0"),
        ("env=bridge training.paths=0", "at least 1"),
        ("env=bridge env.dt=0,01", "decimals with a point"),
        ("env=bridge env.s=nan", "finite"),
        ("env=bridge env.dt=0.3", "multiple of dt"),
        ("env=bridge basis.knots=8", "list"),
        ("env=bridge training.stages=[{updats:3}]", "training.stages.updates"),
        ("env=bridge training.heat=0.5", "at least 1"),
        ("env=bridge agent=differential_ac", "no horizon"),
        ("env=bridge approximator=fourier", "periodic"),
        ("env=bridge basis.hidden=[8]", "approximator=mlp"),
        ("env=bridge approximator=mlp basis.knots=[8]", "does nothing"),
        ("env=two_channel basis.knots=[3000,3000]", "fewer knots"),
        ("env=bridge training.optimizer_options.fused=true", "Fused"),
        ("env=bridge device=gpu", "device=cpu"),
        ("env=bridge hydra.run.dir=x", "out="),
        ("bridge", "key=value"),
        ("env=mine.yaml", "env.file=mine.yaml"),
        ("env=custom", "env.file"),
        ("env=custom env.file=absent.yaml", "absent.yaml"),
        ("env=bridge env.file=mine.yaml", "env=custom"),
        ("env=gym env.id=Mine-v0 env.dt=0.1", "outside"),
        ("config=absent.yaml", "absent.yaml"),
        ("resume=absent", "no folder absent"),
        ("resume=.", "no checkpoint.pt"),
        ("resume=a out=b", "copy"),
        *[
            (f"-m env=bridge seed=range({bounds})", "from 1 to 10000 values")
            for bounds in ("0,5,0", "5,0", "0,1e15")
        ],
        ("-m env=bridge hydra.job.name=${nothing}", "never interpolated"),
        ("-m env=bridge hydra/launcher=joblib hydra.launcher.n_jobs=${n}", "never interpolated"),
        ("-m env=bridge hydra/launcher=joblib hydra.launcher.n_jobs=???", "n_jobs"),
        ("-m env=bridge hydra/launcher=joblib hydra.launcher.n_jobs=0", "at least 1"),
    ],
)
def test_a_mistake_gets_one_line_and_leaves_nothing(words, cure, capsys, tmp_path):
    assert train.main(words.split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cure in line
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU")
def test_cuda_without_a_gpu_is_refused(capsys):
    assert train.main(["env=bridge", "device=cuda"]) == 2
    assert "device=cpu" in capsys.readouterr().err


def test_help_lists_the_keys_and_imports_nothing_heavy():
    script = (
        "import sys; from rl_rare import pool, sample, train\n"
        "for module in (pool, sample, train): module.main(['--help'])\n"
        "assert not {'torch', 'numba', 'sympy', 'scipy', 'matplotlib'} & sys.modules.keys()"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    for name, _, field in leaves(RunKeys):
        assert f"  {name.removesuffix('.name')}" in done.stdout
        assert field.metadata.get("help"), f"{name} has no line of help"


def test_a_run_leaves_its_files_and_can_be_sampled_and_repeated(tmp_path, capsys):
    out = tmp_path / "mes résultats, 1: ${oc.env:HOME}"
    assert train.main(tiny.arguments(tmp_path, f"out={out}")) == 0
    printed, result = capsys.readouterr(), tiny.result(out)
    assert "basis.box=" in printed.out and "ln p = " in printed.out and "\r" not in printed.out
    assert abs(result["log_prob"] - tiny.LOG_PROB) < 4 * result["log_prob_stderr"] < 0.5
    assert result["updates"] == 60 and result["scgf"] is None
    steps = tiny.board_steps(out)
    assert steps["speed/steps_per_second"][-1] == steps["paths"][-1] == 60

    def draw(*words):
        assert sample.main([f"run={out}", "paths=50", *words]) == 0
        with np.load(out / "paths.npz") as file:
            return dict(file)

    first, again, other = draw(), draw(), draw("seed=1")
    assert first["x"].shape == (50, 21, 1) and first["log_weight"].shape == (50,)
    np.testing.assert_allclose(first["t"], np.linspace(0, 1, 21))
    np.testing.assert_array_equal(first["hit"], first["x"][:, -1, 0] > 3)
    assert np.array_equal(first["x"], again["x"]) and not np.array_equal(first["x"], other["x"])

    assert train.main(tiny.arguments(tmp_path, f"out={out}", "seed=1")) == 2
    assert "never overwritten" in capsys.readouterr().err
    (tmp_path / "tiny.yaml").unlink()
    assert train.main([f"config={out / 'config.yaml'}", "threads=2"]) == 0
    (repeat,) = (tmp_path / "runs").iterdir()
    assert tiny.result(repeat) == tiny.result(out) == result


def test_a_folder_with_other_files_is_left_alone(tmp_path, capsys):
    assert train.main(tiny.arguments(tmp_path, f"out={tmp_path}")) == 2
    assert "not empty" in capsys.readouterr().err
    assert [file.name for file in tmp_path.iterdir()] == ["tiny.yaml"]


@pytest.mark.parametrize(("error", "status"), [(rl_rare.InputError, 2), (DivergenceError, 1)])
def test_a_failure_in_the_pilot_frees_the_folder(error, status, tmp_path, monkeypatch):
    def fail(self, say):
        raise error("The pilot failed.")

    monkeypatch.setattr("rl_rare.training.force_learner.ForceLearner.prepare", fail)
    assert train.main(tiny.arguments(tmp_path, "out=run")) == status
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("keys", "status"), [({"start": [1e20]}, 2), ({"start": [3], "potential": "x^6"}, 1)]
)
def test_a_scan_that_ends_in_its_pilot_frees_the_folder(keys, status, tmp_path, capsys):
    common = {"variables": ["x"], "dt": 0.1, "horizon": 1, "observable": {"end": "x"}, "s": 1}
    Path("system.yaml").write_text(yaml.safe_dump(common | keys))
    assert scan.main(["env.file=system.yaml", "s.values=[1]", "out=scan"]) == status
    assert "kept in scan" in capsys.readouterr().out and not (tmp_path / "scan").exists()


@pytest.mark.parametrize(
    ("variables", "cause"),
    [
        ({}, "no MASTER_ADDR or MASTER_PORT"),
        ({"MASTER_ADDR": "127.0.0.1"}, "no MASTER_PORT"),
        ({"WORLD_SIZE": "two"}, "WORLD_SIZE must be a number"),
    ],
)
def test_half_of_torchruns_environment_is_refused(variables, cause, monkeypatch, capsys):
    monkeypatch.setattr("os.environ", {"RANK": "0", "WORLD_SIZE": "2"} | variables)
    assert train.main(["env=bridge"]) == 2
    assert cause in capsys.readouterr().err


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_config_is_read_as_a_system_file_is(encoding):
    lines = [
        *("env: custom", "env.file: 2026-01-02", "env.s: −2", "updates:0500", "out: a:b/x², “é”"),
        *(f"seed: {2**63 - 1}", "device: cuda:0", "basis: {bins: yes, knots: [010, 8]}"),
        *("training:", "\toptimizer_options: {eps: 1e-8, betas: [0.9, 0.99], amsgrad: true}"),
    ]
    Path("keys.yaml").write_bytes("\r\n".join(lines).encode(encoding))
    keys = parse("config=keys.yaml")
    assert (keys.updates, keys.seed, keys.env.s, keys.device) == (500, 2**63 - 1, -2, "cuda:0")
    assert (str(keys.env.file), str(keys.out)) == ("2026-01-02", "a:b/x², “é”")
    assert keys.basis.bins is True and keys.basis.knots == [10, 8]
    assert keys.training.optimizer_options == {"eps": 1e-8, "betas": [0.9, 0.99], "amsgrad": True}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("updates: 1:30", "line 1"),
        ("updates: 0x10", "whole number"),
        ("training: {paths: 8}\ntraining: {forces: 1}", "duplicate key 'training'"),
        ("training: {paths: 8}\ntraining.paths: 16", "duplicate key training.paths"),
        ("env: bridge\nenv.name: dimer", "duplicate key env.name"),
        ("seed: 1\n---\nseed: 2", "one config"),
        ("seed: &a 1\nupdates: *a", "cannot begin with"),
        ("- seed", "keys and values"),
    ],
)
def test_an_ambiguous_config_is_refused(text, cause, capsys):
    Path("keys.yaml").write_text(text)
    assert train.main(["config=keys.yaml"]) == 2
    assert cause in capsys.readouterr().err


def test_the_config_that_a_run_writes_is_read_back_exactly():
    stages = [{"reward": "guide", "strength": 1e-7}, {"penalty": 1e22}]
    options = {"betas": [0.9, 0.99], "fused": False, "line_search_fn": "strong_wolfe"}
    values = {"seed": 2**63 - 1, "device": "cuda:1", "basis": {"box": [[-1e-9, 1 / 3]] * 20}}
    values["training"] = {"stages": stages, "optimizer_options": options}
    settings = build(Settings, values)
    env = {"name": "gym", "id": "my.module:space/Mine-v0"}
    Folder(".").write_yaml("config.yaml", {"env": env} | asdict(settings))
    assert build(Settings, parse("config=config.yaml").given_settings) == settings


def test_the_configs_of_stored_runs_are_read_as_they_were():
    files = list(Path(__file__).parent.glob("data/format_*/*/config.yaml"))
    assert len(files) > 10
    for file in files:
        seen, written = [], flatten(yaml.safe_load(file.read_text()))
        assert Command(scan.ScanKeys, seen.append, "")([f"config={file}"]) == 0
        for name in written.keys() - {"env.file", "env.id"}:
            assert seen[0].given[name] == written[name]


def test_a_config_file_cannot_name_a_module_to_import(tmp_path, monkeypatch, capsys):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "named_in_a_config.py").touch()
    (tmp_path / "config.yaml").write_text("env: {name: gym, id: 'named_in_a_config:Env-v0'}")
    assert train.main(["config=config.yaml"]) == 2
    assert "env.id" in capsys.readouterr().err and "named_in_a_config" not in sys.modules


@pytest.mark.parametrize(
    "words",
    [
        "env.s=0",
        "env.s=2",
        "env.s=-1e6",
        "training.paths=1",
        "env.horizon=0.05 env.kT=20",
        "updates=0",
    ],
)
def test_edges_give_the_right_answer(words, tmp_path):
    """The one-step horizon has the same Gaussian end point as the others."""
    assert train.main(tiny.arguments(tmp_path, "out=run", *words.split())) == 0
    result = tiny.result(tmp_path / "run")
    assert abs(result["log_prob"] - tiny.LOG_PROB) < 4 * result["log_prob_stderr"] < 1.5
    log_p, s = result["log_prob"], result["s"]
    assert result["cgf"] == pytest.approx(np.logaddexp(np.log1p(-np.exp(log_p)), log_p - s))


def test_a_terminal_gets_a_bar_with_the_time_left(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    assert train.main(tiny.arguments(tmp_path)) == 0
    assert "60/60 updates, 00:00 left" in capsys.readouterr().out.rpartition("\r")[2]
