"""Rates of particles, beside forward flux sampling: `python -m benchmarks.particle_rates`.

`peers/seven_discs.c` is the brute force for the cluster. Compiling is counted for no one.
"""

from __future__ import annotations

import argparse
import math
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import rl_rare
from benchmarks import timing
from benchmarks.peers import forward_flux
from rl_rare.envs.arrays import Array

EXAMPLES = Path(__file__).parent.parent / "examples"


def nearness(mu2: Array, mu3: Array) -> Array:
    """To the trapezoid, whose edge is at −0.1."""
    return -np.hypot(mu2 - 0.59, mu3 + 0.11)


# Each stage passes a tenth to a half of its trials. The last holds the waits on the way.
INTERFACES = -1.25, -1.15, -1.05, -0.95, -0.85, -0.75, -0.6, -0.1
PLAN = forward_flux.Plan(nearness, -1.39, INTERFACES, (60_000,) * 6 + (2000,), 5, 100, 40_000)


def ours(system: rl_rare.System, seeds: int, threads: int) -> Iterator[list[Any]]:
    timing.prepared(system, seed=seeds).advance()
    for seed in range(seeds):
        wall, cpu = time.monotonic(), time.process_time()
        result = rl_rare.learn(system, seed=seed, threads=threads, quiet=True).result
        found = result.log_rate and f"{result.log_rate:.3f} ± {result.log_rate_stderr:.3f}"
        seconds = round(time.process_time() - cpu), round(time.monotonic() - wall)
        yield [f"rl_rare, seed {seed}", found, *seconds, " ".join(result.warnings)]


def rival(system: rl_rare.System, seeds: int, every: int) -> list[Any]:
    """Its error comes from the scatter of whole runs."""
    burn_in, readings = (each * PLAN.interval // every for each in (PLAN.burn_in, PLAN.readings))
    plan = replace(PLAN, interval=every, burn_in=burn_in, readings=readings)
    forward_flux.Sampler(system, plan, seeds).advance(system.start_states.T)
    began = time.process_time()
    rates = np.array([forward_flux.estimate(system, plan, seed) for seed in range(seeds)])
    error, seconds = rates.std(ddof=1) / rates.mean() / seeds**0.5, time.process_time() - began
    return ["forward flux", f"{math.log(rates.mean()):.3f} ± {error:.3f}", round(seconds), "", ""]


def rows(given: argparse.Namespace) -> Iterator[list[Any]]:
    for kT in given.kT:
        system = rl_rare.load_system(EXAMPLES / "seven_discs.yaml", kT=kT)
        found = [*ours(system, given.seeds, given.threads)] if given.seeds else []
        found += [rival(system, given.rivals, given.every)] if given.rivals else []
        yield from ([f"seven discs, kT = {kT}", *row] for row in found)
    if given.dimer:
        system = rl_rare.load_system(EXAMPLES / "solvated_dimer.yaml")
        yield from (["dimer", *row] for row in ours(system, given.seeds, given.threads))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kT", nargs="*", type=float, default=[0.15, 0.1])
    parser.add_argument("--dimer", action="store_true")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--rivals", type=int, default=0, help="runs of forward flux sampling")
    parser.add_argument("--every", type=int, default=PLAN.interval, help="steps between its looks")
    heads = ["system", "method", "ln k", "CPU s", "wall s", "warnings"]
    timing.show(heads, rows(parser.parse_args()))
