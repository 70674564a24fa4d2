"""An agent from outside gets all that ours get, and a run's folder never imports it."""

import csv
import math
import sys

import numpy as np
import pytest
import tiny
import torch
from data.store_runs import system_of
from test_stored_runs import EXACT, assert_agrees

import rl_rare
from examples.cross_entropy import CrossEntropy
from examples.log_variance import LogVariance
from rl_rare import pool, report, sample, train
from rl_rare.compare.__main__ import main as compare
from rl_rare.compare.comparison import steps_to_reach

BRIEF = {"quiet": True, "threads": 1, "training": {"forces": 1}, "estimate": {"paths": 1000}}
LONG = BRIEF | {"training": {"rule": "gradient"}, "estimate": {"steps": 1e5}}
STATES = [[-0.5], [0.3], [1.0]]


class Fading(rl_rare.Agent):
    """Our default, written again."""

    name = "fading"

    def errors(self, rewards, values, window):
        errors = values[1:] - values[:-1] + rewards
        for t in reversed(range(len(errors) - 1)):
            errors[t] += math.exp(-1 / window) * errors[t + 1]
        return errors


class FadingLoss(rl_rare.Agent):
    """The same rule as a loss, for a window of one step."""

    name = "fading_loss"

    def loss(self, batch):
        errors = (batch.rewards + batch.values[1:]).detach() - batch.values[:-1]
        return (errors.detach() * batch.log_weights + errors**2 / 2).sum(0).mean()


class OneStep(rl_rare.Agent):
    name = "one_step"

    def errors(self, rewards, values, window):
        return torch.from_numpy(rewards + values[1:] - values[:-1])


class Remembering(rl_rare.Agent):
    """Returns, less a running mean that must outlast new grids and checkpoints."""

    name, learns_value, baseline = "remembering", False, 0.0

    def errors(self, rewards, values, window):
        returns = rewards[::-1].cumsum(0)[::-1]
        self.baseline += 0.1 * (returns.mean() - self.baseline)
        return returns - self.baseline

    def state_dict(self):
        return {"baseline": self.baseline}

    def load_state_dict(self, state):
        self.baseline = state["baseline"]


def learn(name, agent, updates=60, **keys):
    usual = LONG if name == "square" else BRIEF
    return rl_rare.learn(system_of(name), agent=agent, updates=updates, **usual | keys)


@pytest.mark.parametrize("name", ["target", "square"])
def test_a_copy_of_our_rule_learns_our_force(name):
    keys = {"training": BRIEF["training"] | {"explorer": "heat"}} if name == "target" else {}
    ours, copy = learn(name, "ac", **keys), learn(name, Fading)
    assert copy.result.rule == "fading" and np.abs(ours.force(STATES)).max() > 0.3
    np.testing.assert_allclose(copy.force(STATES), ours.force(STATES), rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "approximator"), [("end", "spline"), ("end", "mlp"), ("feature", "spline")]
)
def test_a_loss_has_the_gradient_of_its_errors(name, approximator, monkeypatch):
    monkeypatch.setattr("rl_rare.training.tuning.ERROR_LIMIT", math.inf)  # only δ is clipped
    stages = [{"reward": "guide", "updates": 3, "force_rate": 1e-4, "value_rate": 1e-4}]
    training = {"forces": 1, "stages": stages, "optimizer": "SGD", "per_visit": False, "heat": 2}
    keys = {"approximator": approximator, "training": training}
    by_errors, by_loss = (learn(name, agent, 3, **keys) for agent in (OneStep, FadingLoss))
    states = by_errors.sample(3).x[:, 9]
    for field in "force", "value":
        one, other = (getattr(run, field)(states, 0.9) for run in (by_errors, by_loss))
        assert np.abs(one).max() > 0
        np.testing.assert_allclose(other, one, rtol=1e-3, atol=1e-12)


