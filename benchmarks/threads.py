"""Two threads against two independent one-thread runs: `python -m benchmarks.threads`.

A default Müller-Brown run trains, then estimates. Times are wall times, so this needs two idle
cores; it takes about 40 s. Exits with status 1 if the threads change a single bit.
"""

from __future__ import annotations

import hashlib
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import torch

import rl_rare
from benchmarks.timing import prepared, show, train

ROUNDS, UPDATES, PATHS = 5, 60, 8000


def run(threads: int, together: Any = None) -> tuple[list[float], str]:
    """The seconds of training and of estimating, and a digest of the forces and the estimate."""
    torch.set_num_threads(1)
    learner = prepared(rl_rare.builtin_system("mueller_brown"), threads, estimate={"paths": PATHS})
    seconds = []
    for work in (lambda: train(learner, UPDATES), learner.estimate):
        if together:
            together.wait()
        began = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - began)
    digest = hashlib.sha256(repr(result).encode())
    for trainer in learner.question.trainers:
        digest.update(trainer.approximator.table().tobytes())
    return seconds, digest.hexdigest()


def main() -> int:
    context = multiprocessing.get_context("spawn")
    apart, threaded = [], []
    with context.Manager() as manager, ProcessPoolExecutor(2, context) as pool:
        for _ in range(ROUNDS):
            apart.append(list(pool.map(run, [1, 1], [manager.Barrier(2)] * 2)))
            threaded.append(pool.submit(run, 2).result())
    # Medians over the rounds, of which the first also compiles.
    one = np.median([np.mean([seconds for seconds, _ in pair], 0) for pair in apart], 0)
    two = np.median([seconds for seconds, _ in threaded], 0)
    show(
        [
            "",
            "each of two one-thread runs, s",
            "one two-thread run, s",
            "share of their throughput",
        ],
        (
            [name, f"{alone:.3f}", f"{shared:.3f}", f"{alone / (2 * shared):.0%}"]
            for name, alone, shared in zip(("training", "estimate"), one, two, strict=True)
        ),
    )
    same = len({digest for _, digest in sum(apart, threaded)}) == 1
    print(f"\nThe same bits: {'yes' if same else 'NO'}")
    return int(not same)


if __name__ == "__main__":
    raise SystemExit(main())
