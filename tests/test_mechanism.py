"""The picture of a first passage: its committor, its density and its coordinates."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.integrate import cumulative_trapezoid

import rl_rare
from rl_rare.envs.gym.render import draw_paths
from rl_rare.envs.task import Task
from rl_rare.reports.mechanism import draw_mechanism
from rl_rare.reports.projection import Projection

QUICK = {"quiet": True, "threads": 1, "training": {"forces": 1}, "estimate": {"paths": 500}}
TRAP = {"variables": ["x"], "potential": "x^2/2", "start": [0], "dt": 0.05, "horizon": 1}


def test_the_curves_of_a_double_well_are_those_of_transition_path_theory(tmp_path):
    keys = {"variables": ["x"], "potential": "12*(x^2 - 1)^2", "start": [-1], "dt": 2e-3}
    system = rl_rare.define_system(**keys, reach="x > 0.8", basin="x < -0.8")
    run, figure = rl_rare.learn(system, updates=200, out=tmp_path, **QUICK), Figure()
    draw_mechanism(figure, run, run.sample(1000))
    (x, committor), (_, density) = (axes.lines[0].get_data() for axes in figure.axes[:2])
    inside, energy = np.abs(x) < 0.7, 12 * (x**2 - 1) ** 2
    exact = cumulative_trapezoid(np.exp(energy) * (np.abs(x) < 0.8), x, initial=0)
    exact /= exact[-1]
    assert np.abs(committor - exact)[inside].max() < 0.08
    reactive = np.exp(-energy) * exact * (1 - exact)
    reactive /= reactive.sum() * (x[1] - x[0])
    assert np.abs(density - reactive)[inside].max() < 0.15 * reactive.max()
    page = (tmp_path / "report.html").read_text()
    assert "could not be drawn" not in page and "to reach" in page and "ac_lambda" in page


@pytest.mark.parametrize(
    "keys", [{"reach": "x > 3", "equilibrate": 0.5}, {"avoid": "abs(x) > 0.7"}]
)
def test_paths_that_end_early_have_all_their_pictures(keys, tmp_path):
    rl_rare.learn(rl_rare.define_system(**TRAP | keys), updates=30, out=tmp_path, **QUICK)
    page = (tmp_path / "report.html").read_text()
    assert page.count("data:image/png") == 4 and "<th>horizon</th><td>1</td>" in page


def test_each_path_has_a_dot_at_its_own_end():
    x, axes = np.ones((2, 5000, 1)), Figure().add_subplot()
    x[0, 7], x[0, 8:] = 3, np.nan
    draw_paths(axes, Task.of(rl_rare.define_system(**TRAP, reach="x > 2")), x)
    np.testing.assert_allclose(axes.lines[-1].get_xydata(), [[7 * 0.05, 3], [4999 * 0.05, 1]])


@pytest.mark.parametrize(
    ("keys", "names"),
    [
        ({"variables": ["a"], "mass": 1}, ("a", "v_a")),
        ({"variables": ["a", "b"], "mass": 1}, ("a", "b")),
        ({"variables": list("abcd")}, ("b", "direction 2")),
        ({"variables": list("abcd"), "features": {"gap": "a - b"}}, ("gap",)),
    ],
)
def test_the_coordinates_are_the_features_or_those_of_the_force(keys, names):
    start = [0] * len(keys["variables"])
    system = rl_rare.define_system(**keys, start=start, dt=0.1, horizon=1, reach="a > 2")
    directions = [{"weights": {"b": 1.0}}, {"weights": {"c": 0.6, "d": 0.8}}]
    assert Projection.choose(system, directions).names == names