@pytest.mark.parametrize(
    ("name", "agent"),
    [
        *(("target", agent) for agent in (LogVariance, CrossEntropy)),
        *(("rate", Fading), ("rate", LogVariance), ("passage", CrossEntropy)),
        *(("square", LogVariance), ("apart", CrossEntropy)),
    ],
)
def test_every_question_gets_its_exact_answer(name, agent):
    run = learn(name, agent, 120)
    assert_agrees(run.result, *EXACT[name])
    assert run.result.ess > 0.1
    assert any("learning/loss" in row for row in run.history) == (agent is not Fading)


def test_resuming_changes_no_bit_and_needs_the_agent_again(tmp_path, no_report):
    keys = {"training": {"forces": 1, "stages": [{"updates": 20}]}}
    whole, part = learn("target", Remembering, 40, **keys), tmp_path / "run"
    first = learn("target", Remembering, 20, out=part, **keys).result
    with pytest.raises(rl_rare.InputError, match="add agent=test_own_agent:Remembering"):
        rl_rare.resume(part, updates=40, quiet=True)
    with pytest.raises(rl_rare.InputError, match="by the agent remembering, not by fading"):
        rl_rare.resume(part, updates=40, agent=Fading, quiet=True)
    assert rl_rare.load(part).result == first
    resumed = rl_rare.resume(part, updates=40, agent=Remembering, threads=1, quiet=True)
    assert resumed.result.log_prob == whole.result.log_prob != first.log_prob


def test_a_scan_takes_an_agent_and_its_report_does_not_need_it(tmp_path):
    keys = LONG | {"agent": LogVariance, "updates": 40, "out": tmp_path / "scan"}
    scan = rl_rare.scan_bias(system_of("square"), [0.5, 1], **keys)
    assert [result.rule for result in scan] == ["log_variance"] * 2
    assert rl_rare.resume_scan(tmp_path / "scan", quiet=True) == scan
    assert "could not be drawn" not in (tmp_path / "scan" / "report.html").read_text()


MODULE = """
import rl_rare

class Mine(rl_rare.Agent):
    name = "<b>mine"

    def errors(self, rewards, values, window):
        return rewards[::-1].cumsum(0)[::-1] + values[-1] - values[:-1]
"""


