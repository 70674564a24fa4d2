"""The finite-time grid solver, against closed forms and brute force."""

import json
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import logsumexp
from scipy.stats import ncx2, norm

from rl_rare.envs.definition.keys import define_system
from rl_rare.envs.errors import InputError
from rl_rare.envs.models import builtin_system
from rl_rare.exact import solve
from rl_rare.exact.__main__ import main


def line(**keys):
    return define_system(**{"variables": ["x"], "start": [0], "dt": 0.02, "horizon": 1} | keys)


def linear_chain(matrix, noise, start, steps):
    """The mean and covariance after steps of z → matrix z + noise ξ."""
    matrix, noise = np.array(matrix), np.array(noise)
    mean, covariance = np.array(start), np.zeros_like(matrix)
    for _ in range(steps):
        mean, covariance = matrix @ mean, matrix @ covariance @ matrix.T + noise @ noise.T
    return mean, covariance


def check(system, expected, key="log_prob", within=3e-4):
    result = solve(system)
    assert getattr(result, key) == pytest.approx(expected, abs=within)
    assert getattr(result, f"{key}_stderr") < 1e-3
    assert result.warnings == []
    return result


def test_bridge_and_its_cgf():
    p = norm.cdf(1.1 / 2**0.5) - norm.cdf(0.9 / 2**0.5)
    result = check(builtin_system("bridge", s=-3, dt=0.01), math.log(p))
    assert result.cgf == pytest.approx(math.log(1 + math.expm1(3) * p), abs=3e-4)


@settings(max_examples=8, deadline=None, derandomize=True)
@given(
    unit=st.sampled_from([1e-9, 1.0, 3e4]),
    origin=st.floats(-100, 100).map(lambda x: round(x, 9)),  # 1e-300 of a unit would be refused
    spreads=st.floats(0, 20).map(lambda x: round(x, 9)),
    steps=st.sampled_from([1, 3, 40]),
)
def test_gaussian_tail_in_any_units(unit, origin, spreads, steps):
    _, ((variance,),) = linear_chain([[1 - 0.02 / 0.5]], [[0.08**0.5]], [0], steps)
    system = line(
        potential=f"(x - {origin * unit})^2 / 2",
        kT=unit**2,
        friction=0.5,
        start=[origin * unit],
        horizon=0.02 * steps,
        target=f"x > {(origin + spreads * variance**0.5) * unit}",
    )
    check(system, norm.logsf(spreads))


def test_rotating_force_and_a_round_target():
    mean, covariance = linear_chain([[0.95, -0.1], [0.1, 0.95]], 0.1**0.5 * np.eye(2), [1, 0], 10)
    variance, offset = covariance[0, 0], ((mean - [4, -3]) ** 2).sum()
    system = line(
        variables=["x", "y"],
        force=["-x - 2*y", "2*x - y"],
        start=[1, 0],
        dt=0.05,
        horizon=0.5,
        target="(x - 4)^2 + (y + 3)^2 < 0.49",
    )
    check(system, ncx2.logcdf(0.49 / variance, 2, offset / variance))


def test_time_dependent_force_and_a_friction_for_each_variable():
    mean = sum(6 * 0.1 * k for k in range(10)) * 0.1 / 2
    system = line(
        variables=["x", "y"],
        force=["6*t", 0],
        friction=[2, 0.5],
        start=[0, 0],
        dt=0.1,
        target="x > 5 and y < -3",
    )
    check(system, norm.logsf(5 - mean) + norm.logsf(3 / 2))


def test_periodic_target_counts_every_image():
    images = sum(norm.cdf((k * 3 + 0.3) / 2**0.5) - norm.cdf(k * 3 / 2**0.5) for k in range(-9, 9))
    system = line(force=[1], period={"x": 3}, start=[1.5], target="x > 2.5 and x < 2.8")
    check(system, math.log(images))


