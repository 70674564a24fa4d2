"""Start-up, and how time and memory grow: `python -m benchmarks.growth`, about a minute.

Times are CPU seconds.
"""

from __future__ import annotations

import copy
import os
import subprocess
import sys
import tempfile
import tracemalloc
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import rl_rare
from benchmarks.timing import in_turn, prepared, show, train, use_one_core
from rl_rare.envs.system import System

REPEATS = 3


def seconds_until(text: str, *words: str, **variables: str) -> float:
    """From starting the train command to the first line that holds the text."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "rl_rare.train", *words, f"out={Path(folder) / 'run'}"]
        streams: dict[str, Any] = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        began = sum(os.times()[2:4])  # of the processes that have ended
        with subprocess.Popen(command, env=os.environ | variables, text=True, **streams) as process:
            found = any(text in line for line in process.stdout or ())
            process.kill()
    if not found:
        raise SystemExit(f"train {' '.join(words)} never said {text!r}.")
    return sum(os.times()[2:4]) - began


def start_up() -> Iterator[list[str]]:
    first_update = " updates, ", "env=mueller_brown"
    with tempfile.TemporaryDirectory() as cache:
        seconds = seconds_until(*first_update, NUMBA_CACHE_DIR=cache)
        yield ["first updates, empty cache", f"{seconds:.1f}"]
        for name, arguments in {
            "first updates": first_update,
            "`--help`": ("env=", "--help"),
            "refusing 10⁹ paths a batch": ("GB is free", "env=bridge", "training.paths=1000000000"),
        }.items():
            seconds = min(seconds_until(*arguments, NUMBA_CACHE_DIR=cache) for _ in range(REPEATS))
            yield [name, f"{seconds:.1f}"]


def training(system: System, updates: int = 10, paths: int = 64) -> Callable[[], int]:
    """The first updates of a run. Each call starts from the same place."""
    learner = prepared(system, training={"forces": 1, "paths": paths})
    start = copy.deepcopy(learner.state_dict())

    def work() -> int:
        learner.load_state_dict(start)
        train(learner, updates)
        return 1

    return work


def estimating(system: System, paths: int) -> Callable[[], int]:
    learner = prepared(system, training={"forces": 1}, estimate={"paths": paths})
    train(learner, 100)
    return lambda: len([learner.estimate()])


def peak_megabytes(work: Callable[[], int]) -> float:
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def growth() -> Iterator[list[str]]:
    system = rl_rare.builtin_system("mueller_brown")
    usual = training(system)
    for name, (small, large) in {
        "paths in a batch, 64 to 640": (usual, training(system, paths=640)),
        "steps, 1500 to 15,000": (usual, training(replace(system, dt=system.dt / 10))),
        "updates, 10 to 100": (usual, training(system, updates=100)),
        "paths in an estimate, 4000 to 40,000": [estimating(system, n) for n in (4000, 40_000)],
    }.items():
        seconds = in_turn({"small": small, "large": large}, REPEATS)
        memory = " to ".join(f"{peak_megabytes(work):.0f}" for work in (small, large))
        yield [name, f"{seconds['large'] / seconds['small']:.1f}", memory]


def main() -> None:
    show(["start-up", "seconds"], start_up())
    use_one_core()
    show(["ten times the", "× the time", "peak MB of arrays"], growth())


if __name__ == "__main__":
    main()
