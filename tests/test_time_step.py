"""The time step's own error, and the limit dt → 0, against answers in continuous time."""

import math

import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid, trapezoid
from scipy.stats import norm

import rl_rare

TRAP = {"variables": ["x"], "potential": "x^2/2", "start": [0]}
SMALL = {"quiet": True, "threads": 1, "updates": 100, "training": {"forces": 1}}


def learn(keys, **estimate):
    return rl_rare.learn(rl_rare.define_system(**keys), **SMALL, estimate=estimate).result


def test_a_coarse_step_is_named_in_the_summary_with_its_size(capsys):
    system = rl_rare.define_system(**TRAP, dt=0.1, horizon=2, target="x > 4")
    result = rl_rare.learn(system, **SMALL | {"quiet": False}, estimate={"paths": 20_000}).result
    limit = norm.logsf(4 / math.sqrt(1 - math.exp(-4)))
    true_error = result.log_prob - limit
    assert abs(result.time_step_error - true_error) < 3.5 * result.time_step_error_stderr < 0.4
    assert "The time step raises ln p by about" in capsys.readouterr().out
    assert result.log_prob_continuum is None and result.warnings == []


def test_a_step_with_no_error_is_not_blamed(capsys):
    system = rl_rare.define_system(variables=["x"], start=[0], dt=0.1, horizon=1, target="x > 4")
    rl_rare.learn(system, **SMALL | {"quiet": False}, estimate={"paths": 5000})
    assert "time step" not in capsys.readouterr().out


def first_passage_rate(potential, start, end):
    x = np.linspace(-3, end, 20_001)
    inner = cumulative_trapezoid(np.exp(-potential(x)), x, initial=0)
    return -math.log(trapezoid((np.exp(potential(x)) * inner)[x >= start], x[x >= start]))


@pytest.mark.parametrize(
    ("keys", "key", "limit"),
    [
        # By reflection, free diffusion touches a level twice as often as it ends beyond it.
        ({"variables": ["x"], "start": [0], "dt": 0.05, "horizon": 1, "reach": "x > 5"},
         "log_prob", math.log(2) + norm.logsf(5 / 2**0.5)),
        (TRAP | {"dt": 0.1, "reach": "x > 5"},
         "log_rate", first_passage_rate(lambda x: x**2 / 2, 0, 5)),
        (TRAP | {"dt": 0.2, "horizon": 2, "observable": {"end": "x"}, "s": 3},
         "cgf", 4.5 * (1 - math.exp(-4))),
    ],
    ids=["touch", "rate", "cgf"],
)  # fmt: skip
def test_the_limit_is_that_of_continuous_time(keys, key, limit):
    result = learn(keys, paths=8000, continuum=True)
    estimate, stderr = (getattr(result, f"{key}_continuum{end}") for end in ("", "_stderr"))
    assert abs(estimate - limit) < 3.5 * stderr < 0.25
    assert abs(getattr(result, key) - limit) > 0.3


def test_the_limit_of_an_scgf():
    system = rl_rare.define_system(**TRAP, dt=0.1, observable={"A": "x^2"}, s=1)
    keys = {"steps": 4e5, "continuum": True}
    result = rl_rare.learn(system, quiet=True, threads=1, estimate=keys).result
    limit = (1 - math.sqrt(5)) / 2
    assert abs(result.scgf_continuum - limit) < 3.5 * result.scgf_continuum_stderr < 0.01
    assert abs(result.scgf - limit) > 0.02
