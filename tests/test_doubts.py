"""What a definition is warned of, and the sets of a first passage."""

import numpy as np
import pytest

from rl_rare.envs.definition.keys import define_system
from rl_rare.envs.errors import InputError

PLANE = {"variables": ["x", "y"], "start": [0, 0], "dt": 0.01, "horizon": 1}
RING = {"period": {"x": "2*pi"}, "potential": "cos(x)"}


def plane(**keys):
    return define_system(**PLANE | keys)


@pytest.mark.parametrize(
    ("name", "advice"),
    [
        ("beta", "'kT: 1/beta'"),
        ("k_BT", "'kT: k_BT'"),
        ("T", "'kT: kB*T'"),
        ("γ", "'friction: γ'"),
        ("D", "'diffusion: D'"),
        ("m", "'mass: m'"),
        ("dt", "The key dt is given without it"),
        ("height", "no effect."),
    ],
)
def test_an_unused_parameter_leads_to_its_key(name, advice):
    (warning,) = plane(parameters={name: 4}, target="x > 1").warnings
    assert f"parameter {name} is unused" in warning and advice in warning


def test_a_parameter_is_used_only_if_a_key_needs_it():
    parameters = {"a": 1, "b": "2*a", "c": 3, "d": "c", "e": 1, "f": 7, "g": 1}
    system = plane(
        name="c",
        parameters=parameters,
        potential="k*y^2; k = b; beta = g",
        start={"x": "e", "y": 0},
        period={"x": [0, "f"]},
        target="y > 90*deg",
    )
    assert [warning.split(" is unused")[0].split()[-1] for warning in system.warnings] == [
        *("c", "d", "g", "beta")
    ]
    assert system.model.end(np.array([[0, 1.57], [0, 1.571]]), 1).tolist() == [0, 1]


def test_a_name_of_ones_own_comes_before_deg():
    assert plane(parameters={"deg": 2}, start=["deg", 0], target="x > 3").start == (2, 0)


@pytest.mark.parametrize("key", ["temperature", "Temp", "beta", "kBT"])
def test_other_names_of_the_temperature_lead_to_kT(key):
    with pytest.raises(InputError, match=f"unknown key '{key}'. Write it as 'kT: "):
        plane(target="x > 1", **{key: 300})


def test_delta_is_not_taken_for_diracs():
    assert "Dirac" in plane(potential="5*delta(x - 2)", target="x > 3").warnings[0]
    assert not plane(potential="select(delta(x), 1, sin(x)/x)", target="x > 3").warnings


@pytest.mark.parametrize("key", ["target", "reach", "avoid"])
@pytest.mark.parametrize(
    ("cell", "condition", "cut"),
    [
        (["-pi", "pi"], "abs(x - pi) < 0.3", True),
        (["-pi", "pi"], "(x + 3.1)^2 + (y - 2)^2 < 0.01", True),
        (["-pi", "pi"], "2 < x < 2.5 or 4 < x < 4.5", True),
        ([0, "2*pi"], "abs(x) > 1.5", True),
        (["-pi", "pi"], "abs(x) > 2.5", False),
        (["-pi", "pi"], "x > 2.5", False),
        (["-pi", "pi"], "2.5 < x < 3.1416", False),
        (["-pi", "pi"], "abs(x - pi) < 0.3 or abs(x + pi) < 0.3", False),
        ([-3.14, 3.14], "cos(x) < -0.9", False),
    ],
)
def test_a_stated_cell_that_cuts_a_set_is_warned_of(key, cell, condition, cut):
    system = plane(period={"x": cell}, start=[1, 0], **{key: condition})
    assert [f"of x cuts {key}" in warning for warning in system.warnings] == [True] * cut


@pytest.mark.parametrize(
    ("start", "sets"),
    [
        (2, {"reach": ("abs(x - pi) < 0.3", 0.6), "avoid": ("abs(x) < 0.5", 1)}),
        (0, {"reach": ("abs(x - pi) < 0.3", 0.6), "basin": ("abs(x) < 0.5", 1)}),
        (1, {"reach": ("cos(x) < -0.5", 2 * np.pi / 3), "avoid": ("-0.5 < x < 0.5", 1)}),
        (1, {"avoid": ("abs(x) < 0.5", 1)}),
        (1, {"avoid": ("abs(x) < 0.5", 1), "target": ("2 < x < 4", 2)}),
        (-1, {"reach": ("x > 2.5", np.pi - 2.5), "avoid": ("abs(x + 2) < 0.5", 1)}),
    ],
)
def test_the_seam_takes_nothing_from_any_set(start, sets):
    conditions = {name: text for name, (text, _) in sets.items()}
    system = plane(start=[start, 0], horizon=None if "basin" in sets else 1, **RING, **conditions)
    circle = system.wrap(np.column_stack([np.linspace(7, 7 + 2 * np.pi, 10_000), np.zeros(10_000)]))
    assert system.warnings == ()
    for name, (_, arc) in sets.items():
        found = 2 * np.pi * system.model.holds(name, circle, 0.0).mean()
        assert found == pytest.approx(arc, abs=0.002)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"avoid": "x > 2.5", **RING}, "avoid: it is neither periodic nor bounded"),
        ({"reach": "abs(x - 5) < 0.3", "avoid": "abs(x + 2) < 0.3", **RING}, "over one turn"),
        ({"reach": "x > 2", "avoid": "-4 < x < -3", "start": [-1, 0], **RING}, "nor bounded"),
        ({"reach": "abs(x - 2*pi) < 0.3", **RING}, "reach: it lies whole periods"),
        ({"reach": "x > 4", "period": {"x": [-3, 3]}}, r"x stays in \[-3, 3\)"),
        ({"reach": "x > -1"}, "start: it is inside reach"),
        ({"reach": "x > 1", "avoid": "x <= 0"}, "start: it is inside avoid"),
        ({"reach": "x > 1", "avoid": "x > 2"}, "avoid: it overlaps reach"),
        ({"reach": "x > 2", "avoid": "abs(x) > 1"}, "avoid: it overlaps reach"),
        ({"reach": "x > 1", "basin": "sin(x)^2 < 0.1", "horizon": None}, "basin: it overlaps"),
        ({"reach": "x > 1", "avoid": "x^2 < -1"}, "avoid: nothing seems"),
        ({"reach": "x > 1", "basin": "1 < y < 0", "horizon": None}, "basin: nothing seems"),
    ],
)
def test_sets_with_no_plain_meaning_are_refused(keys, message):
    with pytest.raises(InputError, match=message):
        plane(**keys)


@pytest.mark.parametrize(
    ("keys", "warning"),
    [
        ({"reach": "x >= 1", "basin": "x <= 1", "horizon": None}, None),
        ({"reach": "x >= 1 and y >= 0", "avoid": "x >= 1 and y <= 0"}, None),
        ({"reach": "cos(x) <= 0", "basin": "cos(x) >= 0", "horizon": None, **RING}, None),
        ({"reach": "x > 1 and t < 0.5", "avoid": "x > 1 and t > 0.6"}, None),
        ({"reach": "x > 1", "avoid": "y > 1"}, None),
        ({"target": "x > 1", "avoid": "x > 2"}, None),
        ({"target": "x > 2", "avoid": "x > 1 and t < 0.5"}, None),
        ({"reach": "x > 1", "avoid": "(x + 1)^2 + y^2 > 9"}, "counts as reach"),
        ({"target": "x > 2", "avoid": "x > 1"}, "no path can count"),
    ],
)
def test_sets_that_touch_or_meet_far_off_are_taken(keys, warning):
    assert [warning in each for each in plane(**keys).warnings] == [True] * bool(warning)
