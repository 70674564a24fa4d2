"""Long-time learning, against answers for the Euler chain."""

import math
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import tiny
import torch
from scipy.optimize import brentq

import rl_rare
from rl_rare.agents.workers import Workers
from rl_rare.schema import build
from rl_rare.settings import Settings
from rl_rare.training.select import make_learner

DT = 0.02
TRAP = {"variables": ["x"], "potential": "x^2/2", "start": [0], "dt": DT}
QUICK = {"threads": 1, "quiet": True, "estimate": {"steps": 1e6}}


def trap(s, A="x^2"):
    return rl_rare.define_system(**TRAP, observable={"A": A}, s=s)


def trap_scgf(s):
    """The eigenfunction is exp(−a x²)."""
    a = brentq(lambda a: s * DT + a * (1 - DT) ** 2 / (1 + 4 * a * DT) - a, -0.25, 10)
    return -math.log(1 + 4 * a * DT) / (2 * DT)


def assert_agrees(result, exact, stderr):
    assert not result.warnings
    assert result.scgf_stderr < stderr
    assert abs(result.scgf - exact) < 3.5 * result.scgf_stderr


@pytest.mark.parametrize("approximator", ["spline", "fourier"])
def test_a_flat_ring_gives_a_parabola(approximator):
    s, f = 1.7, 0.6
    ring = {"force": [f], "period": {"x": "2*pi"}, "observable": {"B": [1]}, "s": s}
    system = rl_rare.define_system(variables=["x"], start=[0], dt=DT, **ring)
    run = rl_rare.learn(system, approximator=approximator, **QUICK)
    assert run.result.scgf == pytest.approx(s**2 - s * f, abs=1e-8)
    assert run.result.kl_rate == pytest.approx(s**2, rel=0.03)
    assert run.result.mean_observable == pytest.approx(f - 2 * s, rel=0.02)
    np.testing.assert_allclose(run.force([[0.0], [4.0]]), -2 * s, rtol=1e-6)


def test_the_gap_of_gaussian_steps_is_corrected():
    result = rl_rare.learn(trap(2.0), **QUICK).result
    assert_agrees(result, trap_scgf(2.0), 2e-3)
    assert result.scgf_bound < trap_scgf(2.0) - 10 * result.scgf_stderr


def test_a_cold_start_follows_the_paths_forty_deviations_out():
    result = rl_rare.learn(trap(-20.0, "x"), **QUICK).result
    assert_agrees(result, 400.0, 1e-3)
    assert result.mean_observable == pytest.approx(40.0, rel=1e-2)


def test_the_underdamped_ring_where_the_papers_mcr_fails():
    system = rl_rare.builtin_system("ring_underdamped", s=1.3, dt=5e-3)
    result = rl_rare.learn(system, **QUICK | {"estimate": {"steps": 4e6}}).result
    # The continuous-time value; the rest of the tolerance is for this longer step.
    assert result.scgf == pytest.approx(0.234941, abs=2e-3) and not result.warnings


def test_a_well_that_the_start_never_reaches_is_found_by_heat():
    file = Path(__file__).parent.parent / "benchmarks" / "systems" / "long_slow_wells.yaml"
    system, exact = rl_rare.load_system(file), float(file.read_text().split()[3])
    assert_agrees(rl_rare.learn(system, **QUICK).result, exact, 2e-3)
    unheated = rl_rare.learn(system, training={"heat": 1}, **QUICK).result
    assert unheated.scgf < 0


def test_no_bias_gives_zero_and_needs_no_training():
    result = rl_rare.learn(trap(0.0), **QUICK).result
    assert (result.scgf, result.scgf_stderr, result.kl_rate, result.updates) == (0, 0, 0, 0)
    assert result.mean_observable == pytest.approx(1 / (1 - DT / 2), rel=0.03)


def test_an_infinite_scgf_is_a_clear_failure():
    with pytest.raises(rl_rare.RunError, match="may be infinite"):
        rl_rare.learn(trap(-1.0), **QUICK)


@pytest.mark.parametrize("updates", [0, 1])
def test_too_little_training_gives_a_warning(updates):
    warnings = rl_rare.learn(trap(-20.0, "x"), updates=updates, **QUICK).result.warnings
    assert any("Train for longer" in warning for warning in warnings)


