"""Whole paths with their weights, as users get them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rl_rare.envs.arrays import Array, Indices, Mask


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


@dataclass(kw_only=True)
class Trajectories(Paths):
    """Paths of a molecule. `x` has its features, at each time that they were looked at."""

    origin: Indices  # (paths,): the walker or population of each; only those are independent
    positions: list[Array]  # for each path (times, atoms, 3), in nm
    boxes: list[Array] | None  # likewise (times, 3, 3), if the forces are periodic


def padded(paths: list[Array]) -> tuple[Array, Indices]:
    """Paths (times, state) as one array, and their lengths."""
    lengths = np.array([len(path) for path in paths])
    x = np.full((len(paths), lengths.max(), paths[0].shape[1]), np.nan)
    for row, path in zip(x, paths, strict=True):
        row[: len(path)] = path
    return x, lengths