def test_inertia_far_in_the_tail():
    k, m, friction, kT, dt = 3, 2, 1.3, 0.7, 0.05
    damping, kick = 1 - friction * dt / m, (2 * friction * kT * dt) ** 0.5 / m
    matrix = [[1 - k * dt**2 / m, dt * damping], [-k * dt / m, damping]]
    mean, covariance = linear_chain(matrix, [[kick * dt], [kick]], [0.3, 1], 30)
    keys = {"mass": m, "friction": friction, "kT": kT, "dt": dt, "horizon": 30 * dt}
    edge = mean[0] + 11.5 * covariance[0, 0] ** 0.5
    system = line(potential=f"{k}*x^2/2", start=[0.3, 1], target=f"x > {edge}", **keys)
    check(system, norm.logsf(11.5))


@pytest.mark.parametrize("inertia", [{}, {"mass": 0.5}])
def test_every_part_of_an_observable_against_brute_force(inertia):
    system = line(
        force=["2*sin(x) + 1"],
        period={"x": "2*pi"},
        dt=0.05,
        observable={"A": "cos(x)", "B": ["1 + sin(x)"], "end": "sin(2*x)"},
        s=0.4,
        **inertia,
    )
    rng, paths = np.random.default_rng(0), 100_000
    state, total = np.tile(system.start, (paths, 1)), np.zeros(paths)
    for index in range(system.steps):
        noise = rng.standard_normal((paths, 1))
        state, _, change = system.step(state, np.zeros_like(noise), noise, index)
        total += change
    weights = np.exp(-0.4 * total)
    error = weights.std() / weights.mean() / paths**0.5
    assert error < 5e-3
    check(system, math.log(weights.mean()), "cgf", within=4 * error)


def test_jump_in_the_observable():
    # Of two steps, only the second starts anywhere but at 0.
    beyond = norm.sf(0.77)
    system = line(force=[0], dt=0.5, observable={"A": "step(x - 0.77)"}, s=-1)
    check(system, math.log(1 + math.expm1(0.5) * beyond), "cgf")


def test_reward_beyond_the_first_windows_is_found():
    keys = {"variables": ["x", "y"], "force": [0, 0], "start": [0, 0], "dt": 0.25, "horizon": 0.5}
    system = line(observable={"end": "step(x - 13)"}, s=-120, **keys)
    check(system, logsumexp([0, 120 + norm.logsf(13)]), "cgf", within=1e-3)


def test_unstable_walls_far_away_do_not_matter():
    # The step is unstable beyond |x| = 1.9, well inside the window that weights call for.
    system = line(
        potential="5*(x^2 - 1)^2", kT=0.5, start=[-1], dt=0.01, s=3, observable={"end": "(x - 1)^2"}
    )
    check(system, -8.55621, "cgf")


def test_paths_lost_on_unstable_walls_are_reported():
    result = solve(line(potential="x^4", dt=0.1, target="x > 1"))
    assert any("unstable" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("keys", "reason"),
    [
        ({"variables": ["x", "y"], "start": [0, 0], "force": [0, 0], "mass": 1}, "two state"),
        ({"force": [0], "dt": 1e-8}, "operations"),
        ({"potential": "50*x^2", "dt": 0.01, "target": "x > 9"}, "double precision"),
        ({"force": [0], "target": None, "observable": {"end": "x^2"}, "s": -1}, "infinite"),
    ],
)
def test_refusals_give_the_reason(keys, reason):
    keys = {
        name: value for name, value in ({"target": "x > 1"} | keys).items() if value is not None
    }
    system = line(**keys)
    with pytest.raises(InputError, match=reason):
        solve(system)


def test_command_writes_a_result_and_never_overwrites(tmp_path, capsys):
    words = ["env=bridge", "env.dt=0.1", f"out={tmp_path}"]
    assert main(words) == 0
    written = json.loads((tmp_path / "result.json").read_text())
    assert written["log_prob"] == pytest.approx(-3.12537, abs=3e-4)
    assert written["ess"] is None
    assert main(words) == 2
    assert "not empty" in capsys.readouterr().err
