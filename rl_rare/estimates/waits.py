"""A rate from undriven paths that are followed until they arrive."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from rl_rare.envs.arrays import Array
from rl_rare.envs.storage import stored
from rl_rare.estimates.diagnostics import FEW_HITS
from rl_rare.estimates.mixture import Chunk
from rl_rare.result import Result

_KEPT = 4096  # waits, whose median is then good to 2%


@stored("Waits")
class Waits:
    """Running sums, in steps or in readings."""

    def __init__(self) -> None:
        self.paths = self.hits = 0
        self.total = self.squares = self.since_basin = 0.0
        self.first: list[float] = []

    def add(self, chunk: Chunk) -> None:
        clocks, hit = chunk.walkers.clocks, chunk.walkers.hit
        self.count(clocks.astype(float), (clocks - chunk.departures)[hit].astype(float))

    def count(self, waits: Array, transitions: Array) -> None:
        """Of paths that have ended, and since they left the basin of those that arrived."""
        self.paths, self.hits = self.paths + len(waits), self.hits + len(transitions)
        self.total += waits.sum()
        self.squares += float(waits @ waits)
        self.since_basin += transitions.sum()
        # Whole chunks only, since the paths of one come in the order in which they ended.
        self.first = self.first + waits.tolist() * (len(self.first) < _KEPT)

    def result(self, dt: float, going: Sequence[int] = ()) -> Result:
        """`going` are the steps so far of the paths that are on their way, which are slow ones."""
        paths, hits = self.paths, self.hits
        result = Result(paths=paths, population=1, ess=1.0, cut_off=1 - hits / paths)
        result.mfpt = float((self.total + sum(going)) / paths * dt)
        result.typical_wait = None if going else float(np.median(self.first)) * dt
        result.transition_time = float(self.since_basin / hits * dt) if hits else None
        variance = max(0.0, self.squares * paths / self.total**2 - 1) / max(1, paths - 1)
        # The waits that have ended first are too much alike.
        stderr = max(math.sqrt(variance), 1 / paths, paths**-0.5 * bool(going))
        result.log_rate, result.log_rate_stderr = -math.log(result.mfpt), stderr
        result.details["method"] = "undriven paths"
        if hits < paths:
            result.warnings.append(
                f"{paths - hits} of {paths} paths were cut off before they arrived, so the mean "
                "time is longer than estimated, and may be infinite. Look for a trap, or for a "
                "way out to infinity. If paths settle in a well, start from there."
            )
        if sum(going) > stderr * (self.total + sum(going)):
            result.warnings.append(
                f"{len(going)} paths were still on their way, and {paths} had ended. The time of "
                "all is counted, which is right if the waits follow the exponential law."
            )
        if paths < FEW_HITS:
            result.warnings.append(
                f"An error bar from {paths} paths is rough. Raise estimate.paths."
            )
        return result
