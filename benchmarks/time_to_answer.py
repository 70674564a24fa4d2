"""CPU seconds to a 5% error, against rivals: `python -m benchmarks.time_to_answer [METHOD ...]`.

An error is the root mean square over seeds of estimate / exact − 1. Times are on one core, with the
pilot and training but without imports and compilation. `pytams` needs the `peers` extra.
"""

from __future__ import annotations

import argparse
import importlib.util
import math
import os
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from benchmarks.catalogue import Case
from benchmarks.peers import weighted_ensemble
from benchmarks.peers.brute_force import seconds_per_step
from benchmarks.peers.plans import PLANS, case_of, straight
from benchmarks.timing import prepared, show, use_one_core
from rl_rare.result import Result

GOAL = 0.05
REPLICAS, PATIENCE = 20, 40.0  # of one run of pyTAMS, and its wall seconds
HEADS = ["system", "method", "seeds", "mean / exact", "error", "seconds", "to 5%", "remark"]
Output = TypeVar("Output")


def timed(work: Callable[[], Output]) -> tuple[Output, float]:
    """With the CPU seconds of this process and of its workers."""

    def clock() -> float:
        return time.process_time() + sum(os.times()[2:4])

    began = clock()
    return work(), clock() - began


def row(case: Case, runs: list[tuple[float, float]], least: float, remark: str = "") -> list[Any]:
    """From estimates and their seconds. The mean of n unbiased runs has 1/√n of one run's error.

    A method gets no credit for an error below `least`, since a shorter run may not be possible.
    """
    estimates, seconds = np.transpose(runs)
    ratios = estimates / math.exp(case.exact)
    error = math.sqrt(np.mean((ratios - 1) ** 2))
    needed = f"{seconds.mean() * (max(error, least) / GOAL) ** 2:.2g}"
    # Where no run comes near the answer, the error is 100% and says nothing of the variance.
    needed = needed if ratios.max() > 0.1 else "no estimate"
    figures = f"{ratios.mean():.3g}", f"{error:.1%}", f"{seconds.mean():.3g}"
    return [len(runs), *figures, needed, remark]


def ours(case: Case, seeds: int) -> list[Any]:
    system = case.system()

    def learn(seed: int) -> Result:
        learner = prepared(system, seed=seed, estimate={"stderr": GOAL})
        while not learner.finished:
            learner.advance()
        return learner.estimate()

    learn(seeds)  # compiles
    runs = [timed(partial(learn, seed)) for seed in range(seeds)]
    results = [vars(result) for result, _ in runs]
    errors, bars = np.transpose([case.error(result) for result in results])
    remark = f"rms of error/σ {np.sqrt(np.mean((errors / bars) ** 2)):.2f}, "
    remark += f"{sum(bool(result['warnings']) for result in results)} warned"
    estimates = np.exp(np.where(np.isfinite(errors), case.exact + errors, -np.inf))
    return row(case, list(zip(estimates, (t for _, t in runs), strict=True)), GOAL, remark)


def ensemble(case: Case, seeds: int, knows_routes: bool = True) -> list[Any]:
    system, plan = case.system(), PLANS[case.name]
    plan = plan if knows_routes else straight(plan)
    run = partial(weighted_ensemble.estimate, system)
    run(replace(plan, walkers=1), 0)  # compiles
    return row(case, [timed(partial(run, plan, seed)) for seed in range(seeds)], GOAL)


def brute_force(case: Case, seeds: int) -> list[Any]:
    """It needs 1 / GOAL² events, so only the time of a step has to be measured."""
    system = case.system()
    each, steps = seconds_per_step(system), (system.steps or 1 / system.dt) / math.exp(case.exact)
    return ["", "", "", "", f"{each * steps / GOAL**2:.2g}", f"{1e9 * each:.3g} ns a step"]


def pytams(case: Case, seeds: int) -> list[Any]:
    if case.key != "log_prob":
        return ["", "", "", "", "", "it gives probabilities, not rates"]
    if not importlib.util.find_spec("pytams"):
        return ["", "", "", "", "", "not installed: it comes with the peers extra"]
    from benchmarks.peers.splitting import estimate

    estimate(case.name, 2, 0, 0.0)  # compiles
    runs: list[tuple[float, float]] = []
    for seed in range(seeds):
        p, seconds = timed(partial(estimate, case.name, REPLICAS, seed, PATIENCE))
        if p is None:
            return [seed + 1, "", "", "", "no estimate", f"stopped after {seconds:.2g} CPU s"]
        runs.append((p, seconds))
    return row(case, runs, GOAL)


# Each method, with its usual number of seeds.
METHODS: dict[str, tuple[Callable[[Case, int], list[Any]], int]] = {
    "ours": (ours, 6),
    "ensemble": (ensemble, 24),
    "straight": (partial(ensemble, knows_routes=False), 8),
    "brute": (brute_force, 1),
    "pytams": (pytams, 4),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("methods", nargs="*", help=f"of {', '.join(METHODS)}; by default all")
    parser.add_argument("--systems", nargs="+", choices=PLANS, default=list(PLANS))
    parser.add_argument("--seeds", type=int)
    arguments = parser.parse_args()
    use_one_core()

    def rows() -> Iterator[list[Any]]:
        for system in arguments.systems:
            for name in arguments.methods or METHODS:
                method, seeds = METHODS[name]
                yield [system, name, *method(case_of(system), arguments.seeds or seeds)]

    show(HEADS, rows())


if __name__ == "__main__":
    main()
