"""The map of cells, and rates from basins that are not round."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from test_passage import WELL, Mesh, agrees, learn

import rl_rare
from benchmarks.catalogue import first_passage_cases
from benchmarks.timing import prepared
from rl_rare.exact import solve
from rl_rare.training.exploring.cell_chain import CellChain
from rl_rare.training.exploring.lattice import Lattice, distinct
from rl_rare.training.questions.passage_estimate import PassageEstimate

TRAP = "-12*exp(-2*x^2) - 26*exp(-2*(x + 3.5)^2) - 13*exp(-2*(x - 1.9)^2) + 0.03*(x + 1)^4"


@given(st.integers(1, 30), st.integers(0, 2**32))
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
