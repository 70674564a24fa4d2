"""The map of cells, and rates from basins that are not round."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.stats import norm
from test_passage import WELL, Mesh, agrees, learn

import rl_rare
from benchmarks.catalogue import first_passage_cases
from benchmarks.timing import prepared
from rl_rare.agents.walkers import Walkers
from rl_rare.agents.workers import Workers
from rl_rare.exact import solve
from rl_rare.settings import Settings
from rl_rare.training import tuning
from rl_rare.training.exploring import mapping
from rl_rare.training.exploring.cell_chain import CellChain
from rl_rare.training.exploring.cell_map import REACHED, CellMap
from rl_rare.training.exploring.coordinates import Coordinates
from rl_rare.training.exploring.ensemble import GOING, Moved
from rl_rare.training.exploring.explorer import Explorer
from rl_rare.training.exploring.lattice import Lattice, distinct
from rl_rare.training.exploring.metastable import Basins, find_wells
from rl_rare.training.exploring.pushing import Pusher
from rl_rare.training.exploring.settling import settle
from rl_rare.training.pilot import Pilot
from rl_rare.training.questions.passage_estimate import PassageEstimate
from rl_rare.training.select import make_learner

TRAP = "-12*exp(-2*x^2) - 26*exp(-2*(x + 3.5)^2) - 13*exp(-2*(x - 1.9)^2) + 0.03*(x + 1)^4"


@given(st.integers(1, 30) | st.integers(250, 300), st.integers(0, 2**32))
def test_a_chain_of_cells_solves_its_linear_equations(size, seed):
    random = np.random.default_rng(seed)
    moves = random.random((size, size)) * (random.random((size, size)) < 0.3) / size
    np.fill_diagonal(moves, 0)
    exits, gains = random.uniform(1e-3, 1e-2, size), random.random(size)
    chain = CellChain(sparse.csr_array(moves), exits)
    matrix = np.diag(moves.sum(1) + exits) - moves
    np.testing.assert_allclose(chain.expected(gains), np.linalg.solve(matrix, gains), rtol=1e-9)
    np.testing.assert_allclose(chain.visits(gains), np.linalg.solve(matrix.T, gains), rtol=1e-9)


def test_a_chain_of_cells_keeps_the_digits_of_a_rare_exit():
    """Up a ladder that is climbed 1000 times less often than it is descended."""
    moves = sparse.diags_array([np.full(19, 0.5), np.full(19, 5e-4)], offsets=[-1, 1]).tocsr()
    time = CellChain(moves, np.eye(20)[-1] * 5e-4).expected(np.ones(20))[0]
    assert time == pytest.approx(sum(1000.0**j * (20 - j) for j in range(20)) / 5e-4, rel=1e-12)


@given(st.integers(0, 3), st.integers(0, 2**32))
def test_basins_without_one_are_those_of_the_others(index, seed):
    random, cells = np.random.default_rng(seed), np.arange(20)
    moves = random.random((20, 20)) * (random.random((20, 20)) < 0.3) * (1 - np.eye(20)) / 20
    ends = random.random((3, 20)) ** 8 / 20
    found = CellMap(None, 1, cells, sparse.csr_array(moves), ends, None, cells == 0, 1e-3)
    sets = cells == random.permutation(20)[:4, None]
    quick, anew = Basins.of(found, sets).without(index), Basins.of(found, np.delete(sets, index, 0))
    for name in "sets", "chances", "lost", "times":
        np.testing.assert_allclose(getattr(quick, name), getattr(anew, name), rtol=1e-10)


@given(st.integers(1, 4), st.integers(0, 2**32))
def test_every_point_lies_in_its_cell(axes, seed):
    random = np.random.default_rng(seed)
    periods = np.where(random.random(axes) < 0.5, 3.0, 0.0)
    lattice = Lattice.fitted(random.normal(size=axes), random.uniform(0.1, 1, axes), periods)
    points = 5 * random.normal(size=(axes, 50))
    cells, offsets = lattice.locate(points)
    turns = (lattice.points(cells, offsets) - points) / 3
    assert np.abs(offsets).max() <= 0.5
    np.testing.assert_allclose(turns, np.round(turns) * (periods > 0)[:, None], atol=1e-9)
    some = np.unique(cells[:10])
    assert (lattice.holder(some)(points) == np.isin(cells, some)).all()
    assert all(map(np.array_equal, distinct(cells), np.unique(cells, return_inverse=True)))


def test_a_small_core_in_a_large_periodic_box_holds_its_cells():
    points = np.random.default_rng(0).normal(0, 0.1, (3, 2000)) % 150
    lattice = Lattice.fitted(points[:, 0], np.full(3, 0.02), np.full(3, 150.0))
    cells = lattice.locate(points)[0]
    assert (lattice.holder(np.unique(cells[:1000]))(points) == np.isin(cells, cells[:1000])).all()


class Leaping:
    """Euler steps in a double well of 14 kT. In one call, the deepest walker lands beyond it."""

    periods, step_cost = np.zeros(1), 1.0

    def __init__(self, leap=None):
        self.random, self.calls, self.leap = np.random.default_rng(0), 0, leap

    def coordinates(self, states):
        return states

    def advance(self, states, steps):
        x, self.calls = states[0].copy(), self.calls + 1
        for noise in self.random.normal(size=(steps, len(x))):
            x += (x < 0.8) * (-0.112 * x * (x**2 - 1) + 0.004**0.5 * noise)
        if self.calls == self.leap:
            x[np.abs(states[0] + 1).argmin()] = 0.5
        return Moved(x[None], np.where(x > 0.8, REACHED, GOING), np.ones(len(x)))


def test_one_lucky_leap_does_not_stay_in_the_map():
    def log_steps(engine):
        surveys = Explorer(engine, np.array([[-1.0]]), 0).surveys(0.0, math.inf)
        return [math.log(each.map.visits.sum() * each.map.mean_lag) for each in surveys]

    clean = log_steps(engine := Leaping())
    leapt = log_steps(Leaping(engine.calls - 3))
    kramers = 14 + math.log(2 * math.pi / math.sqrt(112 * 56) / 0.002)
    assert leapt[len(clean) - 1] < kramers - 4
    assert leapt[-1] == pytest.approx(kramers, abs=3)


def test_pushed_walkers_stand_for_plain_ones_in_many_variables():
    """They are pushed along the one direction that matters, which is oblique."""
    keys = {"variables": [*"abcde"], "potential": "(a^2 + b^2 + c^2 + d^2 + e^2)/2", "dt": 0.01}
    system = rl_rare.define_system(**keys, start=[0] * 5, reach="a + b + c + d + e > 9")
    setup = make_learner(system, Settings(), Workers()).setup
    moved = Pusher(Pilot(setup, 100))(Walkers.at(np.zeros((5, 40_000))), 4).walkers
    weights, width = np.exp(moved.log_weights), math.sqrt(0.02 * (1 - 0.99**8) / (1 - 0.99**2))
    along, across = moved.states.sum(0) / 5**0.5, (moved.states[0] - moved.states[1]) / 2**0.5
    assert weights.mean() == pytest.approx(1, abs=0.02)
    assert np.mean(weights * (along > 6 * width)) == pytest.approx(norm.sf(6), rel=0.2)
    assert across.std() == pytest.approx(width, rel=0.02)


def test_a_well_that_is_only_noise_in_the_map_is_dropped(monkeypatch):
    def with_a_false_one(found, *limits):
        slope = np.abs(found.points[0] + 0.7).argmin() == np.arange(len(found.cells))
        return Basins.of(found, np.vstack([find_wells(found, *limits).sets, slope]))

    monkeypatch.setattr(mapping, "find_wells", with_a_false_one)
    learner = prepared(rl_rare.define_system(**WELL, reach="x > 0.8"), estimate={"stderr": 0.05})
    (well,) = learner.question.wells.landscape.wells
    assert well.states.mean() == pytest.approx(-1, abs=0.05)


@pytest.mark.parametrize(("height", "holds"), [(6, True), (0, False)])
def test_a_well_holds_if_paths_leave_over_a_barrier_before_a_slow_variable_settles(height, holds):
    """With no barrier the well is a stretch of the slow variable y, out of which paths drift."""
    keys = {"variables": ["x", "y"], "start": [-1, 0], "dt": 0.004, "friction": [1, 1000]}
    potential = f"{height}*(x^2 - 1)^2 + {0 if height else 5}*(x + 1)^2 + (y^2 + x*y/10)/2"
    system = rl_rare.define_system(**keys, potential=potential, reach="x > 9")
    pilot = Pilot(make_learner(system, Settings(), Workers()).setup, 2**20)

    def inside(states):
        return states[:, 0] < 0 if height else np.abs(states[:, 1]) < 0.6

    settled = settle(pilot, Coordinates(pilot.task, np.eye(2)), pilot.starts(128), inside, math.inf)
    assert settled.correlation > tuning.LONGEST_DURATION and settled.holds == holds


def test_training_outlasts_a_route_from_which_paths_diverge():
    keys = WELL | {"potential": "10*(x^2 - 1)^2 + x^5", "reach": "x > 0.8"}
    learner = prepared(rl_rare.define_system(**keys), estimate={"stderr": 0.05})
    learner.question.trainers[0].curriculum.route_states[::10] = -30.0
    assert learner.advance()["paths/hit_fraction"] == 1


def test_a_rare_trap_behind_the_start_holds_most_of_the_mean_time():
    keys = WELL | {"potential": TRAP, "start": [0], "dt": 0.004, "reach": "x > 1.8"}
    result = learn(keys, paths=None, stderr=None).result  # as it is shipped
    exact, without = (Mesh(keys, low, 1.8).log_rate(0) for low in (-6, -1.7))
    assert exact < without - 5
    agrees(result, "log_rate", exact, 0.04)
    assert result.typical_wait == pytest.approx(math.log(2) * math.exp(-without), rel=0.15)
    assert any("not exponential" in note for note in result.notes)


def test_a_trap_that_is_deeper_than_the_search_is_covered_by_the_note():
    """The negative control: the way into this trap is 25 kT higher than the way out."""
    potential = "8*(x^2 - 1)^2/(1 + (x/2)^8) - 200*exp(-4*(x + 5)^2) + 0.3*x^2*(x + 1)^2/(1 + x^2)"
    keys = WELL | {"potential": potential, "dt": 0.001, "reach": "x > 0.8"}
    result = learn(keys, paths=2000).result
    assert len(result.details["wells"]) == 1
    assert any("within about 14 kT beyond the way out" in note for note in result.notes)


def test_a_ring_shaped_well_is_left_through_its_hollow():
    """The radius alone decides, and it diffuses in the potential U(r) − ln r."""
    ring = {"variables": ["x", "y"], "start": [1.5, 0], "dt": 0.002, "reach": "x^2 + y^2 < 0.25"}
    ring |= {"potential": "2*(x^2 + y^2 - 2.25)^2", "force": ["-2*y", "2*x"]}
    run = learn(ring, paths=2000)
    line = WELL | {"potential": "2*(x^2 - 2.25)^2 - log(-x)", "start": [-1.5], "reach": "x > -0.5"}
    assert run.result.warnings == []
    assert run.result.log_rate == pytest.approx(Mesh(line, -2.6, -0.5).log_rate(-1.5), abs=0.1)
    basin = rl_rare.define_system(**ring, basin=run.chosen["basin"]).model
    states = np.array([[1.5, 0], [0, -1.5], [-1.06, 1.06], [0, 0], [0.7, 0]])
    assert basin.holds("basin", states, 0.0).tolist() == [True] * 3 + [False] * 2


def test_both_ways_round_a_circle_are_taken():
    keys = WELL | {"potential": "6*cos(2*x + 2) + 0.5*sin(x - 0.57)", "start": [0.57], "dt": 0.004}
    keys |= {"period": {"x": [-math.pi, math.pi]}, "reach": "cos(x - 0.57) < -0.9"}
    exact = solve(rl_rare.define_system(**keys)).log_rate
    agrees(learn(keys).result, "log_rate", exact, 0.015)


def test_a_rate_after_equilibrating_is_that_of_the_paths_that_have_not_arrived():
    keys = WELL | {"potential": "2*(x^2 - 1)^2", "reach": "x > 0.8", "dt": 0.02, "equilibrate": 6}
    mesh = Mesh(keys, -2.5, 0.8)
    survivors = np.linalg.matrix_power(mesh.steps, 300)[np.abs(mesh.x + 1).argmin()]
    exact = -math.log(survivors @ mesh.total(np.full(len(mesh.x), 0.02)) / survivors.sum())
    agrees(learn(keys).result, "log_rate", exact, 0.02)
    assert solve(rl_rare.define_system(**keys)).log_rate == pytest.approx(exact, abs=2e-3)


def test_the_legs_of_a_shallow_well_count_the_paths_on_their_way_out(monkeypatch):
    monkeypatch.setattr(PassageEstimate, "_waiting_is_better", lambda *_: False)
    keys = WELL | {"potential": "3*(x^2 - 1)^2", "reach": "x > 0.9", "dt": 0.004}
    result = learn(keys, paths=20_000, stderr=0.01).result
    assert result.details["method"] == "legs"
    agrees(result, "log_rate", Mesh(keys, -2.3, 0.9).log_rate(-1), 0.015)


def test_a_leg_whose_force_has_failed_is_not_taken_for_a_negligible_one():
    keys = WELL | {"potential": TRAP, "start": [0], "dt": 0.004, "reach": "x > 1.8"}
    learner = prepared(rl_rare.define_system(**keys), estimate={"paths": 2000})
    into_the_trap = learner.question.wells.trainers[1][0].approximator
    with torch.no_grad():
        into_the_trap.force.coefficients.mul_(8.0)  # its weights then spread over many orders
    result = learner.question.estimate(0)
    (leg,) = [each for each in result.details["legs"] if "to the well at x = -3" in each["leg"]]
    assert abs(leg["sensitivity"]) < 1e-7
    assert any("to the well at x = -3" in warning for warning in result.warnings)


def test_a_minor_route_over_a_steep_wall_is_not_missed():
    """Without it the rate would be too low by 0.23, with weights that look healthy."""
    case = first_passage_cases()["rate_over_the_wall"]
    keys = {"quiet": True, "threads": 1, "estimate": {"stderr": 0.02}}
    agrees(rl_rare.learn(case.system(), **keys).result, "log_rate", case.exact, 0.06)
