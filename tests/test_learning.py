"""Short finite-time runs from end to end, against analytic answers and the exact solver."""

import math
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import rl_rare
from rl_rare.exact import solve

FREE = {"variables": ["x"], "force": ["0"], "start": [0], "dt": 0.05, "horizon": 1}
QUICK = {"updates": 60, "training": {"forces": 2, "paths": 64}, "estimate": {"paths": 4000}}


def learn(system, **settings):
    if isinstance(system, dict):
        system = rl_rare.define_system(**system)
    return rl_rare.learn(system, quiet=True, **({"threads": 1} | QUICK | settings))


def agrees(result, exact, stderr):
    """Within 3.5 standard errors of a small error bar, and with no warning."""
    name = "cgf" if result.log_prob is None else "log_prob"
    assert result.warnings == []
    assert (
        abs(getattr(result, name) - exact) < 3.5 * getattr(result, name + "_stderr") < 3.5 * stderr
    )
    return True


@pytest.mark.parametrize("agent", ["mcr", "mcvb", "ac"])
def test_the_bridge_has_its_analytic_probability(agent):
    result = learn(rl_rare.builtin_system("bridge", dt=0.005), agent=agent, updates=200).result
    exact = math.log(np.diff(stats.norm.cdf([0.9, 1.1], scale=2**0.5))[0])
    assert agrees(result, exact, 0.04)
    assert result.hit_fraction > 0.25  # undriven, it is 0.044
    assert result.log_prob_bound < result.log_prob
    assert result.cgf == pytest.approx(result.log_prob + 100)
    assert result.mean_return == pytest.approx(100 * result.hit_fraction - result.kl)


def test_one_seed_gives_one_result_on_any_number_of_threads():
    system = FREE | {"target": "x > 4"}
    first, again, other = (
        learn(system, seed=seed, threads=threads).result
        for seed, threads in ((3, 1), (3, 2), (4, 1))
    )
    assert (first.log_prob, first.kl) == (again.log_prob, again.kl)
    assert first.log_prob != other.log_prob


def test_the_stepped_rollout_learns_the_same_force():
    system = FREE | {"target": "x > 4"}
    compiled, stepped = (
        learn(system, rollout=r, updates=20).result for r in ("compiled", "stepped")
    )
    assert stepped.log_prob == pytest.approx(compiled.log_prob, abs=1e-8)


def test_units_and_origin_change_only_rounding():
    def well(length, time, energy, origin):
        return {
            "variables": ["x"], "potential": f"6*{energy}*(((x - {origin})/{length})^2 - 1)^2",
            "kT": energy, "friction": energy * time / length**2, "start": [origin - length],
            "dt": 0.005 * time, "horizon": 0.5 * time, "target": f"x > {origin + 0.5 * length}",
        }  # fmt: skip

    plain, physical = (learn(well(*u)).result for u in ((1, 1, 1, 0), (3e-9, 2e-6, 4e-21, 5e-7)))
    assert physical.log_prob == pytest.approx(plain.log_prob, abs=1e-5)
    assert physical.kl == pytest.approx(plain.kl, abs=1e-5)


@pytest.mark.parametrize(
    ("observable", "variance"), [({"end": "x + 1e5"}, 2), ({"A": "x + 1e5"}, 0.6175)]
)
def test_the_zero_of_an_observable_does_not_matter(observable, variance):
    result = learn(FREE | {"observable": observable, "s": 1}, updates=300).result
    assert agrees(result, -1e5 + variance / 2, 0.02)


@pytest.mark.parametrize("agent", ["mcr", "ac"])
def test_a_constant_in_an_observable_changes_only_that_constant(agent):
    plain, moved = (
        learn(FREE | {"observable": {"end": end}, "s": 2}, agent=agent) for end in ("x", "x - 40")
    )
    assert moved.result.cgf - 80 == pytest.approx(plain.result.cgf, abs=1e-6)
    assert moved.value([0.0]) - 80 == pytest.approx(plain.value([0.0]), abs=1e-6)


def test_a_far_route_is_found_where_one_cold_force_misses_it():
    system = rl_rare.load_system(Path(__file__).parent.parent / "benchmarks/systems/detour.yaml")
    exact, budget = solve(system).log_prob, {"updates": 600, "estimate": {"paths": 12_000}}
    alone = learn(system, training={"forces": 1, "heat": 1}, **budget).result
    # The error to fear: nothing in the weights shows it.
    assert alone.log_prob < exact - 1 and alone.log_prob_stderr < 0.05 and alone.warnings == []
    together = learn(system, training={}, **budget).result
    assert abs(together.log_prob - exact) < 3.5 * together.log_prob_stderr < 0.15
    assert all("forces disagree" in warning for warning in together.warnings)


def test_a_rugged_potential_gets_more_knots():
    system = FREE | {"potential": "1.5*cos(2*pi*x)", "dt": 0.005, "start": [0.5], "target": "x > 9"}
    stages = [{"reward": "guide", "updates": 100}, {"reward": "soft", "updates": 50}]
    run = learn(system, updates=160, training={"forces": 1, "paths": 64, "stages": stages})
    assert run.chosen["basis.knots"] == [128]


def test_inertia_on_a_ring_with_a_current():
    system = rl_rare.define_system(
        variables=["x"], potential="1.5*cos(x)", period={"x": "2*pi"}, mass=0.5, friction=2, kT=0.8,
        start=[3], dt=0.02, horizon=2, observable={"B": [1]}, s=-3,
    )  # fmt: skip
    assert agrees(learn(system, updates=400).result, solve(system).cgf, 0.02)


