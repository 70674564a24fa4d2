"""A molecule's questions with every tuning constant as it is shipped, against brute force."""

import numpy as np
import pytest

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
