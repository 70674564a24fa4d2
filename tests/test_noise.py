"""Any SDE, and physical noise that is not constant or not diagonal."""

import itertools
from dataclasses import fields

import numpy as np
import pytest
import torch
from test_rollouts import driven

import rl_rare
from rl_rare.agents.rollouts.compiled import CompiledRollout
from rl_rare.agents.rollouts.stepped import SteppedRollout
from rl_rare.envs.regions.probes import thermal_reach
from rl_rare.estimates.stability import step_stiffness
from rl_rare.exact import solve

WELLS = "1.5*cos(x) + sin(y) + 0.5*cos(x - y)"
MATRIX = [["2 + sin(x)", "0.5*cos(x + y)"], ["cos(y + x)/2", "1 + 0.5*cos(y)"]]
PHYSICAL = {
    "a number": {"diffusion": 0.3},
    "a list": {"diffusion": ["2 + sin(x + y)", 0.5]},
    "a matrix": {"diffusion": [[1, 0.6], [0.6, 2]]},
    "a matrix of formulas": {"diffusion": MATRIX},
    "friction": {"friction": "2 + sin(x)*cos(y)"},
    "friction and a mass": {"friction": ["2 + sin(x)", "exp(cos(x))"], "mass": [0.5, 2]},
    "friction and baoab": {"friction": "2 + sin(x + y)", "mass": [0.5, 2], "integrator": "baoab"},
    "diffusion and a mass": {"diffusion": "2 + sin(x)", "mass": 1},
}
GENERAL = {
    "one noise": {"drift": ["y - x", "-2*y"], "noise": [0, "1 + x^2/9"]},
    "three noises": {"drift": ["-x", "t"], "noise": [[1, "sin(y)", 0], [0, "cos(x)", 0.5]]},
    "stratonovich": {"noise": [["cos(y)"], ["1 + x/9"]], "calculus": "Stratonovich"},
}


def plane(**keys):
    question = {"horizon": 100 * keys.get("dt", 0.01), "observable": {"A": "cos(x)"}, "s": 1}
    usual = {"variables": ["x", "y"], "start": [0.3, -0.2], "dt": 0.01}
    return rl_rare.define_system(**usual | question | keys)


def imbalance(system, kT, energy):
    """How fast one step moves the averages of some functions away from Boltzmann's."""
    angles = np.linspace(0, 2 * np.pi, 20, endpoint=False)
    x = np.array(list(itertools.product(angles, angles)))
    weights, states = np.exp(-energy(*x.T)), x
    if system.mass:
        nodes, shares = np.polynomial.hermite_e.hermegauss(3)
        v = np.array(list(itertools.product(nodes, nodes))) * np.sqrt(kT / np.array(system.mass))
        states = np.hstack([x.repeat(9, 0), np.tile(v, (len(x), 1))])
        weights = np.outer(weights, np.outer(shares, shares)).ravel()

    def averages(states):
        x, y, *v = states.T
        waves = [f(a) for f in (np.sin, np.cos) for a in (x, y, x + y, x - y)]
        return np.array([1 + 0 * x, *v, *np.square(v)])[:, None] * waves @ weights

    size = len(system.noise_scale)
    # These noises have the mean and the covariance of normal ones.
    noises = np.vstack([np.eye(size), -np.eye(size)]) * size**0.5
    after = [averages(system.move(states, np.zeros((len(states), size)), n, 0)[0]) for n in noises]
    return np.abs(np.mean(after, 0) - averages(states)).max() / weights.sum() / system.dt


def wells(x, y):
    return (1.5 * np.cos(x) + np.sin(y) + 0.5 * np.cos(x - y)) / 0.7


@pytest.mark.parametrize("name", PHYSICAL)
def test_a_potential_keeps_its_boltzmann_density(name):
    system = plane(potential=WELLS, kT=0.7, dt=1e-7, **PHYSICAL[name])
    assert imbalance(system, 0.7, wells) < 1e-4


@pytest.mark.parametrize("keys", [{}, {"friction": "2 + sin(x + y)"}, {"mass": 2}])
def test_each_variable_takes_the_temperature_of_its_own_bath(keys):
    system = plane(potential="cos(x) + sin(y)", kT=[0.5, 2], dt=1e-7, **keys)
    assert imbalance(system, np.array([0.5, 2]), lambda x, y: 2 * np.cos(x) + np.sin(y) / 2) < 1e-4
    assert imbalance(system, 0.5, lambda x, y: 2 * np.cos(x) + 2 * np.sin(y)) > 0.1


