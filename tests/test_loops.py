"""Long sums become loops, which give the values and slopes that torch finds for the same sums."""

import numpy as np
import pytest
import torch

from rl_rare.envs import codegen
from rl_rare.envs.definition.keys import define_system
from rl_rare.envs.errors import InputError
from rl_rare.envs.features import feature_formulas
from rl_rare.envs.response import with_widened_sets

N = 20
MODES = np.linalg.qr(np.random.default_rng(0).normal(size=(N, N)))[0]


def keys(n=N, **more):
    start = np.linspace(0.5, 1.5, n).tolist()
    question = {} if "observable" in more else {"reach": "x0 > 9"}
    return {"variables": [f"x{i}" for i in range(n)], "start": start, "dt": 0.01} | question | more


def each(term, n=N):
    return [term.format(i=i, next=(i + 1) % n) for i in range(n)]


def total(term, n=N):
    return f"({' + '.join(each(term, n))})"


def mode(k):
    return f"({' '.join(f'{c:+.17g}*x{i}' for i, c in enumerate(MODES[k]))})"


def oblique(x):
    y = x @ torch.tensor(MODES.T)
    springs = (torch.arange(2, N) * y[:, 2:] ** 2).sum(1)
    return torch.exp(-((y[:, 0] - 1) ** 2) - y[:, 1] ** 2) + y[:, 0] ** 4 + springs


POTENTIALS = {
    f"exp(-(a - 1)^2 - b^2) + a^4 + {' + '.join(f'{k}*{mode(k)}^2' for k in range(2, N))}"
    f"; a = {mode(0)}; b = {mode(1)}": oblique,
    total("(x{i} - m)^4") + f" + x3*m; m = {total('x{i}')}/{N}": lambda x: (
        ((x - x.mean(1, True)) ** 4).sum(1) + x[:, 3] * x.mean(1)
    ),
    total("exp(x{i} - x{next}) + {i}*cos(x{i}*x0)"): lambda x: (
        torch.exp(x - x.roll(-1, 1)) + torch.arange(N) * torch.cos(x * x[:, :1])
    ).sum(1),
}


@pytest.mark.parametrize("text", POTENTIALS, ids=["oblique", "about the mean", "ring"])
def test_the_force_is_the_slope_that_torch_finds(text):
    x = torch.tensor(np.random.default_rng(1).normal(size=(5, N)), requires_grad=True)
    energy, model = POTENTIALS[text](x), define_system(**keys(potential=text)).model
    slopes, states = torch.autograd.grad(energy.sum(), x)[0], x.detach().numpy()
    np.testing.assert_allclose(model.potential(states, 0.0), energy.detach(), atol=1e-11)
    np.testing.assert_allclose(model.force(states, 0.0), -slopes, atol=1e-11)


STEPS = {
    "baoab, periodic and driven": keys(
        potential=total("cos(x{i} - x{next} - t)"),
        friction=each("2 + sin(x{i})"),
        period={"x1": [1, "1 + 2*pi"]},
        observable={"A": total("v_x{i}^2"), "B": each("sin(x{next})")},
        **{"mass": list(range(1, N + 1)), "integrator": "baoab", "horizon": 1, "s": 1},
    ),
    "shared noises and features": keys(
        drift=each("-x{i}*x{next}"),
        noise=[[f"x{i}", i % 2, 0.5] for i in range(N)],
        features={"a": mode(0), "r": f"sqrt({total('x{i}^2')})"},
    ),
}


@pytest.mark.parametrize("name", STEPS)
def test_the_compiled_loops_make_the_step_that_numpy_makes(name):
    system, random, paths = define_system(**STEPS[name]), np.random.default_rng(2), 70
    state = system.wrap(system.start + 0.3 * random.normal(size=(paths, len(system.start))))
    force, noise = random.normal(size=(2, 1, len(system.noise_scale), paths))
    features, action, rows = feature_formulas(system), force[0], np.empty((2, 1, paths))
    if features:
        force = force[:, :2].copy()
        action = np.einsum("kp,knp->np", force[0], features.directions_at(state.T[None])[0])
    new, *expected = system.move(state, action.T, noise[0].T, 0.3, heat=1.5)
    after = np.vstack([features.inputs(new.T[None])[0], new.T, action]) if features else new.T
    states, first = np.zeros((2, *after.shape)), 2 if features else 0
    states[0, first : first + len(state.T)] = state.T
    advance = codegen.compiled_step(system, bool(features))
    advance(states, force, noise, *rows, 0, 0.3, codegen.constants(system, 1.5))
    np.testing.assert_allclose(states[1], after, atol=1e-11)
    np.testing.assert_allclose(rows[:, 0], expected, atol=1e-11)


def test_the_code_is_as_long_for_many_variables_as_for_few():
    text = "(x{i}^2 - 1)^2 + {i}.5*(x{next} - x{i})^2"
    systems = [define_system(**keys(n, potential=total(text, n))) for n in (20, 100)]
    few, many = (codegen._source(system, False).count("\n") for system in systems)
    assert few == many


def test_the_guards_reach_into_loops():
    radius, logs = f"sqrt({total('x{i}^2')})", f"max(x0, 0)*{total('sqrt(x{i})')}"
    for text, x in (radius, 0.0), (logs, -1.0):
        assert not define_system(**keys(potential=text)).model.force(np.full((1, N), x), 0.0).any()


def test_a_set_is_widened_by_the_noise_across_it():
    system = define_system(**keys(reach=f"{total('x{i}^2')} > 100"))
    # A step's noise along the radius is √(2 kT dt), of which the shift is 0.5826.
    edge = 10 - 0.5826 * np.sqrt(0.02)
    states = np.outer([edge - 0.002, edge + 0.002], MODES[0])
    assert with_widened_sets(system).model.holds("reach", states, 0.0).tolist() == [False, True]


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"potential": total("step(x{i} - 2)")}, "it jumps"),
        ({"potential": total("x{i}*v_x{i}"), "mass": 1}, "cannot depend on a velocity"),
        ({"potential": total("sqrt(x{i} - 0.52)")}, r"sqrt\(x0 - 0.52\)"),
    ],
)
def test_the_checks_reach_into_loops(more, message):
    with pytest.raises(InputError, match=message):
        define_system(**keys(**more))
