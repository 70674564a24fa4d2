"""Each example runs as it is written, and gets its number right."""

import runpy
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.stats import norm

import rl_rare
from rl_rare.exact import solve

EXAMPLES = Path(__file__).parent.parent / "examples"


def run(name):
    torch.manual_seed(0)
    return runpy.run_path(str(EXAMPLES / name), run_name="__main__")


def assert_agrees(result, exact):
    assert result.log_prob_stderr < 0.1
    assert result.log_prob == pytest.approx(exact, abs=4 * result.log_prob_stderr)


def trap_log_prob(edge):
    """Twenty Euler steps of 0.05 in a harmonic trap end in a Gaussian."""
    return norm.logsf(edge / sum(0.1 * 0.95 ** (2 * step) for step in range(20)) ** 0.5)


def test_system_file():
    system = rl_rare.load_system(EXAMPLES / "pendulum.yaml")
    brief = {"updates": 100, "training": {"paths": 64}, "estimate": {"paths": 4000}}
    assert_agrees(rl_rare.learn(system, quiet=True, **brief).result, solve(system).log_prob)


def test_genetic_switch():
    system = rl_rare.load_system(EXAMPLES / "genetic_switch.yaml")
    brief = {"updates": 400, "training": {"paths": 64}, "estimate": {"paths": 4000}}
    assert_agrees(rl_rare.learn(system, quiet=True, **brief).result, solve(system).log_prob)


def test_rate_from_tables():
    """Against the mean first-passage time by quadrature, of the formulas behind the tables."""
    system = rl_rare.load_system(EXAMPLES / "membrane" / "system.yaml")
    brief = {"updates": 100, "estimate": {"paths": 4000}}
    result = rl_rare.learn(system, quiet=True, **brief).result
    z, dz = np.linspace(-1, 2.2, 3201, retstep=True)
    energy = (30 * np.exp(-(((z - 1.2) / 0.55) ** 2)) + 30 * np.minimum(z, 0) ** 2) / 2.494
    diffusion = 2 - 1.5 * np.exp(-(((z - 1.2) / 0.7) ** 2))
    time = (np.exp(energy) / diffusion * np.exp(-energy).cumsum())[z > 0].sum() * dz**2
    assert result.log_rate_stderr < 0.1 and not any("wall" in text for text in result.warnings)
    chain = solve(system).log_rate
    assert result.log_rate == pytest.approx(chain, abs=4 * result.log_rate_stderr)
    assert chain == pytest.approx(-np.log(time), abs=0.15)  # the time step accounts for 0.09


def test_python():
    formulas, function, module = run("from_python.py")["results"]
    for result in formulas, function, module:
        assert_agrees(result, trap_log_prob(4))


def test_outside_env():
    assert_agrees(run("outside_env.py")["result"], trap_log_prob(3))


def test_ppo():
    pytest.importorskip("stable_baselines3")
    found = run("ppo_bridge.py")
    assert found["before"] == pytest.approx(0.044, abs=0.01)  # the undriven probability
    assert found["after"] > 2 * found["before"]
