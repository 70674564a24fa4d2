"""The training loop, for any learner."""

from __future__ import annotations

import time
from collections.abc import Callable
from contextlib import closing
from typing import Any

import torch

from rl_rare.jobs.progress import Progress
from rl_rare.jobs.workspace import Workspace
from rl_rare.training.learner import Learner

Row = dict[str, Any]  # "update", "stage", "time", "seconds", and scalars by their TensorBoard tags
CHECKPOINT_SECONDS = 10.0


def scalars_of(row: Row) -> dict[str, float]:
    return {tag: v for tag, v in row.items() if tag not in ("update", "stage", "time", "seconds")}


def train(
    learner: Learner, workspace: Workspace, log: Callable[[Row], None], save: Callable[[], None]
) -> None:
    """Advance to the end. `save` is called now and then, at the end, and before a stop."""
    if learner.finished:
        return
    interrupts, saved = workspace.interrupts, time.monotonic()
    progress = Progress(learner.updates, learner.planned_updates, workspace.quiet)
    with closing(progress), interrupts.deferred(learner.abandon):
        while not learner.finished:
            row = _advance(learner, progress.tell)
            progress.show(learner.updates, learner.planned_updates, row["stage"], scalars_of(row))
            log(row)  # its first picture takes a while
            # Ranks have their own clocks and signals, and must all decide alike.
            votes = [interrupts.signal, time.monotonic() - saved > CHECKPOINT_SECONDS]
            stop, due = workspace.workers.sum(torch.tensor(votes)).tolist()
            if stop or due or learner.finished:
                save()
                saved = time.monotonic()
            if stop:
                raise interrupts.stop()


def _advance(learner: Learner, say: Callable[[str], None]) -> Row:
    steps, started = learner.env_steps, time.perf_counter()
    scalars = {tag: float(value) for tag, value in learner.advance(say).items()}
    seconds = time.perf_counter() - started
    scalars["speed/steps_per_second"] = (learner.env_steps - steps) / seconds
    place = {"update": learner.updates, "stage": learner.stage}
    return place | {"time": time.time(), "seconds": seconds} | scalars
