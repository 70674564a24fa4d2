"""The paper's two references: the spectral expansion and the Kramers estimate."""

import math

import pytest
from scipy.stats import norm

from rl_rare.envs.definition.keys import define_system
from rl_rare.envs.errors import InputError
from rl_rare.envs.models import builtin_system
from rl_rare.exact import solve


def double_well(height, **keys):
    common = {"variables": ["x"], "start": [-1], "dt": 1e-3, "horizon": 1, "target": "x > 0"}
    return define_system(**common | {"potential": f"{height}*(x^2 - 1)^2"} | keys)


def test_spectral_gives_the_continuous_time_answer():
    spreads = [
        (kT / k * -math.expm1(-2 * k / friction)) ** 0.5
        for kT, k, friction in [(0.5, 2, 3), (0.5, 1, 0.7)]
    ]
    system = define_system(
        variables=["x", "y"],
        potential="x^2 + y^2/2",
        kT=0.5,
        friction=[3, 0.7],
        start=[0, 0],
        dt=0.1,
        horizon=1,
        target="x > 1 and y > 0.5",
    )
    result = solve(system, "spectral")
    expected = norm.logsf(1 / spreads[0]) + norm.logsf(0.5 / spreads[1])
    assert result.log_prob == pytest.approx(expected, abs=5e-4)
    assert result.warnings == []


def test_spectral_says_when_rounding_swamps_it():
    result = solve(double_well(60), "spectral")
    assert result.log_prob is None
    assert "swamped" in result.warnings[0]


def test_kramers_on_a_double_well():
    result = solve(double_well(30, kT=2, friction=3), "kramers")
    rate = math.sqrt(240 * 120) / (2 * math.pi * 3) * math.exp(-15)
    assert result.log_prob == pytest.approx(math.log(rate), abs=0.02)
    assert result.log_prob_stderr is None
    assert "approximate" in result.warnings[0]


def test_band_goes_round_the_hill_to_a_saddle():
    details = solve(builtin_system("two_channel"), "kramers").details
    assert details["barrier_in_kT"] == pytest.approx(8 + 2 / 3, abs=1e-3)
    assert abs(details["saddle"][1]) == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(
    ("method", "keys", "reason"),
    [
        ("spectral", {"force": [1]}, "potential alone"),
        ("spectral", {"mass": 1}, "overdamped"),
        ("kramers", {"force": ["t"]}, "depend on t"),
        ("kramers", {"potential": "x^2"}, "two wells"),
        ("spectral", {"diffusion": "1 + x^2"}, "constant friction"),
        ("spectral", {"equilibrate": 1}, "one fixed start"),
        ("kramers", {"avoid": "x < -2"}, "no set to avoid"),
        ("magic", {}, "no method"),
    ],
)
def test_refusals_give_the_reason(method, keys, reason):
    with pytest.raises(InputError, match=reason):
        solve(double_well(3, **keys), method)
