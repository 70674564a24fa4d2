"""Exploring under a horizon, and the probabilities that shipped defaults get from its map."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp
from scipy.stats import norm
from test_passage import agrees

import rl_rare
from benchmarks.catalogue import cases
from benchmarks.timing import prepared
from rl_rare.agents.walkers import Walkers
from rl_rare.exact import solve
from rl_rare.training.exploring.lattice import Lattice
from rl_rare.training.exploring.pushing import Pusher
from rl_rare.training.exploring.sweep import Sweep, _drawn, _log_totals
from rl_rare.training.pilot import Pilot

FREE = {"variables": ["x"], "force": [0], "start": [0], "dt": 0.01, "horizon": 1}


def pilot_of(**keys):
    return Pilot(prepared(rl_rare.define_system(**FREE | keys)).setup, 2**14, labels=(99,))


def learn(keys, **settings):
    system = rl_rare.define_system(**keys) if isinstance(keys, dict) else keys
    return rl_rare.learn(system, quiet=True, threads=1, **settings).result


@pytest.mark.parametrize("heat", [1.0, 4.0])
def test_pushed_walkers_stand_for_plain_ones_far_into_the_tail(heat):
    count, steps = 200_000, 10
    walkers = Walkers.at(np.zeros((1, count)))
    moved = Pusher(pilot_of(target="x > 1"), heat)(walkers, steps).walkers
    scores = moved.states[0] / math.sqrt(2 * heat * steps * FREE["dt"])
    for edge in (-10, 0, 3, 8):
        found = logsumexp(moved.log_weights[scores > edge]) - math.log(count)
        assert found == pytest.approx(norm.logsf(edge), abs=0.04 * max(1, edge))


def test_an_unstable_push_ends_only_its_own_walker():
    pilot = pilot_of(force=["-x^7"], target="x > 1")
    starts = np.where(np.arange(64) < 8, 3.0, 0.0)[None]
    moved, lost = Pusher(pilot)(Walkers.at(starts), 10)
    assert (moved.log_weights[:8] == -np.inf).all() and lost[:8].sum() == lost.sum() == 3
    assert np.isfinite(moved.log_weights[8:]).mean() > 0.9


@given(st.lists(st.integers(0, 5), min_size=1, max_size=40), st.integers(0, 2**32))
def test_a_walker_is_drawn_from_its_own_cell_and_never_without_weight(labels, seed):
    random = np.random.default_rng(seed)
    homes = np.repeat(np.unique(labels, return_inverse=True)[1], 2)
    logs = np.where(np.arange(len(homes)) % 2, -np.inf, 300 * random.normal(size=len(homes)))
    totals = _log_totals(homes, logs)
    np.testing.assert_allclose(totals, [logsumexp(logs[homes == h]) for h in range(len(totals))])
    cells = np.repeat(np.arange(len(totals)), 5)
    parents = _drawn(cells, homes, np.exp(logs - totals[homes]), random)
    assert (homes[parents] == cells).all() and np.isfinite(logs[parents]).all()


def test_a_sweep_gives_the_size_of_a_tail_and_the_route_to_it():
    lattice = Lattice.fitted(np.zeros(1), np.array([0.1]), np.zeros(1))
    sweep = Sweep(pilot_of(target="x > 7"), lattice, 2, 30.0, 1.0)
    values = sweep.valued(lambda ends: np.where(ends.hit, 0.0, -np.inf))
    assert values.log_total == pytest.approx(norm.logsf(7 / math.sqrt(2)), abs=2)
    # The paths are Brownian bridges, which are halfway there at half of the time.
    middle = len(sweep.slices) // 2
    shares = np.exp(values.log_shares[middle])
    assert shares @ sweep.slices[middle].states[0] / shares.sum() == pytest.approx(3.6, abs=0.6)
    assert 12 < values.spare_depth < 21


def test_the_defaults_find_a_detour_and_say_how_far_they_looked():
    case = cases()["detour"]
    result = learn(case.system())
    agrees(result, "log_prob", case.exact, 0.01)
    assert any("kT beyond the paths that matter" in note for note in result.notes)


@pytest.mark.parametrize("seed", range(3))
def test_a_deep_edge_is_reached_all_along_its_length(seed):
    """A map from a few lucky walkers has holes, and its force would miss a part of the edge."""
    keys = {"variables": ["x", "y"], "force": ["-x", "-y"], "start": [0, 0], "dt": 0.005}
    result = learn(
        keys | {"horizon": 2, "target": "x + y > 14"}, seed=seed, estimate={"stderr": 0.03}
    )
    variance = 2 * 0.01 * (1 - 0.995**800) / (1 - 0.995**2)
    agrees(result, "log_prob", norm.logsf(14 / math.sqrt(variance)), 0.05)


@pytest.mark.parametrize(("steps", "edge"), [(1, 1.0), (3, 1.0), (100, 40.0), (100, 0.0)])
def test_any_horizon_and_any_rarity_can_be_swept(steps, edge):
    keys = FREE | {"horizon": steps * FREE["dt"], "target": f"x > {edge}"}
    result = learn(keys, estimate={"stderr": 0.03})
    exact = norm.logsf(edge / math.sqrt(2 * keys["horizon"]))
    assert abs(result.log_prob - exact) < 4 * result.log_prob_stderr < 0.2


def test_a_target_that_no_walker_nears_is_refused():
    system = rl_rare.define_system(**FREE, target="x > 50", avoid="x > 1 and x < 49")
    with pytest.raises(rl_rare.InputError, match="No pilot path reached the target"):
        prepared(system)


def test_the_explorer_can_be_chosen_where_it_can_be_used():
    system = rl_rare.define_system(**FREE, target="x > 6")
    assert prepared(system).chosen()["training.explorer"] == "cells"
    assert prepared(system, training={"explorer": "heat"}).chosen()["training.heat"] > 1
    with pytest.raises(rl_rare.InputError, match="training.explorer=cells needs agent=ac"):
        prepared(system, agent="mcr", training={"explorer": "cells"})


def test_the_learning_curves_show_whole_paths_from_the_first_update_on():
    run = rl_rare.learn(rl_rare.define_system(**FREE, target="x > 6"), quiet=True, updates=100)
    costs = [row["paths/kl"] for row in run.history]
    assert costs == pytest.approx([-norm.logsf(6 / math.sqrt(2))] * len(costs), rel=0.35)
    assert min(row["paths/hit_fraction"] for row in run.history) > 0.2


@pytest.mark.parametrize("edge", [10, 16])
def test_a_large_reward_far_out_is_found(edge):
    keys = FREE | {"observable": {"end": f"step(x - {edge})"}, "s": -100}
    result = learn(keys, estimate={"stderr": 0.03})
    agrees(result, "cgf", 100 + norm.logsf(edge / math.sqrt(2)), 0.06)


def test_a_formula_may_fail_where_only_exploring_goes():
    keys = FREE | {"force": ["5 - x"], "start": [5], "horizon": 2, "s": 1}
    keys |= {"observable": {"A": "sqrt(x)"}}
    result = learn(keys, estimate={"stderr": 0.01})
    plain = learn(keys, updates=0, training={"heat": 1}, estimate={"paths": 20_000})
    assert result.warnings == [] and result.cgf == pytest.approx(plain.cgf, abs=0.01)


def test_a_survival_that_no_plain_path_manages_for_long_is_swept():
    keys = FREE | {"dt": 0.002, "horizon": 4, "avoid": "abs(x) > 0.4"}
    exact = solve(rl_rare.define_system(**keys)).log_prob
    result = learn(keys, updates=200, estimate={"paths": 16384, "population": 256})
    assert exact < -40 and abs(result.log_prob - exact) < 4 * result.log_prob_stderr < 1


def test_a_box_that_holds_no_path_is_refused():
    with pytest.raises(rl_rare.InputError, match="basis.box holds none"):
        prepared(rl_rare.define_system(**FREE, target="x > 3"), basis={"box": [[50, 60]]})
