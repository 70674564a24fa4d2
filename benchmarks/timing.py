"""What the speed benchmarks share: learners, one core, fair timing, and tables."""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import torch

from rl_rare.agents.workers import Workers
from rl_rare.envs.system import System
from rl_rare.schema import build
from rl_rare.settings import Settings
from rl_rare.training.force_learner import ForceLearner
from rl_rare.training.select import make_learner


def use_one_core() -> None:
    """Peers start threads and processes of their own, which inherit this."""
    torch.set_num_threads(1)
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})


def prepared(system: System, threads: int = 1, **settings: Any) -> ForceLearner:
    """A learner after its pilot; `settings` are those of `rl_rare.learn`."""
    learner = make_learner(system, build(Settings, settings), Workers(threads))
    learner.prepare()
    return learner


def train(learner: ForceLearner, updates: int) -> int:
    """Make at least so many more updates, and return how many that was."""
    before = learner.updates
    while learner.updates < before + updates:
        learner.advance()
    return learner.updates - before


def in_turn(contenders: Mapping[str, Callable[[], int]], rounds: int) -> dict[str, float]:
    """Median CPU seconds for one unit of work, where each call returns how many units it did.

    Contenders take turns, so that a change in the machine's load falls on all of them.
    """
    seconds: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(rounds + 1):
        for name, work in contenders.items():
            began = time.process_time()
            units = work()
            seconds[name].append((time.process_time() - began) / units)
    return {name: float(np.median(own[1:])) for name, own in seconds.items()}  # the first compiles


def show(heads: list[str], rows: Iterable[Iterable[Any]]) -> None:
    """A Markdown table, printed as its rows come."""
    print(f"\n| {' | '.join(heads)} |\n" + "|---" * len(heads) + "|")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
