"""Systems given by torch functions step as the same systems given by formulas do."""

import numpy as np
import pytest
import torch

from rl_rare.envs.definition.keys import define_system
from rl_rare.envs.errors import InputError
from rl_rare.envs.regions import search as target

COMMON = {"start": np.array([-1, 0.2]), "dt": 0.01, "horizon": 0.05, "kT": 0.7}
FORMULAS = {
    "potential": "(x0^2 - 1)^2 + t*x1^2",
    "force": ["-x1*v_x0", "x0*v_x1"],
    "A": "v_x0^2",
    "B": ["sin(x0)", "sin(x1)"],
    "end": "x0*t",
}
FUNCTIONS = {
    "potential": lambda x, t: (x[:, 0] ** 2 - 1) ** 2 + t * x[:, 1] ** 2,
    "force": lambda x, v: torch.stack([-x[:, 1], x[:, 0]], dim=1).mul_(v),
    "A": lambda x, v: v[:, :1].square_(),
    "B": torch.sin,
    "end": lambda x, t: x[:, 0] * t,
}


def inertial(potential, force, **observable):
    keys = {"variables": ("x0", "x1"), "mass": 2, "s": 1, **COMMON}
    return define_system(potential=potential, force=force, observable=observable, **keys)


def trajectory(system):
    noises = np.random.default_rng(0).normal(size=(system.steps, 3, 2))
    state, record = np.tile(system.start, (3, 1)), []
    for index, noise in enumerate(noises):
        state, _, observable = system.step(state, np.zeros((3, 2)), noise, index)
        record.append(np.column_stack([state, observable]))
    return np.array(record)


@pytest.mark.parametrize("keys", [list(FUNCTIONS), ["potential", "B"], ["force", "A", "end"]])
def test_functions_and_mixtures_follow_the_formulas(keys):
    system = inertial(**FORMULAS | {key: FUNCTIONS[key] for key in keys})
    assert system.definition is None
    with torch.inference_mode():
        found = trajectory(system)
    np.testing.assert_allclose(found, trajectory(inertial(**FORMULAS)), rtol=1e-10, atol=1e-14)


def test_an_order_parameter_takes_one_number_as_guide():
    system = define_system(
        target=lambda x: x.sum(1) > 50, order_parameter=lambda x: x.sum(1), guide=51, **COMMON
    )
    states = np.array([[1.0, 2.0], [30.0, 30.0]])
    assert (system.variables, system.guide) == (("x0", "x1"), (51,))
    assert system.model.order_parameter(states).tolist() == [3, 60]
    assert system.model.end(states, 0.05).tolist() == [0, 1]
    assert system.model.potential(states, 0) is None


def test_a_wide_target_function_needs_no_guide():
    system = define_system(target=lambda x: x[:, 0] > 0.5, **COMMON)
    assert 0.5 < target.points_inside(system, 1)[0, 0] < 1


def test_a_periodic_function_is_examined_as_a_formula_is():
    keys = {"period": {"x0": "2*pi"}, "target": lambda x: x[:, 0].abs() < 0.3, **COMMON}
    system = define_system(potential=lambda x: x.cos().sum(1), **keys)
    assert system.cells == ((-np.pi, np.pi), None)
    with pytest.raises(InputError, match="not periodic in x0"):
        define_system(potential=lambda x: x.square().sum(1), **keys)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"potential": lambda x: x.square().sum()}, r"potential: .* shape \(3,\), not \(\)"),
        ({"potential": lambda x: x.square().sum(0)}, r"shape \(3,\), not \(2,\)"),
        ({"potential": lambda x: x.detach().sum(1)}, "use torch operations"),
        ({"potential": torch.nn.Linear(2, 1)}, "float64"),
        ({"potential": lambda x: x.sqrt().sum(1)}, "force is not finite"),
        ({"potential": lambda x: x.sum(1), "target": "U > 1"}, "U is undefined"),
        ({"force": lambda x: x[:, 0]}, r"force: .* shape \(3, 2\)"),
        ({"force": lambda x, v: v}, "v needs a mass"),
        ({"target": lambda x: x[:, 0]}, "must return booleans"),
        ({"target": lambda x: x[:, 0].sin() > 2}, "give a point inside it as guide"),
        ({"order_parameter": lambda x: x[:, 0]}, "as guide its value"),
    ],
)
def test_refusals(keys, message):
    with pytest.raises(InputError, match=message):
        define_system(**{"variables": ["x", "y"], "target": "x > 1"} | COMMON | keys)
