"""Time to a 5% error in p: `python -m benchmarks.time_to_answer [PART ...]`.

Errors are root mean squares over seeds, against the exact answers. Times are CPU seconds on one
core, with the pilot and training but without imports and compilation. `splitting` needs the `peers`
extra. On a quiet machine the parts take about: brute 10 s, short 30 s, light 2 min, splitting 2 min
and default 5 min.
"""

from __future__ import annotations

import argparse
import math
import os
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, TypeVar

import numpy as np

from benchmarks.catalogue import Case, cases
from benchmarks.peers.brute_force import count_hits
from benchmarks.timing import prepared, show, use_one_core
from rl_rare.envs.numerics.noise import noise_key
from rl_rare.result import Result

SYSTEMS = "bridge", "two_channel", "cold_two_channel", "mueller_brown"
GOAL = 0.05
REPLICAS, PATIENCE = 20, 20.0  # of one splitting run, and its seconds
Output = TypeVar("Output")


def timed(work: Callable[[], Output]) -> tuple[Output, float]:
    """With the CPU seconds of this process and of its workers."""
    began = sum(os.times()[:4])
    return work(), sum(os.times()[:4]) - began


def relative_error(ratios: list[float]) -> float:
    return float(np.sqrt(np.mean((np.array(ratios) - 1) ** 2)))


def learn(case: Case, seed: int, settings: dict[str, Any]) -> Result:
    learner = prepared(case.system(), seed=seed, **settings)
    while not learner.finished:
        learner.advance()
    return learner.estimate()


def ours(settings: dict[str, Any], chosen: list[Case], seeds: int) -> Iterator[list[Any]]:
    """Nothing is extrapolated: an error that comes from a poor force does not fall as 1/√time."""
    yield ["system", "seeds", "error in p", "seconds", "runs that warned"]
    for case in chosen:
        learn(case, 0, {"updates": 2, "estimate": {"paths": 16}})  # compiles
        runs = [timed(partial(learn, case, seed, settings)) for seed in range(seeds)]
        ratios = [math.exp((run.log_prob or -math.inf) - case.exact) for run, _ in runs]
        seconds = np.mean([seconds for _, seconds in runs])
        warned = sum(bool(run.warnings) for run, _ in runs)
        yield [case.name, seeds, f"{relative_error(ratios):.1%}", f"{seconds:.3g}", warned]


def bare_paths(case: Case, seeds: int) -> tuple[int, int, float]:
    """Hits, undriven paths, and the seconds for each path."""
    system = case.system()
    count_hits(system, 0, 1)  # compiles
    runs = [timed(partial(count_hits, system, noise_key(seed), 100)) for seed in range(seeds)]
    hits, paths = np.sum([counts for counts, _ in runs], axis=0)
    return hits, paths, sum(seconds for _, seconds in runs) / paths


def brute(chosen: list[Case], seeds: int) -> Iterator[list[Any]]:
    """The count of hits is binomial, so the paths that a given error needs are known exactly."""
    yield ["system", "hits", "expected", "ns a step", "paths to 5%", "seconds to 5%, extrapolated"]
    for case in chosen:
        p, (hits, paths, each) = math.exp(case.exact), bare_paths(case, seeds)
        needed = (1 - p) / (p * GOAL**2)
        figures = p * paths, 1e9 * each / case.system().steps, needed, needed * each
        yield [case.name, hits, *(f"{figure:.3g}" for figure in figures)]


def splitting(chosen: list[Case], seeds: int) -> Iterator[list[Any]]:
    """Runs are unbiased, so the error of their mean falls as 1/√time.

    With a perfect score, N replicas make N |ln p| branches and the variance is |ln p| / N.
    The last column prices those branches as whole paths of brute force, with no bookkeeping.
    """
    from benchmarks.peers.splitting import estimate

    heads = [
        "system",
        "seeds",
        "mean / exact",
        "error in p",
        "seconds",
        "seconds to 5%, extrapolated",
    ]
    yield [*heads, "the same with a perfect score", "and with no bookkeeping"]
    for case in chosen:
        estimate(case.name, 2, 0, 0.0)  # compiles
        runs = []
        while len(runs) < seeds and all(run.p is not None for run, _ in runs):
            runs.append(timed(partial(estimate, case.name, REPLICAS, len(runs), PATIENCE)))
        seconds, paths = np.mean([(seconds, run.paths) for run, seconds in runs], axis=0)
        ratios = [(run.p or 0.0) / math.exp(case.exact) for run, _ in runs]
        error = relative_error(ratios)
        figures = [f"{np.mean(ratios):.2g}", f"{error:.0%}", f"{seconds:.3g}"]
        figures.append(f"{seconds * (error / GOAL) ** 2:.2g}")
        # Where no run comes near the answer, the error is 100% and says nothing of the variance.
        if runs[-1][0].p is None or max(ratios) < 0.1:
            figures[1::2] = "no estimate", ""
        branches = (case.exact / GOAL) ** 2
        each = seconds / paths, bare_paths(case, 1)[2]
        yield [case.name, len(runs), *figures, *(f"{branches * cost:.2g}" for cost in each)]


def one_force(updates: int) -> dict[str, Any]:
    return {"updates": updates, "training": {"forces": 1}, "estimate": {"paths": 4000}}


# Each part, with its usual number of seeds.
PARTS = {
    "brute": (brute, 4),
    "short": (partial(ours, one_force(200)), 8),
    "light": (partial(ours, one_force(800)), 8),
    "splitting": (splitting, 6),
    "default": (partial(ours, {}), 2),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(PARTS)}; by default all")
    parser.add_argument("--systems", nargs="+", choices=SYSTEMS, default=SYSTEMS)
    parser.add_argument("--seeds", type=int)
    arguments = parser.parse_args()
    use_one_core()
    for name in arguments.parts or PARTS:
        part, seeds = PARTS[name]
        print(f"\n{name}")
        rows = part([cases()[system] for system in arguments.systems], arguments.seeds or seeds)
        show(next(rows), rows)


if __name__ == "__main__":
    main()
