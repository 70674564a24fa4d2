"""A rate as the ratio of two sums over independent walkers: of transitions, and of states."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from rl_rare.envs.arrays import Array, Mask

_LEAST_EFFECTIVE = 50  # transitions, below which the heaviest may not have shown yet
_DRIFT = 4.0  # standard errors between the halves of a run, which chance alone hardly makes
_CURE = "Give features that tell the two sides of the barrier apart, or more updates."


@dataclass
class Flux:
    """The lists have an entry for each stretch of time, which has a number for each walker."""

    transitions: list[Array] = field(default_factory=list)  # their weight
    weights: list[Array] = field(default_factory=list)  # of the states on the start's side
    returned: list[Mask] = field(default_factory=list)  # whether it was in the basin
    paths: int = 0
    squares: float = 0.0  # of the transitions' weights
    looks: float = 0.0  # in the transitions, times their weights
    lost: float = 0.0  # the most that the paths which were cut off could have weighed

    def add(
        self, paths: list[tuple[int, float, int]], weights: Array, returned: Mask, lost: float
    ) -> None:
        """Each transition is given by its walker, its weight and its length."""
        walkers, own, lengths = np.reshape(paths, (-1, 3)).T
        self.transitions.append(np.bincount(walkers.astype(int), own, len(weights)).astype(float))
        self.weights.append(weights)
        self.returned.append(returned)
        self.paths, self.lost = self.paths + len(paths), self.lost + lost
        self.squares, self.looks = (
            self.squares + float(own @ own),
            self.looks + float(own @ lengths),
        )

    @property
    def _total(self) -> float:
        return float(np.sum(self.transitions))

    @property
    def log_rate(self) -> float:
        weight = float(np.sum(self.weights))
        return math.log(self._total / weight) if self._total and weight else math.nan

    @property
    def stderr(self) -> float:
        """From the scatter of the walkers, or of their halves if that is wider.

        A few walkers can agree by chance, and a run that stops at a small error would favour that.
        """
        if math.isnan(self.log_rate):
            return math.inf
        halves = self._halves()
        return max(_error(halves.sum(0)), _error(halves.ravel()), 1 / self.paths)

    def _halves(self) -> Array:
        """What each half of each walker adds to the error of ln k, (2, walkers)."""
        shares = np.array(self.transitions) / self._total - np.divide(
            self.weights, np.sum(self.weights)
        )
        return np.array([half.sum(0) for half in np.array_split(shares, 2)])

    @property
    def ess(self) -> float:
        return self._total**2 / self.squares / self.paths if self.paths else 0.0

    @property
    def duration(self) -> float:
        return self.looks / self._total

    @property
    def cut_off(self) -> float:
        return self.lost / (self.lost + self._total) if self.lost else 0.0

    @property
    def mixed(self) -> float:
        """The share of the walkers that have been both in the basin and on a transition."""
        if not self.weights:
            return 0.0
        return float(np.mean(np.any(self.returned, 0) & np.any(self.transitions, 0)))

    def warnings(self, least_mixed: float, least_stretches: int) -> list[str]:
        if math.isnan(self.log_rate):
            return [f"No shot gave a transition from the basin, so there is no estimate. {_CURE}"]
        warnings, effective = [], self.ess * self.paths
        if self.mixed < least_mixed or len(self.weights) < least_stretches:
            warnings.append(
                f"The walkers have not mixed enough: {self.mixed:.0%} of them have been both in "
                f"the basin and on a transition. The rate may be far off. {_CURE}"
            )
        if effective < _LEAST_EFFECTIVE:
            warnings.append(
                f"The rate rests on few of the {self.paths} transitions (in effect "
                f"{effective:.0f}), so it may be too low and its error bar too small. {_CURE}"
            )
        change = np.diff(self._halves(), axis=0)[0]
        if len(self.weights) > 1 and abs(change.sum()) > _DRIFT * _error(change):
            warnings.append(
                "The rate changed between the first and the second half of the estimate, so a slow "
                f"motion had not settled. Add it to the features. {_CURE}"
            )
        return warnings


def _error(parts: Array) -> float:
    """Of a sum of independent parts."""
    return float(np.std(parts, ddof=1) * math.sqrt(len(parts)))
