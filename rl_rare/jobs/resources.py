"""The threads and ranks that a run may use."""

from __future__ import annotations

import atexit
import os
from collections.abc import Iterator
from contextlib import contextmanager

import torch
import torch.distributed as dist

from rl_rare.agents.workers import Workers
from rl_rare.cores import default_threads


def under_torchrun() -> bool:
    return "RANK" in os.environ and int(os.environ.get("WORLD_SIZE", 1)) > 1


def make_workers(threads: int | None, distributed: bool = False) -> Workers:
    if distributed and not dist.is_initialized():
        dist.init_process_group("gloo")
        atexit.register(_leave_group)
    neighbours = int(os.environ.get("LOCAL_WORLD_SIZE", 1))
    return Workers(threads or default_threads(neighbours), distributed)


def _leave_group() -> None:
    if dist.is_initialized():
        dist.destroy_process_group()


@contextmanager
def one_torch_thread() -> Iterator[None]:
    """Torch's own threads change the order of sums, and so the bits. A Workers's do not."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)
