"""The mlp, a system's features, users' own modules, and the optimiser."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import norm
from torch import nn

import rl_rare
from rl_rare.agents.approximators.base import Approximator
from rl_rare.agents.approximators.mlp import make_mlp
from rl_rare.agents.approximators.soap import Soap
from rl_rare.agents.rollouts.compiled import CompiledRollout
from rl_rare.agents.rollouts.stepped import SteppedRollout
from rl_rare.envs.regions.margins import Margins
from rl_rare.envs.task import Task

ROTOR = {"variables": ["a", "y"], "potential": "cos(a) + y^2", "period": {"a": "2*pi"}}
ROTOR |= {"start": [1, 0], "dt": 0.02, "horizon": 0.2, "target": "y > 2", "friction": [1, 3]}
FREE = {"variables": ["x"], "start": [0], "dt": 0.1, "horizon": 1, "target": "x > 3"}
BRIEF = {"quiet": True, "threads": 1, "training": {"paths": 64, "forces": 1}}


def features(x):
    return torch.stack([torch.sin(x[:, 0]) * x[:, 1], x[:, 1] ** 2 + torch.cos(x[:, 0])], 1)


def random_mlp(system):
    box = np.add.outer(system.start, [-1.0, 1.0])
    mlp, generator = make_mlp(Task.of(system), box, None, seed=0), torch.Generator().manual_seed(1)
    for module in mlp.force, mlp.value:
        nn.init.normal_(module.weights[-1], std=0.05, generator=generator)
    return mlp


def gradients(approximator, batch, errors):
    approximator.backpropagate(batch, errors)
    return torch.cat([parameter.grad.ravel() for parameter in approximator.parameters()]).numpy()


def assert_close(actual, desired, tolerance=1e-5):
    np.testing.assert_allclose(actual, desired, rtol=0, atol=tolerance * np.abs(desired).max())


@pytest.fixture(scope="module")
def rotor():
    return rl_rare.define_system(**ROTOR)


@settings(max_examples=8)
@given(paths=st.integers(1, 150))
def test_compiled_passes_match_torch(rotor, paths):
    mlp = random_mlp(rotor)
    in_torch = Approximator(mlp.task, mlp.force, mlp.value)
    batch = CompiledRollout(rotor)(mlp, 3, range(paths), heat=2)
    stepped = SteppedRollout.of(rotor)(in_torch, 3, range(paths), heat=2)
    for name in "states", "forces", "values", "log_weights":
        assert_close(getattr(batch, name), getattr(stepped, name))
    errors = np.random.default_rng(0).normal(size=batch.log_weights.shape)
    assert_close(gradients(mlp, batch, errors), gradients(in_torch, batch, errors), 1e-4)


def test_the_force_repeats_with_the_period(rotor):
    states, mlp = np.array([[[0.3, 0.3 + 2 * np.pi, 1.3], [0.5] * 3]]), random_mlp(rotor)
    here, a_turn_on, elsewhere = mlp.forces(states, np.zeros(1))[0, 0]
    assert here == pytest.approx(a_turn_on, rel=1e-5) and here != pytest.approx(elsewhere, rel=0.01)


def test_steps_that_share_a_gradient_lose_no_term():
    """A constant force has the same gradient at every step, so sharing must change nothing."""
    rollout = SteppedRollout.of(rl_rare.define_system(**FREE | {"dt": 1 / 437}))
    layers = [nn.Linear(2, 1, dtype=torch.float64) for _ in range(2)]
    approximator = Approximator(rollout.task, *layers)
    batch = rollout(approximator, 0, range(3))
    errors = np.random.default_rng(0).normal(size=batch.log_weights.shape)
    approximator.backpropagate(batch, errors)
    scores = (errors * batch.noises[:, 0]).sum() / batch.noise_scale[0]
    assert [layer.bias.grad.item() for layer in layers] == pytest.approx([-scores, -errors.sum()])


@pytest.mark.parametrize("inertia", [{}, {"mass": [2, 0.5]}])
def test_the_gradient_with_features_matches_a_difference(inertia):
    system = rl_rare.define_system(**ROTOR, **inertia, features=features)
    mlp = random_mlp(system)
    batch = SteppedRollout.of(system)(mlp, 0, range(20))
    errors = np.random.default_rng(0).normal(size=batch.log_weights.shape)
    mlp.backpropagate(batch, errors)
    last, sums = mlp.force.weights[-1], []
    for _ in range(2):
        shifts = mlp.forces(batch.states[:-1], batch.times[:-1]) / batch.noise_scale[:, None]
        sums.append(-(errors * (batch.noises * shifts).sum(1)).sum())
        last.data += last.grad / last.grad.norm()
    assert sums[1] - sums[0] == pytest.approx(last.grad.norm().item(), rel=0.01)


def test_the_force_lies_along_a_feature_s_gradient():
    system = rl_rare.define_system(**ROTOR, features=lambda x: 3 * x[:, 1] - torch.sin(x[:, 0]))
    force = random_mlp(system).forces(np.array([[[0.4], [0.7]]]), np.zeros(1)).ravel()
    assert force[1] / force[0] == pytest.approx(-3 / np.cos(0.4))


@pytest.mark.parametrize(
    ("function", "message"),
    [
        ("y^2", "torch function"),
        (lambda x: x.detach().numpy(), "differentiable"),
        (lambda x: x.sum(0), "shape"),
        (lambda x: x - x.mean(0), "other paths"),
        (lambda x: (x - 5).log(), "not finite"),
    ],
)
def test_unfit_features_are_refused(function, message):
    with pytest.raises(rl_rare.InputError, match=f"features: .*{message}"):
        rl_rare.define_system(**FREE, features=function)


class Noisy(nn.Linear):
    def forward(self, observations):
        return nn.functional.dropout(super().forward(observations), 0.5, training=True)


@pytest.mark.parametrize(
    ("modules", "message"),
    [
        ({"force": nn.Linear(1, 1)}, r"force: .* \(rows, 2\), which hold x, t"),
        ({"value": nn.Linear(2, 3)}, r"value: .* \(7, 1\), not \(7, 3\)"),
        ({"force": Noisy(2, 1)}, "random"),
        (
            {"force": nn.Sequential(nn.Linear(2, 1), nn.BatchNorm1d(1, track_running_stats=False))},
            "other rows",
        ),
    ],
)
def test_unfit_modules_are_refused(modules, message):
    torch.manual_seed(0)
    with pytest.raises(rl_rare.InputError, match=message):
        rl_rare.learn(rl_rare.define_system(**FREE), **modules, **BRIEF)


def test_dropout_and_batch_norm_leave_the_weights_exact():
    torch.manual_seed(0)
    force = nn.Sequential(nn.Linear(2, 8), nn.BatchNorm1d(8), nn.Dropout(0.5), nn.Linear(8, 1))
    system = rl_rare.define_system(**FREE)
    run = rl_rare.learn(system, force=force, updates=3, estimate={"paths": 10}, **BRIEF)
    paths = run.sample(5)
    pushes = np.diff(paths.x[..., 0]) / 0.1
    forces = np.hstack([run.force(paths.x[:, j], t) for j, t in enumerate(paths.t[:-1])])
    ratios = norm.logpdf(pushes, 0, 20**0.5) - norm.logpdf(pushes, forces, 20**0.5)
    assert_close(paths.log_weight, ratios.sum(1))
    assert force.training


def test_soap_solves_a_problem_that_is_too_ill_conditioned_for_adam():
    generator = torch.Generator().manual_seed(0)
    turn = torch.linalg.qr(torch.randn(8, 8, generator=generator))[0]
    mixing, losses = torch.logspace(0, -1.5, 8)[:, None] * turn, []
    for kind in Soap, torch.optim.Adam:
        weight = nn.Parameter(torch.randn(2, 8, generator=generator))
        optimizer = kind([weight], lr=0.03)
        for _ in range(600):
            x = torch.randn(32, 8, generator=generator) @ mixing
            weight.grad = weight.detach() @ x.T @ x
            optimizer.step()
        losses.append(weight.norm().item())
    assert losses[0] < losses[1] / 3


def test_margins_ignore_what_the_target_does():
    keys = {"variables": list("abcd"), "start": [0] * 4, "dt": 0.1, "horizon": 1}
    margins = Margins.leading_in(rl_rare.define_system(**keys, target="a - b > 2 and 5*c > 5"))
    states = np.array([[0, 0, 1, 0], [9, 9, 1, 4], [0, 0, 0, 0], [9, 0, 3, 0]], float)
    assert_close(margins.distance(states, np.ones(3)), np.sqrt([2, 2, 3, 0]))
    beyond = {"potential": "(a^2 - 1)^2 - a/2 + b^2", "start": [-1, 0, 0, 0], "target": "U < 0"}
    assert Margins.leading_in(rl_rare.define_system(**keys | beyond)) is None


def test_four_variables_in_odd_units_learn_their_probability():
    """The sum of four free particles, far from the origin, at nanometres and picoseconds."""
    keys = {"variables": list("abcd"), "start": [1e-3] * 4, "dt": 5e-14, "horizon": 1e-12}
    keys |= {"kT": 4e-21, "friction": 8e-15, "target": "a + b + c + d > 4e-3 + 8e-9"}
    system = rl_rare.define_system(**keys)
    result = rl_rare.learn(system, updates=150, estimate={"paths": 5000}, **BRIEF).result
    assert result.log_prob_stderr < 0.05
    assert result.log_prob == pytest.approx(norm.logsf(4), abs=4 * result.log_prob_stderr)


def test_threads_and_resuming_leave_the_bits_alone(rotor, no_report, tmp_path):
    keys = {"approximator": "mlp", "quiet": True, "estimate": {"paths": 100}}
    keys["training"] = {"paths": 70, "heat": 1, "stages": [{"reward": "soft", "updates": 15}]}
    whole = rl_rare.learn(rotor, updates=25, threads=2, **keys)
    rl_rare.learn(rotor, updates=15, threads=1, out=tmp_path / "run", **keys)
    resumed = rl_rare.resume(tmp_path / "run", updates=25, threads=1, quiet=True)
    np.testing.assert_array_equal(resumed.force([1, 1], 0.1), whole.force([1, 1], 0.1))
    assert whole.force([1, 1], 0.1).all()
