"""The tilted generator's leading eigenvalue, against closed forms and the rings' known values."""

import numpy as np
import pytest

from rl_rare.envs.definition.keys import define_system
from rl_rare.envs.errors import InputError
from rl_rare.envs.models import builtin_system
from rl_rare.exact import solve
from rl_rare.exact.generator import leading_mode


def line(**keys):
    return define_system(**{"variables": ["x"], "start": [0], "dt": 0.01} | keys)


@pytest.mark.parametrize(
    ("name", "s", "known"), [("overdamped", 1.3, 0.20486925), ("underdamped", -0.5, 0.60337698)]
)
def test_rings(name, s, known):
    result = solve(builtin_system(f"ring_{name}", s=s))
    assert result.scgf == pytest.approx(known, abs=1e-6)
    assert result.warnings == []


def test_flat_ring_with_its_mean_and_kl_rate():
    keys = {"force": [1.5], "friction": 3, "kT": 2, "period": {"x": 1}}
    result, D, v, s = solve(line(observable={"B": [1]}, s=0.7, **keys)), 2 / 3, 0.5, 0.7
    assert result.scgf == pytest.approx(D * s**2 - s * v, abs=1e-8)
    assert result.mean_observable == pytest.approx(v - 2 * D * s, abs=1e-8)
    assert result.kl_rate == pytest.approx(D * s**2, abs=1e-8)


def test_harmonic_well_in_small_units_far_from_the_origin():
    keys = {"potential": "(x - 1e-6)^2 / 2", "kT": 1e-18, "start": [1e-6]}
    result = solve(line(observable={"A": "1e18 * (x - 1e-6)^2"}, s=-0.2, **keys))
    assert result.scgf == pytest.approx((1 - 0.2**0.5) / 2, abs=1e-6)
    assert result.mean_observable == pytest.approx(0.2**-0.5, abs=1e-4)


def test_ito_integral_differs_from_a_boundary_term():
    # x dx = d(x²)/2 − dt in the Itô sense, so the SCGF is s, where Stratonovich's would be 0.
    result = solve(line(potential="x^2/2", observable={"B": ["x"]}, s=0.3))
    assert result.scgf == pytest.approx(0.3, abs=1e-6)


def test_area_swept_by_a_rotating_force():
    system, scgf = swirl(0.3)
    assert solve(system).scgf == pytest.approx(scgf, abs=1e-6)


def swirl(s):
    keys = {"variables": ["x", "y"], "start": [0, 0], "force": ["-x - y", "x - y"]}
    return line(observable={"B": ["-y", "x"]}, s=s, **keys), 1 - (1 + 4 * s * (1 - s)) ** 0.5


def test_a_mode_of_the_walls_is_not_taken_for_the_answer():
    system, scgf = swirl(-0.16)
    result = solve(system)
    assert result.scgf == pytest.approx(scgf, abs=1e-5)
    assert result.warnings == []


@pytest.mark.parametrize("s", [-0.13, -0.14, -0.15, -0.151, -0.16, -0.17])
def test_an_eigenvector_may_span_more_decades_than_a_double(s):
    system, scgf = swirl(s)
    mode = leading_mode(system, np.array([[-12.5, 12.5]] * 2), 70, near=scgf)
    assert mode.scgf == pytest.approx(scgf, abs=0.02)  # a spurious mode is 0.2 or more away


@pytest.mark.parametrize(
    ("keys", "variance"),
    [
        ({"drift": ["-x", "-y"], "noise": [[1, 0], [0.6, 0.8]]}, 1.6**2 + 0.8**2),
        ({"drift": ["y - x", "-y"], "noise": [0, 1]}, 4),
    ],
)
def test_any_noise_gives_a_gaussian_time_integral(keys, variance):
    system = line(variables=["x", "y"], start=[0, 0], observable={"A": "x + y"}, s=0.3, **keys)
    assert solve(system).scgf == pytest.approx(0.3**2 * variance / 2, abs=1e-5)


def test_noise_that_depends_on_the_state():
    system = line(
        drift=["20 - x"], noise=["sqrt(abs(x))"], start=[20], observable={"A": "x"}, s=0.1
    )
    assert solve(system).scgf == pytest.approx(20 * (1 - 1.2**0.5), abs=1e-5)


def test_a_well_beyond_a_high_barrier_wins_in_the_long_run():
    system = line(potential="40*(x^2 - 1)^2", start=[-1], dt=1e-3, observable={"A": "x"}, s=-1)
    assert solve(system).scgf == pytest.approx(1, abs=0.01)


def test_bias_that_overcomes_the_well_is_refused():
    system = line(force=["-x"], observable={"A": "x^2"}, s=-1)
    with pytest.raises(InputError, match="nearer to zero"):
        solve(system)
