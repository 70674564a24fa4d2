"""Points inside a target, and the cells of periodic variables."""

import numpy as np
import pytest

from rl_rare.envs.definition.keys import define_system
from rl_rare.envs.errors import InputError
from rl_rare.envs.models import mueller_brown
from rl_rare.envs.regions import search as target

PLANE = {"variables": ["x", "y"], "start": [0, 0.5], "dt": 0.01, "horizon": 1}


def plane(**keys):
    return define_system(**PLANE | keys)


def ring(start=0, **keys):
    return plane(**{"period": {"x": "2*pi"}, "potential": "cos(x) - x", "start": [start, 0]} | keys)


def test_each_part_gets_one_point_and_the_nearest_comes_first():
    system = plane(target="x > 3 or x < -2")
    points = target.points_inside(system, 5)
    assert target.variables(system) == [0]
    np.testing.assert_allclose(points, [[-2.2, 0.5], [3.3, 0.5]], rtol=0.02)
    np.testing.assert_array_equal(target.points_inside(system, 1), points[:1])


@pytest.mark.parametrize(("unit", "origin"), [(1, 0), (1e-9, 0), (1e6, -3e8)])
def test_a_small_disc_is_found_in_any_units(unit, origin):
    system = plane(
        parameters={"L": unit, "o": origin},
        kT="L^2",
        start=["o", "o"],
        target="(x - o - 3*L)^2 + (y - o + L)^2 < (1e-4*L)^2",
    )
    (point,) = (target.points_inside(system, 4) - origin) / unit
    assert np.hypot(*(point - [3, -1])) < 1e-4


def test_the_deepest_well_is_found_past_shallower_ones():
    system = define_system(**mueller_brown.DEFINITION | {"guide": None, "target": "U < -146.6"})
    np.testing.assert_allclose(target.points_inside(system, 4), [[-0.558, 1.442]], atol=0.03)


def test_a_box_in_twelve_dimensions_is_found():
    names = [f"x{i}" for i in range(12)]
    box = " and ".join(f"0.9 < {name} < 1.1" for name in names)
    (point,) = target.points_inside(plane(variables=names, start=[0] * 12, target=box), 4)
    assert np.abs(point - 1).max() < 0.1


def test_a_guide_need_not_give_the_velocities_that_a_target_asks_for():
    keys = {"mass": 1, "target": "x > 1 and v_y < -2"}
    system = plane(guide=[2, 0], **keys)
    assert target.variables(system) == [0, 3]
    np.testing.assert_allclose(target.points_inside(system, 3), [[1.1, 0.5, 0, -2.2]], rtol=0.03)
    with pytest.raises(InputError, match="guide: it is not inside"):
        plane(guide=[2, 0, 0, 0], **keys)


@pytest.mark.parametrize("condition", ["x^2 < -1", "x > 1 and x < 0", "sin(x) > 2", "t > 2"])
def test_an_empty_target_is_refused(condition):
    with pytest.raises(InputError, match="nothing seems to satisfy"):
        plane(target=condition)


@pytest.mark.parametrize(
    ("condition", "start", "arc"),
    [
        ("abs(x) < 0.3", 3, 0.6),
        ("abs(x - pi) < 0.3", 0, 0.6),
        ("2 < x < 4", -1, 2),
        ("-1 < x < 4.5", 5, 5.5),
        ("(x - 3)^2 + (y - 2)^2 < 0.09", -2, 0.6),
        ("abs(x) > 2.5", 0, 2 * np.pi - 5),
        ("cos(x) < -0.5", 100, 2 * np.pi / 3),
        ("x > 2.5", -1, np.pi - 2.5),
        ("x > 5", 4, 2 * np.pi - 5),
    ],
)
def test_the_seam_takes_nothing_from_a_target(condition, start, arc):
    system = ring(start, target=condition)
    circle = np.stack([np.linspace(7, 7 + 2 * np.pi, 10_000), np.full(10_000, 2.0)], axis=1)
    hits = system.model.end(system.wrap(circle), 1)
    assert 2 * np.pi * hits.mean() == pytest.approx(arc, abs=0.002)
    (low, high), other = system.cells
    assert other is None and low <= system.start[0] < high
    assert np.exp(1j * system.start[0]) == pytest.approx(np.exp(1j * start))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"target": "x > 2.5"}, "target: it is neither periodic nor bounded in x"),
        ({"target": "x > 4", "guide": [5, 0]}, "neither periodic nor bounded"),
        ({"target": "1 < x < 9"}, "neither periodic nor bounded"),
        ({"target": "abs(x - 2*pi) < 0.3"}, "To count turns"),
        ({"target": "y > 1", "potential": "x^2*y"}, "force: it is not periodic in x"),
        ({"target": "y > 1", "period": {"x": 6}}, "force: it is not periodic in x"),
        ({"observable": {"A": "sqrt(x)"}, "s": 1}, "A: it is not periodic"),
        ({"observable": {"B": [0, "x*t"]}, "s": 1}, "B: it is not periodic"),
        ({"observable": {"end": "(x - 1)^2"}, "s": 1}, "end: it is not periodic"),
        ({"target": "y > 1", "period": {"x": 0}}, "period: expected a positive"),
        ({"target": "y > 1", "period": {"z": 1}}, "period: 'z' is not a variable"),
    ],
)
def test_what_depends_on_the_seam_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        ring(**keys)


def test_a_stated_cell_settles_it_and_a_rounded_period_passes():
    system = ring(-1, period={"x": [0, "2*pi"]}, potential="x^2", target="x > 6", guide=[-0.1, 0])
    assert system.cells == ((0, 2 * np.pi), None)
    assert (system.start[0], system.guide[0]) == pytest.approx((2 * np.pi - 1, 2 * np.pi - 0.1))
    assert ring(period={"x": 6.283}, target="cos(x) < -0.9").cells[0] == (0, 6.283)
