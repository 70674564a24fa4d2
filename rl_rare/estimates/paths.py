"""Whole paths with their weights, as users get them."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import IO

import numpy as np

from rl_rare.envs.arrays import Array, Indices, Mask

Opener = Callable[[str], AbstractContextManager[IO[bytes]]]  # of a new file, by its name


@dataclass
class Paths:
    """The contents of `paths.npz`."""

    t: Array  # (times,)
    x: Array  # (paths, times, state), padded with NaN where paths differ in length
    log_weight: Array  # (paths,): ln(original / sampling density)
    observable: Array  # (paths,): O
    hit: Mask | None  # (paths,), where paths hit or miss
    length: Indices | None = None  # (paths,): the times in each, where they differ
    duration: Array | None = None  # (paths,): of a transition, with any wait in a well on the way


def padded(paths: list[Array]) -> tuple[Array, Indices]:
    """Paths (times, state) as one array, and their lengths."""
    lengths = np.array([len(path) for path in paths])
    x = np.full((len(paths), lengths.max(), paths[0].shape[1]), np.nan)
    for row, path in zip(x, paths, strict=True):
        row[: len(path)] = path
    return x, lengths
