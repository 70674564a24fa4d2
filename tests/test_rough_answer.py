"""A wide error bar shortens training, and still holds."""

import math
from types import SimpleNamespace

import pytest
from scipy import stats

import rl_rare
from benchmarks.catalogue import cases
from benchmarks.timing import prepared

ROUGH = {"threads": 1, "quiet": True, "estimate": {"stderr": 0.05}}
FREE = {"variables": ["x"], "force": ["0"], "start": [0], "dt": 0.05, "horizon": 1}


def test_a_rough_answer_trains_briefly_and_counts_both_routes():
    case = cases()["two_sided"]
    result = rl_rare.learn(case.system(), **ROUGH).result
    error, stderr = case.error(vars(result))
    assert result.warnings == []
    assert abs(error) < 3 * stderr
    assert stderr < 0.05 and result.systematic("log_prob") == 0
    assert result.env_steps < 3e7  # the full stages alone take over 7e7


def test_a_rough_run_can_be_resumed_for_a_smaller_error_bar(tmp_path, no_report):
    system = rl_rare.define_system(**FREE, target="x > 6")
    rl_rare.learn(system, out=tmp_path / "run", **ROUGH)
    result = rl_rare.resume(tmp_path / "run", quiet=True, estimate={"stderr": 0.01}).result
    error = result.log_prob - stats.norm.logsf(6 / math.sqrt(2))
    assert abs(error) < 3 * result.log_prob_stderr < 0.04 and result.warnings == []


def test_training_shrinks_steadily_as_the_aim_widens():
    system = rl_rare.define_system(**FREE, target="x > 6")
    aims = [0.001, 0.005, 0.006, 0.0065, 0.05, 0.5]
    plans = [prepared(system, estimate={"stderr": aim}).planned_updates for aim in aims]
    assert plans[0] == plans[1] > plans[2] > plans[3] > plans[4] == plans[5]


@pytest.mark.parametrize(
    "settings",
    [
        {"estimate": {"stderr": 0.05, "paths": 100}},
        {"estimate": {"stderr": 0.05}, "agent": "mcvb"},
        {"estimate": {"stderr": 0.05}, "training": {"stages": [{"updates": 600}]}},
    ],
)
def test_other_runs_have_the_full_stages(settings):
    system = rl_rare.define_system(**FREE, target="x > 6")
    usual = prepared(system, **settings | {"estimate": {}})
    assert prepared(system, **settings).planned_updates == usual.planned_updates >= 400


def test_training_goes_on_while_it_could_save_more_than_it_costs():
    budget = prepared(rl_rare.define_system(**FREE, target="x > 6")).budget
    check = SimpleNamespace(ess=0.25, gap=0.5, steps=1e6)
    check.cost = 1e8 * budget.stderr**2  # so the estimate takes 1e8 steps
    assert budget.prefers_sampling(check, trained=2e8)
    assert not budget.prefers_sampling(check, trained=2e7)
    check.ess = 0.15  # such weights may hide most of their variance
    assert not budget.prefers_sampling(check, trained=2e8)
