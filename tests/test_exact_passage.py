"""Rates, first passage and every dynamics on the grid, against independent answers."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.special import logsumexp
from scipy.stats import norm

from benchmarks.catalogue import first_passage_cases
from benchmarks.gaussian import log_tail
from rl_rare import define_system
from rl_rare.envs.errors import InputError
from rl_rare.exact import solve
from rl_rare.exact.first_passage import committor
from rl_rare.exact.reduction import reduce_chain

PLANE = {"variables": ["x", "y"], "start": [0, 0]}
INERTIA = {"potential": "x^2/2", "mass": 1, "dt": 0.2}


def line(**keys):
    return define_system(**{"variables": ["x"], "start": [0], "dt": 0.02} | keys)


def answer(system):
    result = solve(system)
    return result.log_rate if result.log_prob is None else result.log_prob


def brute_force(system, paths=40_000):
    """ln of the rate or the probability from plain paths, and its standard error."""
    rng, problem, outcomes = np.random.default_rng(0), system.problem, []
    states, step = np.tile(system.start, (paths, 1)), 0
    is_rate = system.horizon is None and not system.model.has("avoid")
    while len(states):
        noise = rng.standard_normal((len(states), len(system.noise_scale)))
        states, step = system.move(states, 0 * noise, noise, step * system.dt)[0], step + 1
        t = np.array(step * system.dt)
        ended = np.full(len(states), step == system.steps)
        ended |= problem.stops_early and problem.stops(states, t)
        outcomes.append(np.full(ended.sum(), t) if is_rate else problem.hit(states[ended], t))
        states = states[~ended]
    values = np.concatenate(outcomes)
    error = values.std() / values.mean() / paths**0.5
    return (-1 if is_rate else 1) * math.log(values.mean()), error


class Interval:
    """dx = −stiffness x dt + √2 dW between two edges, by Gauss-Legendre quadrature."""

    def __init__(self, stiffness, low, high, dt=0.02):
        nodes, weights = np.polynomial.legendre.leggauss(200)
        self.x, self.weights = low + (high - low) * (nodes + 1) / 2, weights * (high - low) / 2
        self.factor, self.spread, self.high = 1 - stiffness * dt, (2 * dt) ** 0.5, high

    def moves(self, x):
        return norm.pdf(self.x, self.factor * x[:, None], self.spread) * self.weights

    def leaves_above(self, x):
        return norm.sf(self.high, self.factor * x, self.spread)

    def committor(self, x):
        inner = np.linalg.solve(np.eye(200) - self.moves(self.x), self.leaves_above(self.x))
        return self.leaves_above(x) + self.moves(x) @ inner


@pytest.mark.parametrize(
    ("name", "known"),  # from other solvers of the same chains
    [
        ("double_well_rate", -26.69067),
        ("three_holes_rate", -15.47444),
        ("touch_by_horizon", -16.34861),
    ],
)
def test_known_answers(name, known):
    assert answer(first_passage_cases()[name].system()) == pytest.approx(known, abs=3e-4)


def test_a_rate_far_below_rounding_is_kramers_rate():
    result = solve(line(potential="200*(x^2 - 1)^2", start=[-1], dt=1e-6, reach="x > 0.5"))
    assert result.log_rate == pytest.approx(math.log(400 * 2**0.5 / math.pi) - 200, abs=0.02)
    assert result.mfpt == pytest.approx(math.exp(-result.log_rate))
    assert result.log_rate_stderr < 1e-3
    assert result.warnings == []


@settings(max_examples=10)
@given(size=st.integers(2, 300), up=st.floats(0.1, 0.5), seed=st.integers(0, 99))
def test_reduction_keeps_the_gamblers_ruin_accurate_in_any_order(size, up, seed):
    moves = sparse.diags_array([1 - up, up], offsets=[-1, 1], shape=(size, size)).tocsr()
    exits, entries = np.zeros((size, 2)), np.eye(size)[0]
    exits[0, 0], exits[-1, 1] = 1 - up, up
    order = np.random.default_rng(seed).permutation(size)
    values, visits = reduce_chain(moves, exits, entries, [order])
    odds = np.cumsum(((1 - up) / up) ** np.arange(size + 1))
    assert values[:, 1] == pytest.approx(odds[:-1] / odds[-1], rel=1e-9, abs=0)
    assert visits[-1] * up == pytest.approx(1 / odds[-1], rel=1e-9, abs=0)
    assert visits.sum() == pytest.approx(values[0, 2], rel=1e-9)


@settings(max_examples=3)
@given(stiffness=st.floats(0, 3), low=st.floats(-1, -0.05), high=st.floats(0.5, 3))
def test_every_question_between_two_edges(stiffness, low, high):
    interval, start = Interval(stiffness, low, high), np.zeros(1)
    keys = {"force": [f"-{stiffness}*x"], "reach": f"x > {high}", "avoid": f"x < {low}"}
    inner, alive = interval.moves(interval.x), [interval.moves(start)[0]]
    for _ in range(49):
        alive.append(alive[-1] @ inner)
    touched = interval.leaves_above(start)[0] + sum(alive[:-1]) @ interval.leaves_above(interval.x)
    steps = 1 + alive[0] @ np.linalg.solve(np.eye(200) - inner, np.ones(200))
    outside = f"x > {high} or x < {low}"
    questions = [
        (line(**keys), interval.committor(start)[0]),
        (line(horizon=1, **keys), touched),
        (line(force=keys["force"], horizon=1, avoid=outside), alive[-1].sum()),
        (line(force=keys["force"], reach=outside), 1 / (0.02 * steps)),
    ]
    for system, expected in questions:
        assert answer(system) == pytest.approx(math.log(expected), abs=1e-3)


def test_committor_is_accurate_where_it_is_tiny():
    x, system = np.linspace(-0.4, 3.4, 9), line(force=["-3*x"], reach="x > 3.5")
    states = np.append(x, [-1, 4])[:, None]
    found = committor(system, states, lambda states: states[:, 0] < -0.5, level=2)
    assert found == pytest.approx([*Interval(3, -0.5, 3.5).committor(x), 0, 1], rel=3e-3, abs=0)
    assert found[0] < 1e-7


@pytest.mark.parametrize(
    "keys",
    [
        INERTIA | {"reach": "x > 1", "avoid": "x < -0.4"},
        INERTIA | {"reach": "x > 1", "horizon": 3, "friction": "1 + x^2"},
        INERTIA | {"reach": "x^2 + v_x^2 > 5", "integrator": "baoab", "potential": "x^2/2 + x^4/9"},
        {"force": ["0.2 - sin(x)"], "period": {"x": "2*pi"}, "reach": "cos(x) < -0.9", "dt": 0.1},
        {"potential": "x^2", "reach": "x > 2 - t", "horizon": 1},
        {"force": [1], "avoid": "abs(x) > 1.5", "target": "x < 0", "horizon": 0.6},
        PLANE | {"force": ["-x - 2*y", "2*x - y"], "reach": "x^2 + 2*y^2 > 4", "dt": 0.1},
    ],
)
def test_against_brute_force(keys, monkeypatch):
    monkeypatch.setattr("rl_rare.exact.answers.LEVELS", 2)  # enough to match plain paths
    expected, error = brute_force(line(**keys))
    assert error < 0.02
    assert answer(line(**keys)) == pytest.approx(expected, abs=4 * error)


@pytest.mark.parametrize(
    "keys",
    [
        PLANE | {"potential": "x^2 + y^2/2", "diffusion": [[1, 0.6], [0.6, 1]], "equilibrate": 1},
        PLANE | {"potential": "x^2 + y^2/2 + x*y/2", "kT": [0.5, 2]},
        PLANE | {"drift": ["y - x", "-2*y"], "noise": [0, 2]},
        PLANE | {"drift": ["-2*x", "x - y"], "noise": [2, 0]},
        PLANE | {"drift": ["y - x", "-x - y"], "noise": [[0.5], [1]]},
        INERTIA | {"integrator": "baoab"},
        INERTIA | {"equilibrate": 1},
    ],
)
def test_gaussian_tail_for_every_dynamics(keys):
    other = "v_x" if "mass" in keys else "y"
    system = line(**keys | {"dt": 0.2, "horizon": 2, "target": f"x + {other} > 7"})
    assert answer(system) == pytest.approx(log_tail(system, [1, 1], 7), abs=1e-3)


def test_noise_that_depends_on_the_state():
    keys = {"drift": ["2*(1 - x)"], "noise": ["0.5*sqrt(abs(x))"], "start": [1], "dt": 0.005}
    assert answer(line(horizon=2, target="x > 3.5", **keys)) == pytest.approx(-23.18495, abs=3e-4)
    keys = {"potential": "15*(x^2 - 1)^2", "diffusion": "1 - 0.8*exp(-4*x^2)", "start": [-1]}
    assert answer(line(dt=0.001, reach="x > 0.8", **keys)) == pytest.approx(-13.75338, abs=3e-4)


def test_a_tail_where_the_noise_is_ten_times_weaker_than_at_the_start():
    x, noise = np.linspace(-2.5, 9, 1151)[:-1] + 0.005, "1.1 + 0.9*tanh(2*x)"

    def moves(start):
        return 0.01 * norm.pdf(x, 0.95 * start, 0.05**0.5 * (1.1 + 0.9 * np.tanh(2 * start)))

    density, step = moves(0.5), moves(x[:, None])
    for _ in range(19):
        density = density @ step
    system = line(drift=["-x"], noise=[noise], start=[0.5], dt=0.05, horizon=1, target="x < -1.7")
    assert answer(system) == pytest.approx(math.log(density[x < -1.7].sum()), abs=0.03)


def test_starts_from_a_file_and_from_equilibrium(tmp_path):
    starts, interval = np.array([-0.3, 0.2, 0.77]), Interval(3, -0.5, 2.5)
    np.savetxt(tmp_path / "starts.txt", starts)
    keys = {"force": ["-3*x"], "start": {"file": str(tmp_path / "starts.txt")}}
    tail = line(horizon=0.2, target="x > 3", **keys)
    assert answer(tail) == pytest.approx(log_tail(tail, [1], 3), abs=3e-4)
    keys |= {"reach": "x > 2.5", "avoid": "x < -0.5"}
    expected = math.log(interval.committor(starts).mean())
    assert answer(line(**keys)) == pytest.approx(expected, abs=3e-4)

    # Nothing is tested while paths equilibrate, so the clock may start beyond either edge.
    x, spread = np.linspace(-5, 5, 2001), (0.04 * (1 - 0.94**100) / (1 - 0.94**2)) ** 0.5
    expected = logsumexp(norm.logpdf(x, 0, spread), b=0.005 * interval.committor(x))
    assert answer(line(**keys | {"start": [0], "equilibrate": 1})) == pytest.approx(
        expected, abs=3e-4
    )


@pytest.fixture
def slope(tmp_path):
    """A table that paths slide down, to the wall at its end."""
    x = np.linspace(-0.5, 1.5, 21)
    np.savetxt(tmp_path / "slope.dat", np.column_stack([x, x + np.sin(3 * x) / 2]))
    return {"tables": {"F": str(tmp_path / "slope.dat")}, "potential": "F(x)"}


@pytest.mark.parametrize("keys", [{"reach": "x > 0.6"}, {"horizon": 0.6, "target": "x < -0.3"}])
def test_walls_of_a_table(slope, keys):
    expected, error = brute_force(line(**slope | keys))
    assert answer(line(**slope | keys)) == pytest.approx(expected, abs=4 * error)


@pytest.mark.parametrize(
    "keys",
    [
        {"mass": 1, "dt": 0.2, "reach": "x > 1"},
        {"mass": 1, "dt": 0.2, "target": "x > 0.5", "horizon": 1},
        {"observable": {"A": "x"}, "s": 1},
    ],
)
def test_walls_that_cannot_be_solved_are_refused(slope, keys):
    with pytest.raises(InputError, match="walls"):
        solve(line(**slope | keys))


@pytest.mark.parametrize(
    ("keys", "reason"),
    [
        ({"force": [0]}, "wander off"),
        ({"force": ["-x - 3*x^2"], "reach": "x > 2"}, "unstable"),
        (INERTIA | {"force": ["-v_x^3"], "integrator": "baoab"}, "does not use v"),
        (PLANE | {"drift": ["y - x", "-y"], "noise": [["y"], [1]]}, "another way"),
        (PLANE | {"drift": [1, "-y"], "noise": [0, 1]}, "reach both"),
    ],
)
def test_refusals_give_the_reason(keys, reason):
    system = line(**{"reach": "x > 1"} | keys)
    with pytest.raises(InputError, match=reason):
        solve(system)