@pytest.mark.parametrize("agent", ["differential_ac", "mcr", "mcvb"])
def test_the_gradient_agents_learn_the_force(agent):
    training = {"rule": "gradient", "paths": 64}
    run = rl_rare.learn(trap(1.0), agent=agent, updates=120, training=training, **QUICK)
    assert_agrees(run.result, trap_scgf(1.0), 3e-3)
    # With no force the bound is −1.
    assert run.result.scgf_bound > trap_scgf(1.0) - 0.02


def test_your_own_modules_learn_through_the_stepped_rollout():
    force, value = torch.nn.Linear(1, 1), torch.nn.Linear(1, 1)
    for parameter in [*force.parameters(), *value.parameters()]:
        torch.nn.init.zeros_(parameter)
    training = {"optimizer": "Adam", "force_rate": 0.05, "value_rate": 0.05, "heat": 1}
    settings = QUICK | {"updates": 100, "training": training, "estimate": {"steps": 1e5}}
    run = rl_rare.learn(trap(0.5, "x"), force=force, value=value, **settings)
    assert_agrees(run.result, 0.25, 3e-3)
    assert run.force([0.0])[0] == pytest.approx(-1.0, abs=0.1)


def test_both_rollouts_learn_the_same():
    settings = {"updates": 2, "training": {"paths": 16, "heat": 1}, "estimate": {"steps": 1e4}}
    compiled, stepped = (
        rl_rare.learn(trap(1.0), rollout=name, **QUICK | settings).result
        for name in ("compiled", "stepped")
    )
    assert stepped.scgf == pytest.approx(compiled.scgf, rel=1e-6)


@pytest.mark.parametrize("rule", ["least_squares", "gradient", "online"])
def test_a_saved_state_and_two_threads_give_the_same_bits(rule, tmp_path):
    system = rl_rare.builtin_system("ring_overdamped", dt=0.02)
    keys = {"approximator": "fourier", "basis": {"knots": [7]}, "estimate": {"steps": 1e5}}
    updates = {"least_squares": 4, "gradient": 30, "online": 1000}[rule]
    settings = build(Settings, keys | {"updates": updates, "training": {"rule": rule}})
    whole, rest = (make_learner(system, settings, Workers(threads)) for threads in (1, 2))
    whole.prepare()
    whole.advance()
    torch.save(whole.state_dict(), tmp_path / "state")
    rest.load_state_dict(torch.load(tmp_path / "state", weights_only=True))
    for learner in (whole, rest):
        while not learner.finished:
            learner.advance()
    assert rest.estimate() == whole.estimate()


def test_a_run_is_extended_and_sampled(tmp_path, no_report):
    first = rl_rare.learn(trap(1.0), out=tmp_path, updates=2, **QUICK)
    longer = rl_rare.resume(tmp_path, updates=6, quiet=True, threads=1)
    unbroken = rl_rare.learn(trap(1.0), updates=6, **QUICK)
    assert longer.result.scgf == unbroken.result.scgf != first.result.scgf
    assert tiny.board_steps(tmp_path)["estimate/scgf"] == [1, 2, 3, 4, 5, 6]
    paths = longer.sample(3)
    np.testing.assert_allclose(paths.observable, DT * (paths.x[:, :-1, 0] ** 2).sum(1))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"agent": "mcr", "training": {"rule": "online"}}, "is an actor-critic"),
        ({"approximator": "mlp", "training": {"rule": "least_squares"}}, "needs splines"),
        ({"training": {"rule": "online", "paths": 4}}, "one path"),
        ({"training": {"paths": 1}}, "at least 16"),
        ({"training": {"forces": 2}}, "only for systems with a horizon"),
        ({"basis": {"knots": [9000]}}, "fewer basis.knots"),
        ({"estimate": {"paths": 1}}, "at least 2"),
        ({"preset": "paper"}, "does not study"),
    ],
)
def test_what_cannot_work_is_refused(settings, message):
    with pytest.raises(rl_rare.InputError, match=message):
        rl_rare.learn(trap(1.0), **settings)


def test_long_time_keys_are_refused_with_a_horizon():
    with pytest.raises(rl_rare.InputError, match="no horizon"):
        rl_rare.learn(replace(trap(1.0), horizon=1.0), estimate={"steps": 1e6})


def test_the_manuals_example_runs():
    page = (Path(__file__).parent.parent / "docs" / "large-deviations.md").read_text("utf-8")
    names = {}
    exec(re.search(r"```python\n(.*?)```", page, re.S)[1], names)
    for result in names["results"]:
        assert_agrees(result, trap_scgf(result.s), 2e-3)
