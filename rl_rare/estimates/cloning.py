"""The SCGF from populations that branch on the value, with the bias of their size taken out.

The product of a population's mean weights is unbiased, but its logarithm is not. If the log grows
at the rate g, and its variance at the rate σ², then λ = g + σ²/2 + higher cumulants. Once a
population is large enough, σ² falls as one over its size and the higher cumulants fall faster.
Smaller populations show whether that size has been reached. Their growth rates give the bias a
second way, as the rest of a geometric series, and the larger of the two is added.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rl_rare.agents.rollouts.branching import Populations
from rl_rare.envs.arrays import Array, Indices
from rl_rare.envs.numerics.noise import noise_key
from rl_rare.envs.storage import stored
from rl_rare.estimates.partial import PartialSums
from rl_rare.result import Result

_SHRINKING, _SIZES = 4, 3  # each size of population is so many times smaller than the one before
_BURN_IN = 1 / 8  # of a run
_WINDOWS = 32  # that fit in the runs of one size, which gives σ² to about a quarter
_DOUBT = 0.5  # of the correction: on solvable models, higher cumulants left up to this share
_HINDSIGHT = 4  # correlation times, after which the survivors' past is the biased ensemble's
_APART = 8.0  # σ² over half a run against that over short windows; it can be 16 at most
# The ratio of the gains from one size to the next tends to 1/4. On solvable models the correction
# held up to the first of these. The second only keeps the series finite.
_SLOW, _SLOWEST = 0.55, 0.7
_WILD = 0.7  # σ² times the correlation time, beyond which the higher cumulants are not small
_KEPT = 8  # states of the biased ensemble, from each population at each reading


class Block(NamedTuple):
    """What became of each walker in some steps."""

    states: Array  # (state, walkers)
    errors: Array  # the reward plus the change in value
    observables: Array


Move = Callable[[Array, int], Block]  # from states (state, walkers) and a noise key


@stored("Clones")
class Clones(Populations):
    """Walkers that never end, so that only the growth of their weights matters."""

    def __init__(self, states: Array, size: int) -> None:
        super().__init__(np.arange(states.shape[1]) // size, size)
        self.states = states

    def advance(self, block: Block, key: int) -> tuple[Array, Indices]:
        """Branch after this block. Gives each population's growth, and each walker's parent."""
        self.log_weights += block.errors
        firsts = np.searchsorted(self.members, np.arange(self.count))
        growth = np.logaddexp.reduceat(self.log_weights, firsts) - math.log(self.size)
        self.log_weights -= growth[self.members]
        parents = self.branch(0.0, np.random.default_rng(key))
        self.states = block.states[:, parents]
        return growth, parents

    def means(self, values: Array) -> Array:
        """Of one value for each walker, by their weights, in each population."""
        weights = np.exp(self.log_weights)
        return np.bincount(self.members, weights * values) / np.bincount(self.members, weights)

    def drawn(self, count: int) -> Indices:
        """So many walkers, each as often as its weight says."""
        totals = np.cumsum(np.exp(self.log_weights))
        return np.searchsorted(totals, (np.arange(count) + 0.5) * totals[-1] / count)


@dataclass(frozen=True)
class Growth:
    """How the populations of one size grew. Rates are per block."""

    size: int
    logs: Array  # (blocks, populations)
    observables: Array  # likewise, along the ancestors of later walkers
    hasty_observable: float  # their mean with half the hindsight
    states: Array  # (state, count), of those ancestors
    walker_blocks: int

    @property
    def correction(self) -> float:
        return _variance_rate(self.logs) / 2

    @property
    def corrected(self) -> float:
        return float(self.logs.mean()) + self.correction

    @property
    def noise(self) -> float:
        """Of the corrected rate. Even constant growth cannot rule out what was never seen."""
        of_correction = self.correction * math.sqrt(2 / _WINDOWS)
        return max(math.hypot(_stderr(self.logs), of_correction), 1 / self.walker_blocks)


@stored("Lineages")
class _Lineages:
    """Judges ancestors `lag` blocks later, which is less noisy than following a single lineage."""

    def __init__(self, populations: Clones, lag: int) -> None:
        self.populations, self._lag, walkers = populations, lag, len(populations.members)
        self._recent, self._ancestors = np.zeros((lag, walkers)), np.arange(walkers)
        self._earlier, self._spent = populations.states, 0
        self._rows, self._states = list[Array](), list[Array]()

    def advance(self, block: Block, key: int, number: int, counts: bool) -> None:
        populations, lag = self.populations, self._lag
        self._recent[number % lag] = block.observables
        self._spent += len(block.errors)
        growth, parents = populations.advance(block, key)
        self._recent, self._ancestors = self._recent[:, parents], self._ancestors[parents]
        if counts:
            past = (self._recent[(number + 1 - ago) % lag] for ago in (lag, lag // 2))
            self._rows.append(np.array([growth, *map(populations.means, past)]))
        if (number + 1) % lag == 0:
            chosen = self._ancestors[populations.drawn(_KEPT * populations.count)]
            self._states += [self._earlier[:, chosen]] * counts
            self._earlier, self._ancestors = populations.states, np.arange(len(parents))

    def growth(self) -> Growth:
        logs, observables, hasty = np.swapaxes(self._rows, 0, 1)
        size, states = self.populations.size, np.hstack(self._states or [self._earlier])
        return Growth(size, logs, observables, float(hasty.mean()), states, self._spent)


@stored("Sizes")
@dataclass
class _Sizes:
    """Populations of several sizes, which are moved together."""

    followed: list[_Lineages]
    key: int
    burn_in: int

    def add(self, piece: tuple[int, Block]) -> None:
        number, block = piece
        ends = np.cumsum([len(each.populations.members) for each in self.followed])[:-1]
        parts = zip(self.followed, *(np.split(each, ends, axis=-1) for each in block), strict=True)
        for level, (each, *own) in enumerate(parts):
            key = noise_key(self.key, number, level)
            each.advance(Block(*own), key, number, number >= self.burn_in)


def clone(
    move: Move,
    start: Callable[[int], Array],
    key: int,
    largest: tuple[int, int],
    blocks: int,
    correlation: float,
    partial_sums: PartialSums | None = None,
) -> list[Growth]:
    """Follow the largest populations, and beside them smaller ones that each cost half as much.

    `largest` is a size and a count, `start` gives so many states, and times are in blocks.
    """
    lag = max(2, min(math.ceil(_HINDSIGHT * correlation), blocks // 4))
    burn_in = max(lag, math.ceil(_BURN_IN * blocks))
    sizes = dict.fromkeys(max(1, largest[0] // _SHRINKING**level) for level in range(_SIZES))
    followed = [
        _Lineages(Clones(start(size * largest[1] * 2**level), size), lag)
        for level, size in enumerate(sizes)
    ]
    together = _Sizes(followed, key, burn_in)

    def moved(first: int) -> Iterator[tuple[int, Block]]:
        for number in range(first, burn_in + blocks):
            states = np.hstack([each.populations.states for each in together.followed])
            yield number, move(states, noise_key(key, number))

    name = f"{key} {largest} {blocks} {correlation}"
    (partial_sums or PartialSums()).add_up(name, together, moved)
    return [each.growth() for each in together.followed]


def estimate_from_sizes(
    growths: Sequence[Growth], s: float, duration: float, correlation: float
) -> Result:
    """The largest populations come first. A block lasts `duration`, and `correlation` blocks."""
    best = growths[0]
    smaller = growths[min(1, len(growths) - 1)]
    result = Result(s=s, population=best.size, paths=best.size * best.logs.shape[1])
    bias, slow = _still_to_gain(growths)
    result.scgf = float(best.logs.mean() + bias) / duration
    result.scgf_stderr = best.noise / duration
    change, chance = best.corrected - smaller.corrected, math.hypot(best.noise, smaller.noise)
    left = math.hypot(_DOUBT * bias, _unexplained(change, chance))
    result.add_systematic("scgf", left / duration)
    mean, noise = float(best.observables.mean()), _stderr(best.observables)
    result.mean_observable, result.mean_observable_stderr = mean / duration, noise / duration
    # The mean is not corrected, so its change with the size and with the hindsight is its doubt.
    shifts = mean - float(smaller.observables.mean()), (mean - best.hasty_observable) / _HINDSIGHT
    result.add_systematic("mean_observable", math.hypot(*shifts) / duration)
    result.ess = math.exp(-(spread := 2 * best.correction * correlation))
    result.details["sizes"] = [
        {"population": each.size, "growth": float(each.logs.mean()) / duration}
        | {"scgf": each.corrected / duration, "stderr": each.noise / duration}
        for each in growths
    ]
    if s == 0:  # the weights average 1 exactly, whatever the force
        result.scgf = result.scgf_stderr = result.scgf_systematic = 0.0
    else:
        result.warnings = _warnings(
            growths, duration, slow or change > 3 * chance or spread > _WILD
        )
    return result


def _still_to_gain(growths: Sequence[Growth]) -> tuple[float, bool]:
    """What larger populations would add to the growth, and whether that is too slow to tell."""
    best = growths[0]
    if best.size < _SHRINKING ** (_SIZES - 1):
        return best.correction, best.correction > _stderr(best.logs)
    # The series magnifies noise, so each gain is taken a standard error toward a quick end.
    errors = [_stderr(each.logs) for each in growths]
    last, before = -np.diff([each.logs.mean() for each in growths])
    last, before = last - math.hypot(*errors[:2]), before + math.hypot(*errors[1:])
    if last < math.hypot(*errors[:2]):
        return best.correction, False
    ratio = last / max(before, last / _SLOWEST)
    return max(best.correction, last * ratio / (1 - ratio)), ratio > _SLOW


def _warnings(growths: Sequence[Growth], duration: float, unconverged: bool) -> list[str]:
    best, warnings = growths[0], []
    if unconverged:
        found = ", ".join(f"{g.logs.mean() / duration:.6g} with {g.size}" for g in growths[::-1])
        warnings.append(
            f"The SCGF has not converged in the size of the population: the growth rate is "
            f"{found} walkers. Too few walkers err low, so the SCGF may be higher by far "
            "more than its error bar. Raise estimate.steps, and estimate.population if you gave it."
        )
    if _lasting_variance(best.logs) > _APART * _variance_rate(
        best.logs, len(best.logs) // _WINDOWS
    ):
        warnings.append(
            "The populations did not settle: their growth differs between them, or between the two "
            "halves of the run, as it does near a dynamical phase transition. The SCGF may be "
            "higher by more than its error bar. Raise estimate.steps, or train for longer."
        )
    return warnings


def _unexplained(change: float, chance: float) -> float:
    return math.sqrt(max(0.0, change**2 - (2 * chance) ** 2))


def _variance_rate(terms: Array, window: int | None = None) -> float:
    """By how much the variance of a sum grows with each term, from overlapping windows."""
    window = max(1, min(terms.size // _WINDOWS, len(terms) // 2) if window is None else window)
    totals = np.cumsum(np.pad(terms - terms.mean(), [(1, 0), (0, 0)]), axis=0)
    squares = float(np.mean((totals[window:] - totals[:-window]) ** 2))
    return squares / window / (1 - window / terms.size)


def _lasting_variance(terms: Array) -> float:
    """The same from the halves of each run, which also shows what outlasts the windows."""
    halves = terms[len(terms) % 2 :].reshape(2, -1, terms.shape[1])
    return float(halves.mean(1).var(ddof=1)) * halves.shape[1]


def _stderr(terms: Array) -> float:
    return math.sqrt(max(_variance_rate(terms), _lasting_variance(terms)) / terms.size)
