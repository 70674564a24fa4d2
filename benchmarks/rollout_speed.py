"""An update through Gymnasium against a compiled one: `python -m benchmarks.rollout_speed`."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import rl_rare
from benchmarks import timing


def speed() -> Iterator[list[Any]]:
    """One force's update on one core."""
    timing.use_one_core()
    contenders = {}
    for name, paths, approximator, rollout in (
        ("double_well_10d", 256, "mlp", "compiled"),
        ("double_well_10d", 256, "mlp", "stepped"),
        ("mueller_brown", 64, "mlp", "compiled"),
        ("mueller_brown", 64, "mlp", "stepped"),
        ("mueller_brown", 64, "spline", "stepped"),
    ):
        training = {"paths": paths, "forces": 1, "heat": 1}
        keys = {"approximator": approximator, "rollout": rollout, "training": training}
        learner = timing.prepared(rl_rare.builtin_system(name), 1, **keys)
        label = f"{name} | {paths} | {approximator} | {rollout}"
        contenders[label] = partial(timing.train, learner, 1)
    for label, seconds in timing.in_turn(contenders, rounds=5).items():
        yield [label, f"{1e3 * seconds:.0f}"]


if __name__ == "__main__":
    timing.show(["system", "paths", "approximator", "rollout", "ms an update"], speed())
