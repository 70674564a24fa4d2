"""Running sums of importance weights, in logs and in constant memory."""

from __future__ import annotations

import math

import numpy as np

from rl_rare.envs.arrays import Array
from rl_rare.envs.storage import stored

_TAIL = 3000  # largest weights kept


@stored("Weights")
class Weights:
    """Add log-weights, with −inf for a path that does not count."""

    def __init__(self) -> None:
        self.paths = 0
        self.nonzero = 0
        self._log_sum = self._log_sum_of_squares = -math.inf
        self._largest = np.empty(0)

    def add(self, log_weights: Array) -> None:
        self.paths += len(log_weights)
        counted = log_weights[log_weights != -math.inf]
        self.nonzero += len(counted)
        if len(counted):
            top = counted.max()
            ratios = np.exp(counted - top)
            self._log_sum = np.logaddexp(self._log_sum, top + math.log(ratios.sum()))
            squares = 2 * top + math.log((ratios**2).sum())
            self._log_sum_of_squares = np.logaddexp(self._log_sum_of_squares, squares)
            self._largest = np.sort(np.concatenate([self._largest, counted]))[-_TAIL:]

    @property
    def log_mean(self) -> float:
        return float(self._log_sum - math.log(self.paths))

    @property
    def ess(self) -> float:
        """Kish's effective sample size, as a share of the paths."""
        if not self.nonzero:
            return 0.0
        return min(1.0, math.exp(2 * self._log_sum - self._log_sum_of_squares) / self.paths)

    @property
    def stderr(self) -> float:
        """Of `log_mean`. Even equal weights cannot rule out what one path in so many would do."""
        if not self.nonzero:
            return math.inf
        return max(math.sqrt((1 / self.ess - 1) / max(1, self.paths - 1)), 1 / self.paths)

    @property
    def top_share(self) -> float:
        """The largest weight's share of the sum of squares, on which the error bar rests."""
        return math.exp(2 * self._largest[-1] - self._log_sum_of_squares) if self.nonzero else 1.0

    def pareto_k(self) -> float | None:
        """The tail's shape: above 1/2 the variance is infinite. None if there is no tail to fit."""
        count = int(min(self.nonzero / 5, 3 * math.sqrt(self.nonzero), _TAIL - 1))
        if count < 10:
            return None
        tail = np.exp(self._largest[-count - 1 :] - self._largest[-1])
        excess = tail[1:] - tail[0]
        return _pareto_shape(excess) if excess[count // 4] > 1e-300 else None


def _pareto_shape(excess: Array) -> float:
    """Zhang and Stephens' estimate (Technometrics 51, 316, 2009), from sorted excesses."""
    count = len(excess)
    grid = np.arange(30 + math.isqrt(count)) + 0.5
    thetas = 1 / excess[-1] + (1 - np.sqrt(len(grid) / grid)) / (3 * excess[count // 4])
    shapes = np.log1p(-thetas[:, None] * excess).mean(1)
    with np.errstate(all="ignore"):
        likelihood = np.nan_to_num(count * (np.log(-thetas / shapes) - shapes - 1), nan=-math.inf)
    posterior = np.exp(likelihood - likelihood.max())
    return float(np.log1p(-(thetas @ posterior / posterior.sum()) * excess).mean())
