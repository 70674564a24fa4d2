"""Formulas that have a value give it on both rollouts, and those that have none are named."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit

import rl_rare
from rl_rare.envs import codegen
from rl_rare.envs.definition.keys import define_system
from rl_rare.envs.definition.parser import parse_formula
from rl_rare.envs.divergence import diverged
from rl_rare.envs.errors import DivergenceError
from rl_rare.envs.forces.formulas import Formulas, state_symbols
from rl_rare.envs.forces.gradients import gradient

X = np.array([-900, -7.3, -0.4, 0, 0.01, 0.6, 2.7, 900])
R = np.abs(X)  # the radius, along y = 0
BEYOND = np.maximum(X - 2, 0)

with np.errstate(all="ignore"):
    SLOPES = {
        "step(x - 2)*(x - 2)^2.5": 2.5 * BEYOND**1.5,
        "(1 - step(2 - x))*log(x - 1)": np.where(X > 2, 1 / (X - 1), 0),
        "step(x)*step(sqrt(x) - 1)*x": 1.0 * (X > 1),
        "select(step(x - 2), sqrt(x - 2), x)": np.where(X > 2, 0.5 / np.sqrt(BEYOND), 1),
        "np.where(x > 2, (x - 2)^1.5, 0)": 1.5 * BEYOND**0.5,
        "sqrt(max(1 - x^2, 0))": np.where(R < 1, -X / np.sqrt(1 - X**2), 0),
        "step(2 - x)*exp(x)": np.where(X < 2, np.exp(X), 0),
        "step(1 - x^2)*exp(-1/(1 - x^2))": np.where(
            R < 1, -2 * X / (1 - X**2) ** 2 * np.exp(-1 / (1 - X**2)), 0
        ),
        "3/(1 + exp(200*x))": -600 * expit(200 * X) * expit(-200 * X),
        "exp(200*x)/(1 + exp(200*x))": 200 * expit(200 * X) * expit(-200 * X),
        "x/(1 + 10^(-x))^2": expit(X * np.log(10)) ** 2
        * (1 + 2 * X * np.log(10) * expit(-X * np.log(10))),
        "log(1 + exp(200*x))": 200 * expit(200 * X),
        "log(1 + exp(200*x))^2": 400 * expit(200 * X) * np.logaddexp(0, 200 * X),
        "-log(exp(-50*(x - 1)^2) + exp(-50*(x + 1)^2))": 100 * (X - np.tanh(100 * X)),
        "log(cosh(200*x))": 200 * np.tanh(200 * X),
        "sech(200*x)^2": -400 * np.tanh(200 * X) / np.cosh(200 * X) ** 2,
        "exp(-exp(5*x))": -5 * np.exp(5 * X - np.exp(5 * X)),
        "tanh(exp(300*x))": 300 * np.exp(np.minimum(300 * X, 99)) / np.cosh(np.exp(300 * X)) ** 2,
        "atan(exp(x))": 0.5 / np.cosh(X),
        "max(sqrt(x^2 + y^2) - 2, 0)^2": 2 * np.maximum(R - 2, 0) * np.sign(X),
        "(x^2 + y^2)^0.75": 1.5 * R**0.5 * np.sign(X),
        "step(x)*x^2*log(x)": np.where(X > 0, 2 * X * np.log(X) + X, 0),
        "(hypot(x, y) - 2)^2": 2 * (R - 2) * np.sign(X),
        "1/(1 + exp(-9*(r - 2))); r = sqrt(x^2 + y^2)": (
            9 * expit(9 * (R - 2)) * expit(9 * (2 - R)) * np.sign(X)
        ),
        "erf(x) + erfc(2*x) + x*floor(x) + x*delta(ceil(x))": (
            (2 * np.exp(-(X**2)) - 4 * np.exp(-4 * X**2)) / np.pi**0.5
            + np.floor(X)
            + (np.ceil(X) == 0)
        ),
    }

STATE = state_symbols(2)
NAMES = dict(zip("xy", STATE, strict=True))
PLANE = {"variables": ["x", "y"], "start": [1, 1], "dt": 1, "horizon": 1, "target": "x > 3"}


@pytest.mark.parametrize("text", SLOPES)
def test_a_potential_and_its_slopes_are_finite_where_they_exist(text):
    energy = parse_formula(text, NAMES)
    evaluate = Formulas(STATE, {}).array_function([energy, *gradient(energy, STATE)])
    values = evaluate(np.column_stack([X, 0 * X]), 0.0)
    assert np.isfinite(values).all() and not values[:, 2].any()
    np.testing.assert_allclose(values[:, 1], SLOPES[text], rtol=1e-9, atol=1e-12)


def test_the_compiled_step_gives_the_same_slopes():
    slopes = [gradient(parse_formula(text, NAMES), STATE)[0] for text in SLOPES]
    names = ["x", "y", *(f"z{index}" for index in range(len(slopes)))]
    system = define_system(**PLANE | {"variables": names, "start": [1] * len(names)})
    system.model.formulas.fields["force"] = (STATE[1], STATE[1], *slopes)
    states, zeros = np.zeros((2, len(names), len(X))), np.zeros((1, len(names), len(X)))
    states[0, 0] = X
    rows = np.zeros((2, 1, len(X)))
    codegen.compiled_step(system)(states, zeros, zeros, *rows, 0, 0.0, codegen.constants(system))
    np.testing.assert_allclose(states[1, 2:], list(SLOPES.values()), rtol=1e-9, atol=1e-12)


IN_TORCH = {
    "step(x - 2)*(x - 2)^2.5": lambda x, y: torch.where(x > 2, (x - 2) ** 2.5, 0.0),
    "3/(1 + exp(200*x))": lambda x, y: 3 / (1 + torch.exp(200 * x)),
    "max(sqrt(x^2 + y^2) - 2, 0)^2": lambda x, y: ((x**2 + y**2).sqrt() - 2).relu() ** 2,
    "(hypot(x, y) - 2)^2": lambda x, y: ((x**2 + y**2).sqrt() - 2) ** 2,
    "exp(-exp(5*x))": lambda x, y: torch.exp(-torch.exp(5 * x)),
}


@pytest.mark.parametrize("text", IN_TORCH)
def test_a_torch_potential_has_the_same_slopes_and_keeps_those_of_its_other_terms(text):
    system = define_system(**PLANE, potential=lambda x: IN_TORCH[text](*x.T) + x.sum(1))
    slopes = -system.model.force(np.column_stack([X, 0 * X]), 0.0)
    np.testing.assert_allclose(slopes, np.column_stack([SLOPES[text], 0 * X]) + 1, rtol=1e-9)


def radial_wall(x):
    radius = x.norm(dim=1, keepdim=True)
    return 1 - (radius - 2).relu() * x / radius


@pytest.mark.parametrize(
    "keys",
    [
        {"potential": "sin(r)/r - x - y; r = hypot(x, y)"},
        {"potential": "exp(-1/x^2) - x - y"},
        {"potential": "1/(1 + (3/x)^4) - x - y"},
        {"force": radial_wall},
    ],
)
def test_a_start_where_the_force_has_only_a_limit_takes_that_limit(keys):
    system = define_system(**PLANE | keys | {"start": [0, 0]})
    np.testing.assert_allclose(system.start, 0, atol=1e-5)
    np.testing.assert_allclose(system.model.force(system.start_states, 0.0), 1, atol=1e-5)


@pytest.mark.parametrize(
    "keys",
    [
        {"potential": "1/x^2"},
        {"potential": "1e-4*log(abs(x))"},
        {"force": lambda x: x / x.abs()},
        {"target": None, "s": 1, "observable": {"A": "1/x"}},
    ],
)
def test_a_start_where_there_is_no_limit_is_refused(keys):
    with pytest.raises(rl_rare.InputError, match="start: the .* is not finite there"):
        define_system(**PLANE | keys | {"start": [0, 0]})


@pytest.mark.parametrize(
    ("potential", "log_prob"),
    [
        ("x^2/2 + 3/(1 + exp(200*(x + 6.5)))", -6.6726),
        ("x^2/2 + step(x - 2)*(x - 2)^2.5", -8.2055),
        ("x**2/2 + np.cos(np.pi*x)/2", -6.4214),
        ("pow(x, 2)/2 + select(step(d), k*d^2, 0); d = x - 2; k = 2", -9.3411),
        ("x²/2 + np.e⁻ˣ", -5.8247),
    ],
)
def test_the_force_gives_the_known_probability(potential, log_prob):
    """Of ending beyond 3 after 200 Euler steps from 0, here by their kernel on a grid."""
    keys = {"variables": "x", "start": 0, "dt": 0.01, "horizon": 2, "target": "x > 3"}
    force, x = define_system(potential=potential, **keys).model.force, np.arange(-5.995, 7, 0.01)

    def kernel(origins):
        means = origins + 0.01 * force(origins, 0.0)
        return np.exp(-((x - means) ** 2) / 0.04) * 0.01 / np.sqrt(0.04 * np.pi)

    density, step = kernel(np.zeros((1, 1)))[0], kernel(x[:, None])
    for _ in range(199):
        density = density @ step
    assert np.log(density[x > 3].sum()) == pytest.approx(log_prob, abs=1e-3)


def grown(trees):
    forms = {
        "({} + {})": np.add,
        "({}*{})": np.multiply,
        "({}/(1 + {}))": lambda a, b: a / (1 + b),
        "({}/{}^2)": lambda a, b: a / b**2,
        "log(2 + {} + {})": lambda a, b: np.log(2 + a + b),
        "({}*step(x) + sqrt({}))": lambda a, b: a * (POINTS[:, 0] > 0) + np.sqrt(b),
    }
    return st.builds(
        lambda form, a, b: (form.format(a[0], b[0]), forms[form](a[1], b[1])),
        *(st.sampled_from(list(forms)), trees, trees),
    )


POINTS = np.random.default_rng(0).uniform(-2, 2, (20, 2))
POSITIVE = {
    "exp(x)": np.exp(POINTS[:, 0]),
    "exp(-2*y)": np.exp(-2 * POINTS[:, 1]),
    "cosh(x)": np.cosh(POINTS[:, 0]),
    "(sinh(y)^2)": np.sinh(POINTS[:, 1]) ** 2,
    "hypot(x, y)": np.hypot(*POINTS.T),
}


@settings(max_examples=60)
@given(st.recursive(st.sampled_from(list(POSITIVE.items())), grown, max_leaves=6))
def test_rewriting_changes_no_finite_value(tree):
    evaluate = Formulas(STATE, {}).array_function([parse_formula(tree[0], NAMES)])
    np.testing.assert_allclose(evaluate(POINTS, 0.0)[:, 0], tree[1], rtol=1e-9)


@pytest.mark.parametrize(
    ("keys", "x", "message"),
    [
        ({"potential": "x^2.5"}, -0.5, "potential: its slope holds x^(3/2), which is not finite"),
        ({"potential": "x^2", "force": [0, "log(x + 0.2)"]}, -0.5, "force: log(x + 0.2) is not"),
        ({"force": ["step(x)*sqrt(x) + step(y)*asin(x/2)", 0]}, -3, "force: asin(0.5*x) is not"),
        ({"force": ["max(sqrt(x), 0)", 0]}, -1, "force: sqrt(x) is not finite at x = -1, y = 1"),
        ({"force": ["1/x", 0]}, 0, "force: 1/x is not finite"),
        ({"target": None, "s": 1, "observable": {"A": "log(x)"}}, -1, "observable: A: log(x)"),
        ({"potential": lambda x: x.sqrt().sum(1)}, -1, "potential or force: the function gives"),
        ({"potential": "exp(50*x)"}, 20, "Try a smaller env.dt"),
        ({"potential": "x^4 + sqrt(x)"}, -1e120, "Try a smaller env.dt"),
    ],
)
def test_a_real_nan_is_named_and_an_overflow_blames_dt(keys, x, message):
    error = diverged(define_system(**PLANE | keys), 7, np.array([x, 1.0]), np.full(2, np.nan))
    assert message in str(error) and "step 7" in str(error)


@pytest.mark.parametrize(
    ("rollout", "keys", "message"),
    [
        ("compiled", {"potential": "x^2.5"}, "potential: its slope holds x"),
        ("stepped", {"potential": "x^2.5", "mass": 0.1, "integrator": "baoab"}, "potential: its"),
        ("stepped", {"target": None, "s": 1, "observable": {"end": "sqrt(x)"}}, "end: sqrt"),
    ],
)
def test_a_run_names_the_formula_that_has_no_value(rollout, keys, message):
    line = {"variables": "x", "start": 0.1, "dt": 0.01, "horizon": 0.2, "target": "x > 3"}
    with pytest.raises(DivergenceError, match=message):
        rl_rare.learn(define_system(**line | keys), updates=2, rollout=rollout, quiet=True)
