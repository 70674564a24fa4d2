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
from rl_rare.envs.errors import InputError, RunError

_USE_TORCHRUN = "Start the processes with torchrun, or unset RANK to run each on its own."


def under_torchrun() -> bool:
    return "RANK" in os.environ and _number("WORLD_SIZE") > 1


def make_workers(threads: int | None, distributed: bool = False) -> Workers:
    if distributed and not dist.is_initialized():
        _join_group()
    neighbours = max(1, _number("LOCAL_WORLD_SIZE"))
    return Workers(threads or default_threads(neighbours), distributed)


def _number(variable: str) -> int:
    text = os.environ.get(variable, "").strip() or "1"
    if not text.isdecimal():
        raise InputError(f"The environment variable {variable} must be a number, not {text!r}.")
    return int(text)


def _join_group() -> None:
    if missing := [name for name in ("MASTER_ADDR", "MASTER_PORT") if not os.environ.get(name)]:
        raise InputError(
            f"The environment has RANK and WORLD_SIZE, but no {' or '.join(missing)}. "
            + _USE_TORCHRUN
        )
    if _number("RANK") >= _number("WORLD_SIZE"):
        raise InputError(f"RANK counts from 0, and must be less than WORLD_SIZE. {_USE_TORCHRUN}")
    try:
        dist.init_process_group("gloo")
    except (ValueError, RuntimeError) as error:
        cause = str(error).partition("\n")[0].rstrip(".")
        raise RunError(f"The ranks could not meet: {cause}. {_USE_TORCHRUN}") from None
    atexit.register(_leave_group)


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
