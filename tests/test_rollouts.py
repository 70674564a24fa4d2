"""The compiled and stepped rollouts, and the weights of their paths."""

from dataclasses import fields

import numpy as np
import pytest
import torch

import rl_rare
from rl_rare.agents.approximators.basis import ProductBasis
from rl_rare.agents.approximators.grid import Grid
from rl_rare.agents.approximators.undriven import Pushed
from rl_rare.agents.rollouts.compiled import CompiledRollout
from rl_rare.agents.rollouts.stepped import SteppedRollout
from rl_rare.agents.workers import Workers
from rl_rare.envs.task import Task
from rl_rare.estimates.mixture import Mixture
from rl_rare.settings import Settings
from rl_rare.training import grids

SYSTEMS = {
    "bridge": lambda: rl_rare.builtin_system("bridge", horizon=0.1),
    "mueller_brown": lambda: rl_rare.builtin_system("mueller_brown", horizon=0.01),
    "inertia on a ring": lambda: rl_rare.define_system(
        variables=["x"], force=["sin(x) + 2*t - 0.1*tanh(v_x)"], period={"x": "2*pi"}, mass=0.6,
        friction=1.7, kT=2.3, start=[6.2, 1], dt=0.01, horizon=1, s=0.4,
        observable={"A": "v_x^2", "B": ["cos(x)"], "end": "sin(x)"},
    ),
    "baoab on a stated cell": lambda: rl_rare.define_system(
        variables=["x"], force=["-x + 2*t - 0.1*tanh(v_x)"], period={"x": [-1, 1]}, mass=0.6,
        friction=1.7, start=[0.9, 1], dt=0.01, horizon=1, s=0.4, observable={"B": ["cos(x)"]},
        integrator="baoab",
    ),
    "paths that end early, after equilibrating": lambda: rl_rare.define_system(
        variables=["x"], potential="x^2", start=[0], dt=0.01, horizon=0.5, equilibrate=0.2,
        reach="x > 0.6 + t", avoid="x < -0.5",
    ),
    "every function": lambda: rl_rare.define_system(
        variables=["x", "y"], friction=[1, 3], start=[0.3, -0.2], dt=0.01, horizon=0.5, s=1,
        potential="sqrt(1 + x^2) + log(2 + y^2) + abs(x - y)^1.5 + max(x, 0)^2 + cosh(y)",
        force=["step(y)*atan(x)", "min(x, y, 0) + exp(-x^2)/(3 + tan(y/9))"],
        observable={"B": ["-y", "x"]},
    ),
}  # fmt: skip


def driven(system, seed=0, size=0.1):
    """A grid with random coefficients."""
    task, settings = Task.of(system), Settings(approximator="spline")
    axes = grids.state_axes(task, settings, np.tile([-2.0, 2.0], (task.state_size, 1)))
    grid = Grid(task, ProductBasis(grids.time_axis(task, settings), axes, task.force_size))
    generator = torch.Generator().manual_seed(seed)
    with torch.no_grad():
        grid.force.coefficients.normal_(0.5, 1, generator=generator)
        grid.force.coefficients *= size * task.noise_scale[0]
        grid.value.coefficients.normal_(generator=generator)
    return grid


def assert_same_batch(compiled, stepped, **tolerances):
    assert np.abs(compiled.forces).mean() > 0.01
    for field in fields(compiled):
        one, other = getattr(compiled, field.name), getattr(stepped, field.name)
        np.testing.assert_allclose(one, other, err_msg=field.name, **tolerances)


def assert_rollouts_agree(learner):
    """On a random force, of the kind that the learner chooses."""
    learner.prepare()
    force, generator = learner.question.trainers[0].approximator, torch.Generator().manual_seed(0)
    with torch.no_grad():
        for parameter in force.parameters():
            parameter.normal_(0.03, 0.03, generator=generator)
    compiled = learner.setup.rollout(force, 3, range(9))
    stepped = SteppedRollout.of(learner.task.system)(force, 3, range(9))
    assert_same_batch(compiled, stepped, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("heat", [1.0, 2.0])
@pytest.mark.parametrize("name", SYSTEMS)
def test_both_rollouts_give_the_same_batch(name, heat):
    system = SYSTEMS[name]()
    grid = driven(system, size=0.02)
    compiled = CompiledRollout(system)(grid, 3, range(5, 24), heat=heat)
    stepped = SteppedRollout.of(system)(grid, 3, range(5, 24), heat=heat)
    assert_same_batch(compiled, stepped, rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize("paths", [1, 19, 700])
@pytest.mark.parametrize("name", SYSTEMS)
def test_both_rollouts_give_the_same_plain_paths(name, paths):
    """The compiled one draws their noise in stretches, whose length follows from their number."""
    system = SYSTEMS[name]()
    sizes = 0.1 * system.noise_scale[:, None]
    force = Pushed(Task.of(system), sizes * np.random.default_rng(0).normal(size=paths))
    compiled, stepped = (
        rollout(force, 3, range(5, 5 + paths), heat=1.5, steps=45)
        for rollout in (CompiledRollout(system), SteppedRollout.of(system))
    )
    for field in "states", "observables", "lived", "over", "hit":
        one, other = getattr(compiled, field), getattr(stepped, field)
        np.testing.assert_allclose(one, other, rtol=1e-8, atol=1e-9, err_msg=field)


@pytest.mark.parametrize("forces", [1, 3])
@pytest.mark.parametrize("name", ["bridge", "inertia on a ring"])
def test_weights_average_one_under_a_force(name, forces):
    system = SYSTEMS[name]()
    grids = [driven(system, seed, size) for seed, size in enumerate([0.1, -0.1, 0.05][:forces])]
    chunks = Mixture(CompiledRollout(system), grids, Workers()).draw(1, 20_000)
    log_weights = np.concatenate([chunk.walkers.log_weights for chunk in chunks])
    weights = np.exp(log_weights)
    assert len(weights) == 20_000 and log_weights.std() > 0.2
    assert abs(weights.mean() - 1) < 3.5 * weights.std() / len(weights) ** 0.5 < 0.04


def test_both_rollouts_name_the_step_at_which_a_path_diverged():
    system = rl_rare.builtin_system("two_channel", dt=0.05)
    messages = []
    for rollout in (CompiledRollout(system), SteppedRollout.of(system)):
        with pytest.raises(rl_rare.RunError, match=r"step \d+ .*env\.dt") as error:
            rollout(driven(system), 0, range(8))
        messages.append(str(error.value))
    assert messages[0] == messages[1]
