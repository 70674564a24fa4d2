"""Periodic drives, masses with no friction, and the work and the entropy as observables."""

import math

import numpy as np
import pytest
from test_passage import agrees

import rl_rare
from benchmarks.timing import prepared
from rl_rare.envs.codegen import compiled_step, constants
from rl_rare.envs.errors import InputError
from rl_rare.exact import solve

SHAKEN = {"variables": ["x"], "potential": "x^2/2 - x*cos(t)", "period": {"t": "2*pi"}}
SHAKEN |= {"start": [0], "dt": 0.01, "observable": "work", "s": 0.3}


def chain(n, **keys):
    springs = f"(x[0]^2 + x[{n - 1}]^2)/2 + sum((x[i+1] - x[i])^2/2 for i in 0..{n - 2})"
    usual = {"variables": f"x[{n}]", "potential": springs, "mass": 1, "start": 0, "dt": 0.05}
    usual |= {"friction": [1, *[0] * (n - 2), 1], "kT": [2, *[1] * (n - 1)]}
    return rl_rare.define_system(**usual | {"observable": "entropy_production", "s": 0.5} | keys)


def walk(system, paths, steps, first=0):
    """The last states, and the observable from the step `first` on."""
    random, noises = np.random.default_rng(0), len(system.noise_scale)
    states, total = np.tile(system.start, (paths, 1)), np.zeros(paths)
    for j in range(steps):
        noise = random.normal(size=(paths, noises))
        states, _, gain = system.step(states, 0 * noise, noise, j)
        total += gain * (j >= first)
    return states, total


@pytest.mark.parametrize(("n", "integrator"), [(3, "euler"), (3, "baoab"), (9, "baoab")])
def test_compiled_step_of_a_driven_chain_with_two_baths(n, integrator):
    system = chain(n, integrator=integrator, force={"x[1]": "sin(3*t)"}, period={"t": "2*pi/3"})
    random, size = np.random.default_rng(1), len(system.start)
    assert (size, len(system.noise_scale)) == (2 * n + 1, 2)
    states, (forces, noises) = np.zeros((2, size, 5)), random.normal(size=(2, 1, 2, 5))
    states[0], sums = random.normal(size=(size, 5)), np.zeros((2, 1, 5))
    states[0, -1] = np.linspace(0, 2.09, 5)  # the last one wraps round
    compiled_step(system)(states, forces, noises, *sums, 0, 0.0, constants(system))
    expected = system.move(states[0].T, forces[0].T, noises[0].T, 0.0)
    for found, wanted in zip((states[1].T, *sums[:, 0]), expected, strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-12)
    assert states[1, -1, -1] == pytest.approx(2.14 - 2 * math.pi / 3)


def test_a_phase_gives_the_paths_that_the_clock_does():
    keys = SHAKEN | {"mass": 2, "integrator": "baoab", "dt": 0.1}
    phased, clocked = (rl_rare.define_system(**keys, horizon=h) for h in (None, 20))
    (a, work_a), (b, work_b) = walk(phased, 3, 200), walk(clocked, 3, 200)
    np.testing.assert_allclose(a[:, :2], b, atol=1e-9)
    np.testing.assert_allclose(work_a, work_b, atol=1e-9)


def test_masses_with_no_friction_take_the_temperature_of_the_baths():
    system = chain(3, kT=1.5, integrator="baoab", observable={"A": "x[0]"}, dt=0.1)
    states = walk(system, 4000, 500)[0]
    assert states[:, 4].var() == pytest.approx(1.5, rel=0.07)


def test_work_on_a_shaken_trap_has_its_exact_scgf():
    result = rl_rare.learn(rl_rare.define_system(**SHAKEN), quiet=True, threads=1).result
    assert result.scgf == pytest.approx(0.3 * (0.3 - 1) / 4, abs=5e-4)
    assert result.scgf_stderr < 2e-4 and not result.warnings


def test_entropy_takes_the_midpoint_rule():
    # A swirl that also pulls inward: the Itô sum would be higher by 2 per unit time.
    keys = {"variables": ["x", "y"], "force": ["-x - y", "x - y"], "start": [0, 0], "kT": 0.5}
    system = rl_rare.define_system(**keys, dt=0.01, observable="entropy_production", s=1)
    assert walk(system, 2000, 800, 300)[1].mean() / 5 == pytest.approx(2.0, abs=0.08)


@pytest.mark.parametrize("inertia", [{}, {"mass": 1, "integrator": "baoab"}])
def test_entropy_between_two_baths_is_the_heat_current_times_their_difference(inertia):
    keys = {"variables": ["x", "y"], "potential": "(x^2 + y^2 + (x - y)^2)/2", "kT": [2, 1]}
    keys |= {"start": [0, 0], "observable": "entropy_production", "s": 1}
    keys["dt"] = 0.02 if inertia else 0.002
    current = 1 / 6 if inertia else 1 / 4  # from the Lyapunov equation
    found = walk(rl_rare.define_system(**keys | inertia), 2500, 3000, 1000)[1].mean()
    found /= 2000 * keys["dt"]
    assert found == pytest.approx(current * (1 - 1 / 2), abs=0.015)


def test_entropy_under_a_horizon_is_the_heat_that_the_bath_took():
    keys = {"variables": ["x"], "potential": "x^2/2", "force": ["1"], "start": [3], "kT": 2}
    system = rl_rare.define_system(**keys, dt=0.1, horizon=1, observable="entropy_production", s=1)
    states, entropy = walk(system, 4, 10)
    np.testing.assert_allclose(entropy, (2 - (states[:, 0] - 1) ** 2 / 2) / 2)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"period": {"t": 5}}, "not periodic in t"),
        ({"period": {"t": -1}}, "period: t: expected a positive length"),
        ({"potential": "x^2/2"}, "nothing drives"),
        ({"potential": "x^2/2 - x*step(sin(t))"}, "may jump in time"),
        ({"observable": "heat"}, "expected work, entropy_production"),
        ({"friction": 0}, "friction must be a positive"),
        ({"friction": 0, "mass": 1}, "friction must be a positive"),
    ],
)
def test_refusals(keys, message):
    with pytest.raises(InputError, match=message):
        rl_rare.define_system(**SHAKEN | keys)


ROCKED = {"variables": ["x"], "potential": "13*(x^2 - 1)^2 - 4*x*sin(2*pi*t/10)", "start": [-1]}
ROCKED |= {"dt": 0.004, "reach": "x > 0.9"}


def test_the_rate_under_a_slow_drive_is_a_mean_over_all_its_phases():
    """Paths settle long before the drive lowers the barrier, so one period gives the exact rate."""
    exact = solve(rl_rare.define_system(**ROCKED, horizon=10)).log_prob - math.log(10)
    system = rl_rare.define_system(**ROCKED, period={"t": 10})
    run = rl_rare.learn(system, quiet=True, threads=1, estimate={"stderr": 0.03})
    agrees(run.result, "log_rate", exact, 0.1)
    (well,) = run._learner.question.wells.landscape.wells
    assert np.histogram(well.states[:, 1], 5, (0, 10))[0].min() > len(well.states) / 10


def test_a_driven_well_settles_with_inertia_too():
    system = rl_rare.define_system(**ROCKED, period={"t": 10}, mass=0.1)
    (well,) = prepared(system, estimate={"stderr": 0.1}).question.wells.landscape.wells
    assert well.correlation * system.dt == pytest.approx(10)
