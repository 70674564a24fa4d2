"""Many variables: finding the directions that matter, and learning along them."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import subspace_angles
from test_passage import Mesh, agrees
from test_rollouts import assert_rollouts_agree

import rl_rare
from benchmarks.relatives import BENT, rotation, turned, wells
from benchmarks.timing import prepared
from rl_rare.agents.workers import Workers
from rl_rare.estimates.coordinates import in_words
from rl_rare.exact import solve
from rl_rare.settings import Settings
from rl_rare.training.reduction import find_directions
from rl_rare.training.select import make_learner

QUICK = {"quiet": True, "threads": 1, "training": {"forces": 1}}
KINDS = [(5, 3), (3, 2), (1, 1), (1, 1), (2, 1)]
WELLS = wells(KINDS)


def found(**keys):
    return find_directions(rl_rare.define_system(**keys), may_group=True)


def spans(weights, rows):
    weights = weights.reshape(-1, weights.shape[-1])
    return len(weights) == len(rows) and subspace_angles(weights.T, np.transpose(rows)).max() < 1e-2


@settings(max_examples=5, deadline=None)
@given(st.integers(4, 12), st.floats(1, 300), st.floats(0.2, 2))
def test_a_plane_is_found_among_springs(size, spring, kT):
    assert spans(found(**turned(BENT, size, spring), kT=kT).weights, rotation(size, 2))


GAP = {"variables": ["x", "y"], "start": [-1.2, 0], "dt": 0.004, "reach": "x > 1"}
WALL = "exp(-4*x^2) + 2*(x^2 - 1.5)^2/(1 + x^2) + 0.5*x^2 + 0.002*y^2"


@pytest.mark.parametrize("size", [3, 7])
def test_a_gap_beyond_all_hot_paths_keeps_the_direction_that_leads_to_it(size):
    def with_gap(depth):
        keys = GAP | {"potential": f"(14 - {depth}*exp(-(y - 40)^2/4))*{WALL}"}
        return found(**turned(keys, size, 2)).weights

    assert spans(with_gap(0), rotation(size, 1)) and spans(with_gap(11), rotation(size, 2))


def test_a_slow_variable_is_kept_among_many_that_matter_a_little():
    bath = "4*(a - 0.1*x)^2 + 5*(b - a)^2 + 3*(c - b)^2 + 3*(d - c)^2"
    keys = GAP | {"variables": list("xyabcd"), "start": [-1.2, 0, 0, 0, 0, 0]}
    plain, gap = (
        found(**keys, potential=f"(14 - {depth}*exp(-(y - 40)^2/4))*{WALL} + {bath}").weights
        for depth in (0, 11)
    )
    assert len(gap) == len(plain) + 1 and gap[..., 1].any() and not plain[..., 1].any()


@pytest.mark.parametrize(
    "keys",
    [
        {"friction": [1, 100], "reach": "max(x, y - 3) > 0.8"},
        {"friction": [1, 1e5], "potential": "(22 - 16*exp(-8*(y - 3)^2))*(x^2 - 1)^2 + y^2/2"},
    ],
)
def test_a_slow_variable_with_no_slope_near_the_start_is_kept(keys):
    assert found(**GAP | {"potential": "18*(x^2 - 1)^2 + y^2/2"} | keys) is None


def test_an_oblique_way_into_the_goal_is_kept():
    keys = GAP | {"potential": "18*(x^2 - 1)^2 + 0.002*y^2", "reach": "max(x, y - 60) > 0.8"}
    assert spans(found(**turned(keys, 5, 2)).weights, rotation(5, 2))


def test_a_remote_gap_with_sharp_edges_keeps_all_variables():
    force = ["-where(abs(y - 40) < 4, 3, 14)*x*(x^2 - 1)", "-0.004*y"]
    assert found(**GAP, force=force) is None


def test_a_free_dimer_on_a_line_has_the_rate_of_its_bond():
    """Its centre drifts for ever. The bond diffuses twice as fast as one bead."""
    bond = {"potential": "9*(x^2 - 1)^2", "start": [-1], "dt": 0.001, "reach": "x > 0.8"}
    beads = {key: bond[key].replace("x", "(b - a)") for key in ("potential", "reach")}
    beads |= {"variables": ["a", "b"], "start": [0, -1], "dt": 0.001}
    result = rl_rare.learn(rl_rare.define_system(**beads), quiet=True, threads=1).result
    exact = solve(rl_rare.define_system(**bond, variables=["x"], friction=0.5)).log_rate
    agrees(result, "log_rate", exact, 0.03)


SHELL = {"variables": list("xyz"), "features": {"r": "sqrt(x^2 + y^2 + z^2)"}, "reach": "r > 2.9"}
SHELL |= {"potential": "10*((sqrt(x^2 + y^2 + z^2) - 2)^2 - 1)^2", "start": [1, 0, 0], "dt": 0.001}


@pytest.mark.parametrize(
    ("keys", "hides"),
    [
        ({}, False),
        ({"force": [0.1, 0, 0]}, True),
        ({"force": ["-y", "x", 0]}, False),
        ({"kT": [1, 1, 1.1]}, True),
        ({"reach": "x > 2.9"}, True),
        ({"features": {"r": "abs(sqrt(x^2 + y^2 + z^2) - 0.7)"}}, True),
        ({"force": [0.1, 0, 0], "features": SHELL["features"] | {"a": "x + y", "b": "y"}}, False),
    ],
)
def test_features_are_set_aside_only_if_they_hide_something(keys, hides):
    assert (found(**SHELL | keys) is not None) == hides


GATE = {"variables": ["x", "y"], "potential": "(9 - 2*x)*(y^2 - 1)^2 + x^2/2", "friction": [10, 1]}
GATE |= {"start": [0, -1], "dt": 0.005, "reach": "y > 0.8"}


def test_a_slow_gate_that_the_features_leave_out_still_opens():
    system = rl_rare.define_system(**GATE, features={"u": "y"})
    run = rl_rare.learn(system, quiet=True, threads=1, estimate={"stderr": 0.04})
    agrees(run.result, "log_rate", solve(system).log_rate, 0.15)
    assert np.abs(run.force([[1.0, -0.7]])).all() and "features leave out" in run.result.notes[1]


@pytest.mark.parametrize(("friction", "warns"), [(30, False), (1e6, True)])
def test_paths_wait_for_a_slow_variable_that_many_others_keep_hidden(friction, warns):
    keys = GATE | {"variables": list("xyabc"), "start": [0, -1, 0, 0, 0], "features": {"u": "y"}}
    keys["potential"] = "(16 - x)*(y^2 - 1)^2 + x^2/2 + 4*(a - y)^2 + 5*(b - a^2)^2 + 3*(c - b)^2"
    system = rl_rare.define_system(**keys | {"friction": [friction, 1, 1, 1, 1], "dt": 0.002})
    landscape = prepared(system).question.wells.landscape
    assert any("The variable x changes too slowly" in text for text in landscape.warnings) == warns
    assert warns or landscape.wells[0].states[:, 0].std() == pytest.approx(1, abs=0.2)
    assert warns or 0.5 < landscape.wells[0].correlation * system.dt / friction < 2


def test_inertia_adds_the_velocity_but_no_second_force():
    line = {"variables": ["x"], "potential": "4*(x^2 - 1)^2", "start": [-1], "target": "x > 0.8"}
    directions = found(**turned(line, 5, 10), mass=1, dt=0.01, horizon=2)
    assert spans(directions.weights, np.kron(np.eye(2), rotation(5, 1)))
    assert spans(directions.actions, rotation(5, 1))


def test_an_angle_stays_an_angle():
    directions = found(
        variables=list("abcd"), period=360, start=[0] * 4, dt=1, horizon=100, friction=0.01,
        potential="3*cos(a*deg - b*deg) + cos(2*c*deg) + cos(d*deg)", target="cos(a*deg) < -0.9",
    )  # fmt: skip
    assert sorted(directions.weights[:, 0].tolist()) == [[0, 1, 0, 0], [1, 0, 0, 0]]
    assert [high - low for low, high in directions.cells] == [360, 360]


def test_a_current_is_pushed_along_its_own_direction():
    keys = {"variables": list("abcd"), "start": [0] * 4, "dt": 0.01, "horizon": 1, "s": 1}
    assert spans(found(**keys, observable={"B": [1, 0, -2, 0]}).actions, [[1, 0, -2, 0]])


def test_a_jump_has_no_slope_but_is_not_left_out():
    keys = {"variables": list("abcd"), "start": [0] * 4, "dt": 0.01, "horizon": 1, "s": 1}
    assert found(**keys, observable={"A": "a + 3*step(b)"}) is None


@pytest.mark.parametrize(
    ("change", "groups"),
    [
        ({}, 5),
        ({"potential": WELLS["potential"] + " + 0.1*x0*x1"}, 5),
        ({"potential": WELLS["potential"] + " + 8*(x0 - x1)^2"}, 4),
        ({"observable": {"end": WELLS["observable"]["end"] + " + 3*x2*x3"}}, 4),
        ({"observable": None, "target": "x0 > 0 and x1 > 0 and x2 > 0 and x3 + x4 > 1"}, 4),
        ({"observable": None, "target": "x0 > 1 or x1 > 1 or x2 > 1 or x3 + x4 > 2"}, 1),
    ],
)
def test_groups_are_joined_by_strong_forces_and_by_the_question(change, groups):
    directions = found(**{key: value for key, value in (WELLS | change).items() if value})
    assert (directions.groups if directions else 1) == groups


@pytest.mark.parametrize(
    ("keys", "approximator"),
    [(turned(BENT, 5, 20), "auto"), (turned(BENT, 5, 20), "mlp"), (WELLS, "auto")],
)
def test_both_rollouts_give_the_same_batch(keys, approximator):
    system = rl_rare.define_system(**keys)
    learner = make_learner(system, Settings(approximator=approximator), Workers())
    assert_rollouts_agree(learner)
    assert learner.task.directions


def test_turned_wells_of_unequal_depth_multiply(tmp_path):
    system = rl_rare.define_system(**turned(WELLS, 6, 30))
    keys = QUICK | {"estimate": {"paths": 8192}}
    run = rl_rare.learn(system, updates=300, out=tmp_path / "run", **keys)
    exact = sum(solve(rl_rare.define_system(**wells([kind]))).cgf for kind in KINDS)
    agrees(run.result, "cgf", exact, 0.04)
    deepest = list(run.result.details["directions"][0]["weights"].values())
    assert np.dot(deepest, rotation(6, 5)[0]) > 0.999
    page = (run.folder / "report.html").read_text()
    assert "Directions of the force" in page and page.count("data:image/png") == 3
    states = run.sample(5).x[:, 50]
    assert np.array_equal(rl_rare.load(run.folder).force(states, 0.5), run.force(states, 0.5))


def test_spectators_leave_a_rate_alone():
    line = {"variables": ["x"], "potential": "10*(x^2 - 1)^2", "start": [-1], "dt": 0.002}
    line["reach"] = "x > 0.8"
    system = rl_rare.define_system(**turned(line, 5, 200))
    run = rl_rare.learn(system, updates=150, estimate={"paths": 6000}, **QUICK)
    agrees(run.result, "log_rate", Mesh(line, -2, 0.8).log_rate(-1), 0.02)
    (direction,) = run.result.details["directions"]
    assert np.dot(list(direction["weights"].values()), rotation(5, 1)[0]) > 0.999
    # The basin that was chosen can be given back as a condition.
    again = rl_rare.define_system(**turned(line, 5, 200), basin=run.chosen["basin"])
    states = np.outer([-1, 0], rotation(5, 1)[0])
    assert again.model.holds("basin", states, 0.0).tolist() == [True, False]


def test_keys_that_were_meant_for_the_network_keep_it():
    system = rl_rare.define_system(**WELLS)
    run = rl_rare.learn(system, updates=0, basis={"hidden": [4]}, estimate={"paths": 10}, **QUICK)
    assert run.chosen["approximator"] == "mlp"


def test_directions_in_words():
    assert in_words({"x": 0.6, "y": -0.8, "z": 0.001}) == "0.60 x − 0.80 y"
    assert in_words({"x": -1.0, "y": 0.01}) == "−x"
    assert in_words(dict.fromkeys("abcd", 0.5), 2) == "0.50 a + 0.50 b and 2 more terms"
