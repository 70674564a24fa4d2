"""Grid bases against dense ones built from SciPy and differentiated by autograd."""

from functools import reduce

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import BSpline

from rl_rare.agents.approximators.axes import Axis, TimeAxis
from rl_rare.agents.approximators.basis import ProductBasis
from rl_rare.agents.approximators.grid import Grid
from rl_rare.agents.approximators.visits import divide_by_visits
from rl_rare.agents.batch import Batch
from rl_rare.envs.task import Task

SPLINE = Axis("spline", -1.0, 2.0, 9)
RING = Axis("spline", -1.5, 1.5, 7, periodic=True)
GAUSSIAN = Axis("gaussian", -1.0, 2.0, 11)
FOURIER = Axis("fourier", -1.5, 1.5, 5, periodic=True)
BINS = Axis("bins", -1.0, 1.0, 8)
FAMILIES = Axis("families", -1, 1, 3, centres=(-1.0, 0.2, 1.0), widths=(0.5, 0.1, 0.3))
HATS, BELLS = TimeAxis((0.0, 0.5, 0.8, 1.0)), TimeAxis(tuple(np.linspace(0, 1, 9)), 0.5)
LAYOUTS = {
    "splines": (HATS, [SPLINE, RING], 2),
    "gaussians": (BELLS, [GAUSSIAN, GAUSSIAN], 2),
    "too many gaussians to blend in time": (BELLS, [Axis("gaussian", -1.0, 2.0, 200)], 1),
    "families": (BELLS, [FAMILIES], 1),
    "fourier and bins": (TimeAxis(), [FOURIER, BINS], 1),
    "three dimensions": (HATS, [SPLINE, SPLINE, RING], 3),
}


def dense(axis, x):
    n, span = axis.count, axis.high - axis.low
    if axis.kind == "spline" and axis.periodic:
        z = (x[:, None] - axis.low) / span * n - np.arange(n) + 1
        bump = BSpline.basis_element(np.arange(-2, 3), extrapolate=False)
        return np.nan_to_num(bump((z + n / 2) % n - n / 2))
    if axis.kind == "spline":
        knots = axis.low + span / (n - 3) * np.arange(-3, n + 1)
        return BSpline(knots, np.eye(n), 3)(np.clip(x, axis.low, axis.high))
    if axis.kind == "fourier":
        angle = 2 * np.pi * (x - axis.low) / span
        waves = [f(k * angle) for k in range(1, n // 2 + 1) for f in (np.cos, np.sin)]
        return np.stack([np.ones_like(x), *waves], 1)
    if axis.kind == "bins":
        return np.eye(n)[np.digitize(x, np.linspace(axis.low, axis.high, n + 1)[1:-1])]
    centres = axis.centres or np.linspace(axis.low, axis.high, n)
    return np.exp(-0.5 * ((x[:, None] - centres) / (axis.widths or span / (n - 1) / 2)) ** 2)


def dense_in_time(axis, t):
    if axis.width:
        return dense(Axis("gaussian", 0, 1, len(axis.knots)), t)
    return np.stack([np.interp(t, axis.knots, row) for row in np.eye(len(axis.knots))], 1)


def random_grid(time, axes, components, rng):
    names, scale = tuple("xyz"[: len(axes)]), rng.uniform(1, 3, components)
    task = Task("test", names, (None,) * len(axes), scale, 0.125, 8, False, 1.0, None)
    grid = Grid(task, ProductBasis(time, axes, components))
    with torch.no_grad():
        for parameter in grid.parameters():
            parameter.copy_(torch.from_numpy(rng.normal(size=parameter.shape)))
    return grid


@pytest.mark.parametrize("name", LAYOUTS)
def test_compiled_passes_match_autograd(name):
    time, axes, components = LAYOUTS[name]
    rng = np.random.default_rng(0)
    grid = random_grid(time, axes, components, rng)
    batch = Batch.empty(grid.task, rng.normal(size=(8, components, 13)), 1.0)
    batch.states[:] = rng.uniform(-1.5, 1.5, batch.states.shape)  # some lie outside the box
    errors = rng.normal(size=(8, 13))

    def rows(array):
        return array.transpose(0, 2, 1).reshape(8 * 13, -1)

    states, t = rows(batch.states[:-1]), np.repeat(batch.times[:-1], 13)
    factors = [dense_in_time(time, t)] + [dense(a, x) for a, x in zip(axes, states.T, strict=True)]
    design = reduce(lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(a), -1), factors)
    scores = torch.from_numpy(rows(batch.noises) / batch.noise_scale)

    def gradients(force, value):
        loss = -torch.from_numpy(errors.ravel()) @ ((scores * force).sum(1) + value[:, 0])
        return torch.autograd.grad(loss, list(grid.parameters()))

    force, value = (torch.from_numpy(design) @ p.flatten(1).T for p in grid.parameters())
    # Gaussians are cut off where they fall below 2e-8.
    close = {"rtol": 0, "atol": 1e-6 if time.width else 1e-12}
    computed = grid.forces(batch.states[:-1], batch.times[:-1])
    np.testing.assert_allclose(rows(computed), force.detach(), **close)
    expected = gradients(force, value)
    observations = torch.from_numpy(np.column_stack([states, t]))
    through_modules = gradients(grid.force(observations), grid.value(observations))
    visits = grid.backpropagate(batch, errors)
    for parameter, one, other in zip(grid.parameters(), expected, through_modules, strict=True):
        np.testing.assert_allclose(parameter.grad, one, **close)
        np.testing.assert_allclose(other, one, **close)
    if FOURIER not in axes:
        np.testing.assert_allclose(visits.ravel(), design.sum(0), **close)


@given(st.floats(allow_nan=True, allow_infinity=True))
def test_no_state_becomes_an_index_outside_the_table(x):
    for axis in (SPLINE, RING, BINS):
        assert axis.design(np.array([x])).sum() == pytest.approx(1)


def test_a_refitted_grid_keeps_its_force():
    grid = random_grid(HATS, [SPLINE, RING], 2, np.random.default_rng(1))
    # These knots include the old ones, so the fit can be exact.
    finer = grid.refitted([Axis("spline", -0.5, 1.5, 11), Axis("spline", -1.5, 1.5, 14, True)])
    states, times = np.random.default_rng(2).uniform(-0.5, 1.5, (3, 2, 20)), np.linspace(0, 1, 3)
    np.testing.assert_allclose(finer.forces(states, times), grid.forces(states, times), atol=1e-10)


def test_the_step_is_a_mean_over_visits_and_reaches_other_times():
    visits = torch.zeros(3, 2, dtype=torch.float64)
    visits[1, 0] = 1e9
    force, value = 2 * visits[None], 3 * visits[None]
    divide_by_visits(force, value, visits, 10.0, np.array([5.0]))
    np.testing.assert_allclose(force[0], [[50, 0]] * 3, rtol=1e-6)
    np.testing.assert_allclose(value[0], [[3, 0]] * 3, rtol=1e-6)