def test_without_updates_training_goes_on_to_its_cap_and_says_so():
    system = FREE | {"target": "x > 30"}
    result = learn(system, updates=None, training={"forces": 1, "max_steps": 5e4}).result
    assert 0 < result.updates * 20 * 512 <= 5e4
    assert "cap of 5e+04 steps" in result.warnings[-1]


def test_no_hits_give_no_number():
    keys = FREE | {"target": "x > 12", "s": -100}
    result = learn(keys, updates=0, training={"heat": 1}).result  # with no map, and so no force
    assert (result.log_prob, result.log_prob_stderr, result.cgf) == (None, None, None)
    assert result.hit_fraction == 0 and "None of 4000 paths" in result.warnings[0]


@pytest.mark.parametrize("s", [0, 2.5, -1e6])
def test_any_s_with_a_target(s):
    result = learn(FREE | {"target": "x > 1", "s": s}).result
    exact = stats.norm.logsf(1, scale=2**0.5)
    assert agrees(result, exact, 0.02)
    cgf = np.logaddexp(math.log1p(-math.exp(exact)), exact - s)
    assert abs(result.cgf - cgf) <= 3.5 * result.cgf_stderr + 1e-15


@pytest.mark.parametrize(
    ("keys", "settings", "exact"),
    [
        ({"target": "x > -1"}, {}, stats.norm.logsf(-1, scale=2**0.5)),
        ({"target": "x > -100"}, {}, 0.0),
        ({"target": "x > 1", "horizon": 0.05}, {}, stats.norm.logsf(1, scale=0.1**0.5)),
        ({"target": "x > 2"}, {"training": {"paths": 1}}, stats.norm.logsf(2, scale=2**0.5)),
        ({"observable": {"end": "x"}, "s": 0}, {}, 0.0),
        ({"observable": {"end": "x"}, "s": 1}, {"approximator": "gaussian"}, 1.0),
    ],
    ids=["start inside", "certain", "one step", "one path", "s = 0", "gaussians"],
)
def test_edges(keys, settings, exact):
    assert agrees(learn(FREE | keys, **({"updates": 200} | settings)).result, exact, 0.06)


def test_any_torch_optimizer():
    training = {"optimizer": "Adam", "per_visit": False, "force_rate": 0.1, "value_rate": 0.1}
    result = learn(FREE | {"target": "x > 4"}, training=training, updates=150).result
    assert agrees(result, stats.norm.logsf(4, scale=2**0.5), 0.06)
    with pytest.raises(rl_rare.InputError, match="Did you mean Adam"):
        learn(FREE | {"target": "x > 4"}, training={"optimizer": "Adan"})


def test_sharp_buys_more_hits_than_the_default():
    system = rl_rare.builtin_system("bridge", dt=0.002, horizon=0.4)
    default, sharp = (
        learn(system, preset=preset, updates=500, training={"forces": 1, "paths": 64}).result
        for preset in ("default", "sharp")
    )
    assert sharp.mean_return > default.mean_return + 2


def test_a_step_near_the_limit_of_stability_is_reported():
    result = learn(rl_rare.builtin_system("mueller_brown", dt=1e-3), updates=20).result
    assert any("limit of stability" in warning for warning in result.warnings)


def test_a_rate_that_is_too_large_stops_the_run():
    system = FREE | {"potential": "x^4", "dt": 0.01, "target": "x > 2"}
    with pytest.raises(rl_rare.RunError, match=r"Update \d+: .*step \d+.*force_rate"):
        learn(system, training={"force_rate": 1e3})


def test_a_batch_that_cannot_fit_is_refused():
    with pytest.raises(rl_rare.InputError, match="GB is free"):
        learn(FREE | {"target": "x > 4"}, training={"paths": 10**12})


def test_a_cgf_that_rests_on_rare_misses_is_doubted():
    result = learn(FREE | {"target": "x > -6", "s": 20}).result
    assert len(result.warnings) == 1 and "paths that miss" in result.warnings[0]


def test_a_grid_keeps_its_width_when_every_first_step_hits():
    system = FREE | {"target": "abs(x) > 1e-9", "horizon": 0.05}
    run = learn(system, updates=120)
    assert agrees(run.result, 0.0, 0.01) and np.diff(run.chosen["basis.box"]) > 1


@pytest.mark.parametrize("rollout", ["compiled", "stepped"])
@pytest.mark.parametrize("force", ["(0.5 - t)^-2", "max(0, sqrt(0.4 - t))"])
def test_a_force_that_stops_being_finite_stops_the_run(force, rollout):
    with pytest.raises(rl_rare.RunError, match=r"step 3\b"):
        learn(FREE | {"force": [force], "dt": 0.25, "target": "x > 1"}, rollout=rollout)


@pytest.mark.parametrize(
    ("keys", "training", "cure"),
    [
        ({"potential": "x^4", "dt": 0.01}, {"heat": 1e4}, "less heat"),
        ({}, {"stages": [{"reward": "quadratic"}]}, "needs a guide"),
        ({}, {"stages": [{"reward": "exact"}]}, "env.s"),
        ({"target": None, "observable": {"end": "x"}, "s": 1}, {"strength": 3}, "with a target"),
        ({"start": [1e20]}, {}, "lost in rounding"),
    ],
)
def test_what_would_be_ignored_is_refused(keys, training, cure):
    with pytest.raises(rl_rare.InputError, match=cure):
        learn(FREE | {"target": "x > 2"} | keys, training=training)
