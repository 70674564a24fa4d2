"""Chains of wells that paths leave before they have forgotten how they came."""

import copy
import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from test_passage import WELL, Mesh, agrees, learn

import rl_rare
from benchmarks.timing import prepared
from rl_rare.agents.approximators.undriven import Undriven
from rl_rare.agents.rollouts.compiled import CompiledRollout
from rl_rare.agents.workers import Workers
from rl_rare.envs.regions.search import influential
from rl_rare.estimates.mixture import Mixture
from rl_rare.training.questions import undriven
from rl_rare.training.questions.origins import Origins
from rl_rare.training.reduction import find_directions

WASHBOARD = WELL | {"potential": "-2.2*cos(2*pi*x) + 1.3*x + 20*exp(-4*(x + 1))", "start": [0]}
WASHBOARD |= {"dt": 0.0003, "reach": "x > 6.9"}


def copied(original):
    """Through its state, as a run is resumed."""
    learner = copy.copy(original)
    learner.question = type(learner.question)(learner.setup, learner.budget)
    learner.load_state_dict(copy.deepcopy(original.state_dict()))
    return learner


@pytest.fixture(scope="module")
def washboard():
    learner = prepared(rl_rare.define_system(**WASHBOARD), estimate={"stderr": 0.015})
    return learner, Mesh(WASHBOARD, -1.3, 6.9, points=1200).log_rate(0)


def test_arrivals_take_the_bias_out_of_a_shallow_washboard(washboard, monkeypatch):
    learner, exact = copied(washboard[0]), washboard[1]
    while not learner.finished:
        learner.advance()
    assert len(learner.question.wells.landscape.wells) == 7
    agrees(learner.question.estimate(0), "log_rate", exact, 0.02)
    monkeypatch.setattr(Origins, "_entering", lambda self: [])
    assert learner.question.estimate(1).log_rate > exact + 0.04


def test_a_path_counts_in_one_leg_alone(washboard):
    """In one variable, every path to the next well but one goes through the next."""
    wells = washboard[0].question.wells
    here, near, far = np.argsort([well.states.mean() for well in wells.landscape.wells])[2:5]
    wells = copy.copy(wells)
    vars(wells)["legs"] = [(here, near), (here, far)]
    regions = [wells.region(index) for index in range(7)]
    hits = [
        sum(chunk.walkers.hit.sum() for chunk in wells.mixture((here, far), own).draw(1, 300))
        for own in (None, regions)
    ]
    assert hits[0] > 100 and hits[1] == 0


def test_only_the_force_that_needs_it_trains_on_and_a_resumed_run_agrees(washboard):
    learner = copied(washboard[0])
    while learner.updates_left > 10:
        learner.advance()
    with torch.no_grad():
        learner.question.trainers[0].approximator.force.coefficients.mul_(4.0)
    learner.advance()
    before, other = (
        [each.steps for each in learner.question.trainers],
        copied(learner),
    )
    assert learner.advance() == other.advance()
    after = [each.steps for each in learner.question.trainers]
    assert after[0] > before[0] and after[1:] == before[1:]


def test_a_brief_well_beside_a_slow_one():
    """Few paths in the second well would outlast the burn-in of the first."""
    potential = "0.25*x^2 + 4*exp(-30*(x - 4)^2) + 6*exp(-30*(x - 5)^2) - 1.2*exp(-30*(x - 4.5)^2)"
    keys = WELL | {"potential": potential, "start": [0], "dt": 0.0005, "reach": "x > 5.4"}
    learner = prepared(rl_rare.define_system(**keys), estimate={"stderr": 0.06})
    while not learner.finished:
        learner.advance()
    slow, brief = learner.question.wells.landscape.wells
    result = learner.question.estimate(0)
    lifetime = math.exp(result.details["wells"][1]["log_lifetime"]) / keys["dt"]
    assert max(brief.burn_in, lifetime) < slow.burn_in / 2
    agrees(result, "log_rate", Mesh(keys, -8, 5.4, points=1400).log_rate(0), 0.1)


@given(st.floats(1e-4, 1.0), st.integers(0, 2**32))
def test_joined_states_keep_their_marks_and_their_time(frequency, seed):
    random = np.random.default_rng(seed)
    paths = np.arange(400) % 10
    settled = undriven.Origin(np.zeros((400, 1)), paths, paths % 2 * 2 - 1, np.full(10, 50.0))
    worths, steps = random.uniform(1, 9, 400), random.uniform(100, 300, 10)
    joined = settled.joined(
        undriven.Arrivals(np.ones((400, 1)), paths, worths, steps, 1.0), frequency
    )
    marked, time = frequency * worths.sum() / 10, frequency * steps.mean()
    assert joined.share == pytest.approx((0.8 + marked) / (1 + time))
    assert joined.states.mean() == pytest.approx(marked / (0.8 + marked), abs=0.003)


def test_a_force_ignores_a_variable_that_cannot_bear_on_the_answer():
    alone = WELL | {"reach": "x > 0.8"}
    keys = alone | {"variables": ["x", "y"], "start": [-1, 0]}
    keys["potential"] += " - 3*cos(2*pi*y) + y^2"
    run = learn(keys)
    agrees(run.result, "log_rate", Mesh(alone, -2, 0.8).log_rate(-1), 0.03)
    assert np.ptp(run.committor([[0, y] for y in (-1, 0, 0.5, 1)])) == 0


def test_a_variable_that_acts_only_at_a_far_barrier_is_not_idle():
    potential = "10*(x^2 - 1)^2 + y^2/2 + 5*y*max(0, 1 - 4*x^2)^2 + z^2"
    keys = {"variables": ["x", "y", "z"], "start": [-1, 0, 0], "dt": 1e-7, "reach": "x > 0.8"}
    system = rl_rare.define_system(**keys, potential=potential)
    assert influential(system).tolist() == [1, 1, 0]
    assert find_directions(system, False).weights.any((0, 1)).tolist() == [1, 1, 0]


def test_a_path_that_runs_off_has_missed():
    """A symmetric hill, with reach on one side and nothing on the other."""
    system = rl_rare.define_system(**WELL | {"potential": "-x^4", "start": [0], "reach": "x > 2"})
    rollout = CompiledRollout(system)
    chunks = Mixture(rollout, [Undriven(rollout.task)], Workers(), duration=500).draw(1, 2000)
    walkers = [chunk.walkers for chunk in chunks]
    assert not any(each.alive.any() for each in walkers)
    assert sum(each.hit.sum() for each in walkers) == pytest.approx(1000, abs=70)