@pytest.fixture
def module(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    yield tmp_path / "my_agent.py"
    sys.modules.pop("my_agent", None)


def test_a_sweep_is_opened_without_importing_its_agent(module, tmp_path, capsys, no_report):
    module.write_text(MODULE)
    words = tiny.arguments(tmp_path, "agent=my_agent:Mine,mcvb", f"out={tmp_path / 'sweep'}")
    assert train.main(["-m", *words]) == 0
    folder, ours = tmp_path / "sweep" / "0", tiny.result(tmp_path / "sweep" / "1")
    assert tiny.result(folder)["log_prob"] == pytest.approx(ours["log_prob"], abs=1e-6)
    assert list(folder.glob("events.*"))

    del sys.modules["my_agent"]
    assert rl_rare.load(folder).result.rule == "<b>mine"
    assert report.main([f"run={folder}"]) == sample.main([f"run={folder}", "paths=5"]) == 0
    assert pool.main([f"runs={folder.parent}"]) == 0
    assert train.main([f"resume={folder}", "estimate.paths=300"]) == 0
    assert train.main([f"config={folder / 'config.yaml'}", f"out={tmp_path / 'again'}"]) == 2
    assert "my_agent" not in sys.modules and "Add agent=my_agent:Mine" in capsys.readouterr().err
    page = (folder / "report.html").read_text()
    assert "config.yaml agent=my_agent:Mine" in page and "<b>mine" not in page


@pytest.mark.parametrize(
    ("code", "agent", "status", "message"),
    [
        ("", "absent:Mine", 2, "absent:Mine failed in its import. ModuleNotFoundError"),
        ("1/0", "my_agent:Mine", 2, "its import at line 1 of my_agent.py. ZeroDivisionError"),
        (MODULE, "my_agent:Other", 2, "has no attribute 'Other'"),
        (MODULE, "my_agent.py:Mine", 2, "as in agent=my_agent:Mine"),
        ("class Mine: pass", "my_agent:Mine", 2, "must be a subclass of rl_rare.Agent"),
        (MODULE.replace("name =", "title ="), "my_agent:Mine", 2, "my_agent:Mine needs a name"),
        (MODULE.replace("errors", "delta"), "my_agent:Mine", 2, "must define one of errors"),
    ],
    ids=range(7),
)
def test_an_agent_that_cannot_be_had_is_named(module, capsys, code, agent, status, message):
    module.write_text(code)
    out = module.parent / "run"
    assert train.main(["env=bridge", f"agent={agent}", f"out={out}"]) == status
    assert message in capsys.readouterr().err and not out.exists()


@pytest.mark.parametrize(
    ("method", "code", "message"),
    [
        ("errors", lambda _, r, v, w: v, r"shape \(10, 32\) .* returned .* shape \(11, 32\)"),
        ("errors", lambda _, r, v, w: r.sum(0), r"returned .* shape \(32,\)"),
        ("errors", lambda _, r, v, w: None, "returned None"),
        ("errors", lambda _, r, v, w: r * np.nan, "gave NaN or infinity in errors"),
        ("errors", lambda _, r, v, w: r + v, "errors at line .* of test_own_agent.py. ValueError"),
        ("loss", lambda _, batch: batch.returns, "must return one number"),
        ("loss", lambda _, batch: batch.returns.mean() * np.nan, "gave NaN or infinity in loss"),
        ("loss", lambda _, batch: batch.shifts.square().sum().sqrt(), "NaN .* in the gradient"),
        ("loss", lambda _, batch: batch.weights.var(), "does not depend on the force"),
    ],
)
def test_an_agent_that_misbehaves_is_named(method, code, message):
    agent = type("Faulty", (rl_rare.Agent,), {"name": "faulty", method: code})
    with pytest.raises((rl_rare.InputError, rl_rare.RunError), match=f"agent faulty .*{message}"):
        learn("target", agent, training={"forces": 1, "paths": 32})


def test_an_agent_that_learns_nothing_leaves_the_estimate_unbiased():
    idle = type("Idle", (rl_rare.Agent,), {"name": "idle", "errors": lambda _, r, v, w: 0 * r})
    run = learn("target", idle, 10, estimate={"paths": 50_000})
    assert not run.force(STATES).any()
    assert_agrees(run.result, *EXACT["target"])


def test_steps_to_an_error_count_from_the_last_crossing():
    steps = [10, 100, 1000, 10_000]
    assert steps_to_reach(steps, [0.05, 1, 0.01, 0.01], 0.1) == pytest.approx(10**2.5)
    assert steps_to_reach(steps, [math.inf, 0.1, 0.1, 0.1], 0.1) == 100
    assert steps_to_reach(steps, [1, 0.01, 0.01, 0.2], 0.1) is None


def test_the_comparison_measures_errors_against_the_exact_answer(tmp_path, capsys):
    file = next(word for word in tiny.arguments(tmp_path) if "env.file" in word).partition("=")[2]
    words = ["agent=examples.log_variance:LogVariance", "rivals=ac", f"env={file}", "seeds=2"]
    words.append("error=0.1")
    out = tmp_path / "compared"
    assert compare([*words, "updates=[1,80]", "paths=1000", "threads=1", f"out={out}"]) == 0
    rows = list(csv.DictReader((out / "compare.csv").read_text().splitlines()))
    assert [row["agent"] for row in rows] == ["ac"] * 4 + ["log_variance"] * 4
    for row in rows:
        is_good = abs(float(row["error"])) < 4 * float(row["stderr"]) < 0.3
        assert is_good == (row["updates"] == "80")
    assert "not reached" not in capsys.readouterr().out and (out / "compare.png").stat().st_size
    assert compare(["env=harmonic_chain", f"out={tmp_path / 'none'}"]) == 2
