"""Potentials whose force is not their slope are found along paths, and no others are."""

import re

import numpy as np
import pytest
import torch

import rl_rare
from rl_rare.envs.definition.keys import define_system
from rl_rare.envs.models import builtin_system
from rl_rare.estimates.work import work_warnings

LINE = {"variables": ["x"], "start": [0], "dt": 0.01, "horizon": 2, "target": "x > 3"}
RING = {"period": "2*pi", "target": "cos(x) < -0.9"}


def pushed(system, paths=200, steps=200, push=3.0):
    """Paths that a constant force drives along the first variable."""
    random, states = np.random.default_rng(0), [np.tile(system.start, (paths, 1))]
    action = np.zeros((paths, system.dimension))
    action[:, 0] = push
    for index in range(steps):
        noise = random.normal(size=action.shape)
        states.append(system.move(states[-1], action, noise, index * system.dt)[0])
    return np.stack(states, 1), np.arange(steps + 1) * system.dt


def warnings(potential, **keys):
    system = define_system(**LINE | {"potential": potential} | keys)
    return work_warnings(system, *pushed(system))


def trap(x):
    return x.square().sum(1) / 2


def hidden(x, height=5.0):
    return height * torch.exp(-2 * (x[:, 0].detach() - 2) ** 2)


@pytest.mark.parametrize(
    ("potential", "keys", "cause"),
    [
        ("x^2/2 + 5*abs(x - 2)/(x - 2)", {}, "jumps by 10 kT"),
        ("x^2/2 + 10*min(1, 10*t)*step(x - 2)", {}, "jumps by 10 kT"),
        ("x^2/2 - 0.2*min(1, max(0, floor(x - 1)))", {"kT": 2}, "jumps by 0.1 kT"),
        ("x^2/2 + atan(1/(x - 2))", {"mass": 0.5}, "jumps by 3.14 kT"),
        ("cos(x) + sqrt((x - 2)^2)/(x - 2)", {"period": [[-3, 3]], "target": "x > 2.5"}, "jumps"),
        ("x^2/2 + 5*tanh((x - 2)/1e-4)", {}, "narrower"),
        ("x^2/2 + 2/(1 + exp((2 - x)/0.002))", {}, "narrower"),
        ("x^2/2 + 8*exp(-((x - 2)/2e-5)^2)", {}, "narrower"),
        ("x^2/2 + 0.001*sqrt(abs(x)) + 1e-3*log(2 - x)", {}, "not finite"),
        (lambda x: trap(x) + torch.where(x[:, 0] > 2, 1e6, 0.0), {}, r"jumps by 1e\+06"),
        (lambda x: trap(x) + torch.where(x[:, 0] > 2, torch.inf, 0.0), {}, "not finite"),
        (lambda x, t: trap(x) + (t > 1) * (x[:, 0] > 2), {}, "jumps by 1 kT"),
        (lambda x: trap(x) + hidden(x), {}, "not the slope"),
        (lambda x: trap(x) + hidden(x, 0.3), {"mass": 0.5, "force": [0.5]}, "not the slope"),
    ],
)
def test_a_fault_is_named_with_its_place(potential, keys, cause):
    (warning,) = warnings(potential, **keys)
    assert re.search(cause, warning)
    place = float(re.search(r"x = ([-\d.]*\d)", warning)[1])
    assert place == pytest.approx(2, abs=0.05 if "jumps" in cause or "narrow" in cause else 1)


@pytest.mark.parametrize(
    ("potential", "keys"),
    [
        ("2*(x^2 - 1)^2", {"dt": 0.02}),
        ("x^2/2 + 4*cos(3*x)", {"dt": 0.05}),
        ("x^2/2 + 3*tanh((x - 2)/0.15)", {}),
        ("100*max(x - 2, 0) + 5*abs(x - 1) - 6*abs(x - 0.5)", {}),
        ("step(x - 2)*(x - 2)^2.5 + 90*max(-x, 0)^2 + sqrt(abs(x - 1))", {}),
        ("3*cos(x) - 4*x", RING),
        ("x", {"period": [[-0.5, 2]], "target": "x > 1"}),
        ("(x - floor(x + 0.5))^2", {}),
        ("(1 + 20*step(t - 1))*(x - t)^2 + 50*floor(5*t)", {}),
        ("x^2 + y^2", {"variables": ["x", "y"], "start": [0, 0], "force": ["-9*y", "9*sign(x)"]}),
        ("5*(x^2 - 1)^2", {"mass": 0.1, "force": ["-v_x^3/9"]}),
        ("1e9 + x^2", {}),
        ("1e-21*cos(x/1e-9)", {"kT": 1e-21, "friction": 1e-3, "target": "x > 3e-9"}),
        (lambda x: (300 + x.float().cos().sum(1)).double(), {}),
        (lambda x, t: (x - t).abs().sum(1), {"force": lambda x: x.sign()}),
    ],
)
def test_sound_potentials_pass(potential, keys):
    system = define_system(**LINE | {"potential": potential} | keys)
    x, t = pushed(system, push=3 * system.kT ** (4 / 7))
    assert np.isfinite(x).all() and work_warnings(system, x, t) == []


@pytest.mark.parametrize("name", ["two_channel", "mueller_brown", "ring_underdamped", "bridge"])
def test_built_in_systems_pass(name):
    system = builtin_system(name)
    assert system.warnings == () and work_warnings(system, *pushed(system, push=30)) == []


def test_gaps_and_the_states_that_end_paths_are_left_out():
    keys = LINE | {"potential": "abs(x - 2)/(x - 2)", "target": None, "horizon": None}
    x, t = np.array([[1.8, 1.9, np.nan, 2.1, 2.2], [1.8, 1.9, 2.13, np.nan, np.nan]]), np.zeros(5)
    far, near = (define_system(**keys, reach=f"x > {edge}") for edge in (3, 2))
    assert work_warnings(far, x[:1, :, None], t) == work_warnings(near, x[..., None], t) == []
    assert "jumps by 2 kT at x = 2." in work_warnings(far, x[..., None], t)[0]


def test_a_result_holds_the_warnings_of_the_definition_and_of_the_paths():
    keys = {"potential": "x^2/2 + abs(x - 1)/(x - 1)", "parameters": {"beta": 4}, "horizon": 0.5}
    system = define_system(**LINE | keys)
    run = rl_rare.learn(system, updates=2, quiet=True, estimate={"paths": 200})
    for cause in ("beta is unused", "jumps by 2 kT at x = 1 "):
        assert any(cause in warning for warning in run.result.warnings)