@pytest.mark.parametrize(("divergence", "kept"), [("cos(x)", True), ("0", False)])
def test_the_density_is_lost_without_the_divergence_of_d(divergence, kept):
    drift = [f"(2 + sin(x))*sin(x) + {divergence}", 0]
    system = plane(drift=drift, noise=["sqrt(2*(2 + sin(x)))", 1], dt=1e-7)
    error = imbalance(system, 1, lambda x, y: np.cos(x))
    assert error < 1e-4 if kept else error > 0.1


def test_stratonovich_noise_follows_the_ordinary_chain_rule():
    """A rotation by a random angle keeps the radius, which Itô's reading lets grow as exp(t/2)."""
    noises = np.random.default_rng(0).normal(size=(1000, 200, 1))
    for calculus, radius in (("stratonovich", 1), ("ito", np.exp(0.5))):
        system = plane(noise=[["-y"], ["x"]], calculus=calculus, start=[1, 0], dt=1e-3)
        state = np.tile(system.start, (200, 1))
        for noise in noises:
            state = system.move(state, 0 * noise, noise, 0)[0]
        assert np.hypot(*state.T).mean() == pytest.approx(radius, rel=0.01)


@pytest.mark.parametrize("name", [*GENERAL, "a matrix of formulas", "friction and baoab"])
def test_both_rollouts_give_the_same_batch(name):
    system = plane(**GENERAL.get(name) or PHYSICAL[name] | {"potential": WELLS})
    grid = driven(system, size=0.02)
    compiled = CompiledRollout(system)(grid, 3, range(5, 24), heat=2.0)
    stepped = SteppedRollout.of(system)(grid, 3, range(5, 24), heat=2.0)
    for field in fields(compiled):
        one, other = getattr(compiled, field.name), getattr(stepped, field.name)
        np.testing.assert_allclose(one, other, rtol=1e-8, atol=1e-9, err_msg=field.name)


@pytest.mark.parametrize("name", [*PHYSICAL, "one noise", "three noises"])
def test_the_added_force_moves_paths_as_the_action_does(name):
    keys, key = (
        (PHYSICAL[name] | {"kT": 0.7}, "force") if name in PHYSICAL else (GENERAL[name], "drift")
    )
    system = plane(**keys)
    state = np.array([system.start]) + 0.8
    action = np.array([[3.0, -2.0, 1.0][: len(system.noise_scale)]])
    added = system.added_force(state, action, 0.5)[0]
    forces = [f"{own} + {more}" for own, more in zip(keys.get(key, [0, 0]), added, strict=True)]
    pushed = plane(**keys | {key: forces}).move(state, 0 * action, 0 * action, 0.5)[0]
    slack = 5e-3 if "baoab" in name else 1e-9  # its force acts before and after the noise
    np.testing.assert_allclose(system.move(state, action, 0 * action, 0.5)[0], pushed, rtol=slack)


def test_torch_functions_give_the_steps_that_formulas_do():
    def matrix(x):
        rows = [
            [1 + 0 * x[:, 0], x[:, 1].sin(), 0 * x[:, 0]],
            [0 * x[:, 0], x[:, 0].cos(), 0.5 + 0 * x[:, 0]],
        ]
        return torch.stack([torch.stack(row, 1) for row in rows], 1)

    pairs = [
        (GENERAL["three noises"], {"noise": matrix}),
        (
            {"drift": ["-x", "-y"], "noise": ["x", "y"]},
            {"drift": lambda x: -x, "noise": lambda x: x},
        ),
        ({"potential": "x^2 + y^2", "diffusion": MATRIX}, {"potential": lambda x: (x**2).sum(1)}),
    ]
    random = np.random.default_rng(0)
    for keys, functions in pairs:
        written, coded = plane(**keys), plane(**keys | functions)
        state, kicks = (
            random.normal(size=(5, 2)),
            random.normal(size=(2, 5, len(coded.noise_scale))),
        )
        for one, other in zip(
            written.move(state, *kicks, 0.2), coded.move(state, *kicks, 0.2), strict=True
        ):
            np.testing.assert_allclose(one, other)


def test_a_variable_with_no_noise_takes_its_scale_from_those_that_move_it():
    system = rl_rare.define_system(
        variables=["a", "b", "c"], drift=["-a", "1e3*a - 2*b", "1e3*b - 2*c"], noise=[1e-3, 0, 0],
        start=[0, 0, 0], dt=0.01, horizon=1, target="c > 2000",
    )  # fmt: skip
    assert len(system.noise_scale) == 1
    np.testing.assert_allclose(thermal_reach(system), [1e-3, 0.5, 250], rtol=1e-6)


