"""A molecule's questions with every tuning constant as it is shipped, against brute force."""

import numpy as np
import pytest
import sympy

import rl_rare
from benchmarks import small_molecules as small


@pytest.mark.parametrize(
    ("name", "key", "known"),
    [
        ("two wells", "log_rate", small.KNOWN["two wells"]),
        ("a side well", "log_rate", small.KNOWN["a side well"]),  # whose barrier is sharp
        ("by a horizon", "log_prob", small.CHANCES["by a horizon"][1]),
    ],
)
def test_the_shipped_defaults_agree_with_brute_force(name, key, known):
    settings = {"quiet": True, "threads": 1, "platform": "Reference", "estimate": {"stderr": 0.25}}
    result = rl_rare.learn(small.named(name), **settings).result
    stderr = getattr(result, f"{key}_stderr")
    assert stderr < 0.28 and not result.warnings
    assert getattr(result, key) == pytest.approx(known[0], abs=3 * np.hypot(known[1], stderr))


def test_a_trap_behind_a_higher_barrier_than_the_way_out_counts():
    """A trap leaves the flux alone, so it lengthens the mean time as it adds to the weight."""
    wells = "4*(1 - cos(31.4159*(r - 0.6))) + 2e5*(r - 0.6)^8"
    walled = f"{wells} + 30*exp(-((r - 0.5)/0.06)^2)"
    trapped = f"{wells} + 8*exp(-((r - 0.5)/0.06)^2) - 8*exp(-((r - 0.4)/0.06)^2)"

    def weight(energy, least):
        r = np.linspace(least, 0.7, 2000)
        return np.trapezoid(r**2 * np.exp(-sympy.lambdify("r", sympy.sympify(energy))(r)), r)

    wait = small.dumbbell_times(walled, 0.6, 0.77, 200).mean()
    known = -np.log(wait * weight(trapped, 0.2) / weight(walled, 0.5))
    settings = {"quiet": True, "threads": 1, "platform": "Reference", "estimate": {"stderr": 0.3}}
    molecule = small.dumbbell(trapped, 0.6, reach="r > 0.77")
    result = rl_rare.learn(molecule, **settings, training={"max_steps": 6e6}).result
    assert known < -np.log(wait) - 6
    assert result.log_rate == pytest.approx(known, abs=1.0)
    assert "In search of traps" in result.notes[0]


def test_a_trap_along_a_feature_that_reach_does_not_use_counts():
    name, settings = "a trap along another feature", {"quiet": True, "threads": 1}
    settings |= {"platform": "Reference", "training": {"max_steps": 2.6e6}}
    result = rl_rare.learn(small.named(name), **settings).result
    assert result.log_rate == pytest.approx(small.KNOWN[name][0], abs=1.2)  # the trap makes 4
    assert "along gate. They stopped at a further well" in result.notes[0]


def test_a_hole_far_up_a_wall_only_ends_the_search_for_traps():
    energy = "4*(1 - cos(31.4159*(r - 0.6))) + 14*exp(-((r - 0.5)/0.06)^2) - (0.43/r)^20"
    molecule = small.dumbbell(energy, 0.6, reach="r > 0.77")
    settings = {"quiet": True, "threads": 1, "platform": "Reference", "updates": 27}
    result = rl_rare.learn(molecule, **settings).result
    assert result.log_rate is not None and "blew up" in result.notes[0]
