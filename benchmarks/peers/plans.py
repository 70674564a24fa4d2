"""What an expert would tell the weighted ensemble: `python -m benchmarks.peers.plans` tests it.

The expert knows the wells, the saddles and the routes between them, and none of that is charged
for. This halves and doubles each number of a plan, on other seeds than the benchmark's.
"""

from __future__ import annotations

import argparse
import math
import time
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from benchmarks.catalogue import Case, cases, first_passage_cases
from benchmarks.peers.weighted_ensemble import Plan, estimate
from benchmarks.relatives import keys_of, rotation, turned
from benchmarks.timing import show

# Points on the paths of least energy, from the start until the last barrier is well behind.
_RING = (-1.11, 0.0), (-0.9, 0.6), (-0.35, 0.95), (0.5, 0.95)
_MUELLER_BROWN = (
    *((0.62, 0.03), (0.42, 0.06), (0.28, 0.18), (0.15, 0.41), (-0.05, 0.47)),
    *((-0.45, 0.48), (-0.72, 0.54), (-0.92, 0.71)),
)
_UPPER = (-1.05, -0.04), (-0.9, 0.6), (-0.62, 1.1), (0.0, 1.54), (0.62, 1.1), (0.8, 0.8)
_LOWER = (-1.05, -0.04), (-0.3, -0.3), (0.3, -0.3)
_OBLIQUE = tuple(map(tuple, rotation(20, 2)))

_THREE_HOLES = Plan((_UPPER, _LOWER), (1, 0), 0.1, 1, 8, steps=30_000, burn_in=4000, radius=0.3)
PLANS = {
    "two_channel": Plan((_RING, tuple((x, -y) for x, y in _RING)), (1.11, 0), 0.24, 5, 250),
    "mueller_brown": Plan((_MUELLER_BROWN,), (-0.56, 1.44), 0.025, 1, 150),
    "double_well_rate": Plan(
        (((-1, 0), (0.25, 0)),), (1, 0), 0.03, 1, 60, 2000, 400, radius=0.2, plane=((1,), (0,))
    ),
    "three_holes_rate": _THREE_HOLES,
    "three_holes_rate_20d": replace(_THREE_HOLES, plane=_OBLIQUE),
}


def case_of(name: str) -> Case:
    known = cases() | first_passage_cases()
    if name != "three_holes_rate_20d":
        return known[name]
    keys = turned(keys_of("three_holes_rate"), 20, 3)
    return replace(known["three_holes_rate"], name=name, file=None, keys=keys)


def straight(plan: Plan) -> Plan:
    """For an expert who knows only where the paths begin and end."""
    return replace(plan, routes=((plan.routes[0][0], plan.goal),))


def neighbours(plan: Plan) -> Iterator[tuple[str, Plan]]:
    """Each costs about as much as the plan does."""
    yield "as it is", plan
    yield "straight line", straight(plan)
    for factor in 0.5, 2:
        walkers = round(plan.walkers * factor)
        yield f"width × {factor}", replace(plan, width=plan.width * factor, walkers=walkers)
        if (interval := int(plan.interval * factor)) > 0:
            yield f"interval {interval}", replace(plan, interval=interval)
        if plan.steps:
            yield (
                f"walkers {walkers}",
                replace(plan, walkers=walkers, steps=int(plan.steps / factor)),
            )


def trial(case: Case, plan: Plan, seeds: int) -> list[str]:
    system = case.system()
    estimate(system, replace(plan, walkers=1), 0)  # compiles
    began = time.process_time()
    ratios = np.array([estimate(system, plan, 1000 + seed) for seed in range(seeds)])
    seconds, ratios = (time.process_time() - began) / seeds, ratios / math.exp(case.exact)
    error = np.sqrt(np.mean((ratios - 1) ** 2))
    return [f"{x:.3g}" for x in (ratios.mean(), error, seconds, seconds * (error / 0.05) ** 2)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("system", choices=PLANS)
    parser.add_argument("--seeds", type=int, default=32)
    arguments = parser.parse_args()
    case = case_of(arguments.system)
    plans = neighbours(PLANS[case.name])
    rows = ([name, *trial(case, plan, arguments.seeds)] for name, plan in plans)
    show(["plan", "mean / exact", "error", "seconds", "seconds to 5%"], rows)


if __name__ == "__main__":
    main()
