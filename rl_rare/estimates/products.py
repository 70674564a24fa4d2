"""The CGF from independent populations that branch until the horizon.

The product of a population's mean weights is unbiased at any size, so each counts as one weight.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import numpy as np

from rl_rare.envs.arrays import Array
from rl_rare.envs.numerics.noise import noise_key
from rl_rare.envs.storage import stored
from rl_rare.estimates.cloning import Block, Clones
from rl_rare.estimates.partial import PartialSums
from rl_rare.estimates.weights import Weights
from rl_rare.result import Result

_WIDEST = 1.0  # the spread of the products' logs, beyond which a few dozen miss those that count


@stored("Products")
class _Products:
    def __init__(self, start: Array, size: int) -> None:
        self.populations = Clones(start, size)
        self.logs, self.totals = np.zeros(self.populations.count), np.zeros(start.shape[1])

    def add(self, piece: tuple[Block, int]) -> None:
        growth, parents = self.populations.advance(*piece)
        self.logs, self.totals = self.logs + growth, (self.totals + piece[0].observables)[parents]


def estimate_from_products(
    move: Callable[[Array, int, int], Block],
    start: Array,
    values: Array,
    size: int,
    clocks: range,
    key: int,
    partial_sums: PartialSums | None = None,
) -> Result:
    """`move` takes states, a noise key and a clock. `values` are those at the start."""
    products = _Products(start, size)

    def moved(done: int) -> Iterator[tuple[Block, int]]:
        for clock in clocks[done:]:
            block = move(products.populations.states, noise_key(key, clock, 0), clock)
            block = block._replace(errors=block.errors + values) if clock == 0 else block
            yield block, noise_key(key, clock, 1)

    (partial_sums or PartialSums()).add_up(f"{key} {start.shape} {size}", products, moved)
    populations, logs, totals = products.populations, products.logs, products.totals
    weights, shares = Weights(), np.exp(logs - logs.max())
    weights.add(logs)
    result = Result(cgf=weights.log_mean, ess=weights.ess)
    result.cgf_stderr = max(math.sqrt((1 / weights.ess - 1) / (len(logs) - 1)), 1 / start.shape[1])
    # The rarest weights are missed most often, by about the gap to a log-normal's mean.
    result.add_systematic("cgf", max(0.0, logs.mean() + logs.var(ddof=1) / 2 - weights.log_mean))
    result.paths, result.population = start.shape[1], size
    result.details["tilted_observable"] = float(np.average(populations.means(totals), 0, shares))
    result.details["log_weights"] = logs[:2000].tolist()
    if (spread := logs.std(ddof=1)) > _WIDEST:
        result.warnings.append(
            f"Populations of {size} walkers are too small: the logs of their weights scatter by "
            f"{spread:.2g}, so the CGF may be too low by more than its error bar. Raise "
            "estimate.paths, and with it estimate.population if you gave that."
        )
    if len(logs) < 16:
        result.warnings.append(
            f"An error bar from {len(logs)} populations is rough. Raise estimate.paths."
        )
    return result