def test_stiffness_follows_the_drift():
    system = plane(potential="50*x^2", diffusion=[[1, 0.5], [0.5, 1]], kT=2)
    states = np.random.default_rng(0).normal(size=(1, 2, 4))
    np.testing.assert_allclose(step_stiffness(system, states, np.zeros(1)), 0.5, rtol=1e-4)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"diffusion": [[1, 0.5], [0.4, 1]]}, "diffusion: .*not symmetric: row 1, column 2"),
        ({"diffusion": [[1, "x/9"], ["y/9", 1]], "start": [0, 0]}, "diffusion: .*not symmetric"),
        ({"diffusion": [[1, 2], [2, 1]]}, "diffusion: .*not positive definite.* -1"),
        ({"diffusion": [1, "y"]}, "diffusion: .*is -0.2 for y at the start"),
        ({"diffusion": [[1, 0, 1], [0, 1, 1]]}, "diffusion: .*2 × 2"),
        ({"diffusion": [[1, 0.5], [0.5, 1]], "kT": [1, 2]}, "diffusion: .*one kT"),
        ({"diffusion": [[1, 0.5], [0.5, 1]], "mass": 1}, "diffusion: .*no mass"),
        ({"diffusion": 1, "friction": 1}, "friction and diffusion are both given"),
        ({"diffusion": "2 + x", "period": 1}, "diffusion.*not periodic in x"),
        ({"friction": "1 + v_x^2", "mass": 1}, "friction: .*velocity"),
        ({"kT": [1, 0]}, "kT must be a positive"),
        ({"kT": [1, 2], "potential": "kT*x^2"}, "potential: .*'kT' is undefined"),
        ({"drift": [0, 0]}, "noise is missing"),
        ({"drift": [0, 0], "noise": 1, "kT": 2}, "drift, noise cannot go with kT"),
        ({"noise": [[1, 0], [1]]}, "noise: every row"),
        ({"noise": [0, 0]}, "noise: it is zero everywhere"),
        ({"noise": [1, "sqrt(y)"]}, "start: the noise is not finite"),
        ({"noise": 1, "calculus": "milstein"}, "calculus: it is ito or stratonovich"),
        ({"noise": torch.exp, "calculus": "stratonovich"}, "needs the noise as formulas"),
        ({"noise": lambda x: x.sum(1)}, r"noise: .*shape \(3, 2\)"),
    ],
)
def test_refusals_name_the_key(keys, message):
    with pytest.raises(rl_rare.InputError, match=message):
        plane(**keys)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"drift": [-9, 0], "noise": ["sqrt(x)", 1]}, r"noise: sqrt\(x\) is not finite at x = -"),
        ({"force": [-9, 0], "diffusion": "0.1 + x"}, "diffusion: it is not positive at x = -"),
        ({"force": [9, 0], "diffusion": [[1, "x"], ["x", 1]]}, "diffusion: .*positive at x = 1"),
        ({"force": [-9, 0], "friction": "x", "mass": 1}, "friction: it is not positive at x = -"),
        ({"force": [-9, 0], "friction": "x", "mass": 1, "integrator": "baoab"}, "friction: it is"),
    ],
)
def test_a_negative_number_under_a_root_names_the_key_and_the_state(keys, message):
    system = plane(**keys)
    with pytest.raises(rl_rare.RunError, match=message):
        SteppedRollout.of(system)(driven(system, size=0), 0, range(16))


@pytest.mark.parametrize(
    ("key", "question"),
    [
        ("log_prob", {"horizon": 1, "target": "x > 2.5"}),
        ("cgf", {"horizon": 1, "observable": {"A": "x"}, "s": -2}),
        ("scgf", {"observable": {"A": "x"}, "s": -1}),
        ("log_prob", {"reach": "x > 3", "avoid": "x < -0.3"}),
        ("log_rate", {"reach": "x > 3"}),
    ],
)
def test_every_question_is_answered_with_two_noises_on_one_variable(key, question):
    keys = {"drift": ["-x"], "noise": [["0.8 + 0.2*tanh(x)", 0.5]]}
    system = rl_rare.define_system(variables=["x"], start=[0], dt=0.02, **keys, **question)
    brief = {"updates": 80, "training": {"forces": 1}, "estimate": {"paths": 2000}}
    if key == "scgf":
        brief = {"updates": 10, "estimate": {"steps": 1e5}}
    result = vars(rl_rare.learn(system, quiet=True, threads=1, **brief).result)
    error = result[f"{key}_stderr"]
    step_error = 0.01 * (key == "scgf")  # its exact value is that of continuous time
    assert error < 0.1
    assert result[key] == pytest.approx(getattr(solve(system), key), abs=4 * error + step_error)
