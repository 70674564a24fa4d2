"""Joining the legs of a passage into a Markov chain of wells.

Nothing is ever subtracted, so a leg that is e¹⁰⁰ times rarer than its rival keeps its precision
(Grassmann, Taksar and Heyman, Oper. Res. 33, 1107, 1985).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rl_rare.envs.arrays import Array, Mask

START = -1  # the last row
REACH, AVOID = -2, -1  # the last two columns


@dataclass(frozen=True)
class Chain:
    """Row j is a well, or last the start. Columns are the wells, then REACH and AVOID.

    A well's row holds the logs of its rates per step, and the start's those of probabilities.
    """

    log_rates: Array
    durations: Array  # of each leg, in steps

    @property
    def wells(self) -> int:
        return int(self.log_rates.shape[1] - 2)

    @cached_property
    def _rates(self) -> Array:
        return np.exp(self.log_rates.astype(np.longdouble))  # whose range is far wider

    @cached_property
    def jumps(self) -> Array:
        """From each well, the probability that each leg is the next."""
        rates = self._rates[: self.wells]
        return np.asarray(rates / rates.sum(1, keepdims=True))

    @cached_property
    def lifetimes(self) -> Array:
        """In steps. Marks are counted among the paths that are still in the well, but a path
        leaves a leg's duration after its last one, which shortens the lifetime by as much."""
        waits = 1 / self._rates[: self.wells].sum(1)
        return np.asarray(
            waits * np.exp(-(self.jumps * self.durations[: self.wells]).sum(1) / waits)
        )

    def entered(self, shares: Array, known: list[int]) -> Chain:
        """With paths from the start that settle in these shares, in all but the `known` wells."""
        log_rates = self.log_rates.copy()
        with np.errstate(divide="ignore"):
            log_rates[START, : self.wells] = np.log(shares)
        log_rates[START, known] = self.log_rates[START, known]
        return replace(self, log_rates=log_rates)

    def expected(self, gains: Array, ends: Mask | None = None) -> Array:
        """From each well, the total of the wells' `gains` until a path ends, or enters `ends`."""
        ends = np.zeros(self.wells, bool) if ends is None else ends
        jumps = self.jumps[:, : self.wells] * ~ends
        exits = self.jumps[:, self.wells :].sum(1) + (self.jumps[:, : self.wells] * ends).sum(1)
        totals, leaving = gains.astype(np.longdouble), np.zeros(self.wells, np.longdouble)
        for last in reversed(range(self.wells)):
            leaving[last] = jumps[last, :last].sum() + exits[last]
            shares = jumps[:last, last] / leaving[last]
            jumps[:last, :last] += shares[:, None] * jumps[last, :last]
            exits[:last] += shares * exits[last]
            totals[:last] += shares * totals[last]
        for well in range(self.wells):
            totals[well] = (totals[well] + jumps[well, :well] @ totals[:well]) / leaving[well]
        return np.asarray(totals)

    def committors(self, basin: Mask | None = None) -> Array:
        """For each column, the probability of reach before avoid, and before the `basin` wells."""
        inside = self.expected(self.jumps[:, REACH], basin)
        return np.concatenate([inside if basin is None else inside * ~basin, [1.0, 0.0]])

    def log_probability(self) -> float:
        """Of reach before avoid."""
        return float(np.log(self._rates[START] @ self.committors()))

    def mean_steps(self) -> Array:
        """From each well until reach."""
        return self.expected(self.lifetimes)

    def log_rate(self) -> float:
        """Per step, for paths that begin in the wells as the last row says."""
        return -float(np.log(self._rates[START, : self.wells] @ self.mean_steps()))

    def typical_steps(self) -> float:
        """About the median wait: exactly that if it is exponential, and unmoved by a rare trap."""

        def chance_of_beating(log_rate: float) -> float:
            """That a path arrives before a clock rings, which does so at this rate."""
            log_rates = self.log_rates.copy()
            log_rates[: self.wells, AVOID] = log_rate
            later = replace(self, log_rates=log_rates).committors()[: self.wells]
            return float(1 - self._rates[START, : self.wells] @ (1 - later))

        low, high = self.log_rate() - 1, 0.0
        while high - low > 1e-3:
            middle = (low + high) / 2
            low, high = (middle, high) if chance_of_beating(middle) > 0.5 else (low, middle)
        return float(np.log(2) * np.exp(-low))

    @cached_property
    def visits(self) -> Array:
        """How often a path from the start enters each well, on average."""
        first = self._rates[START, : self.wells]
        return np.array([first @ self.expected(one) for one in np.eye(self.wells)])

    def entries(self) -> Array:
        """How often such a path takes each leg."""
        return np.vstack([self.visits[:, None] * self.jumps, self._rates[START]])

    def departures(self, basin: Mask) -> Array:
        """The share of transitions that leave the `basin` wells for good by each leg."""
        flows = self.entries()[: self.wells] * basin[:, None] * self.committors(basin)
        return np.asarray(flows / flows.sum(), np.float64)

    def transition_steps(self, basin: Mask, since_basin: Array) -> float:
        """From the basin to reach. `since_basin` is that part of each leg's duration."""
        committors = self.committors(basin)[: self.wells]
        onward = self.expected(self.lifetimes * committors, basin) / (
            committors + (committors == 0)
        )
        steps = since_basin[: self.wells] + np.concatenate([onward * ~basin, [0.0, 0.0]])
        return float(np.nansum(self.departures(basin) * steps))

    def turnovers(self, slopes: Array) -> Array:
        """Of each well, per step: how often it is left, times its legs' bearing on the answer."""
        return np.asarray(np.abs(slopes[: self.wells]).max(1) / self.lifetimes, np.float64)

    def sensitivities(self, answer: Callable[[Chain], float]) -> Array:
        """The slope of an answer in each of `log_rates`."""
        slopes, here, nudge = np.zeros(self.log_rates.shape), answer(self), 1e-4
        for leg in zip(*np.nonzero(np.isfinite(self.log_rates)), strict=True):
            moved = self.log_rates.copy()
            moved[leg] += nudge
            slopes[leg] = (answer(replace(self, log_rates=moved)) - here) / nudge
        return slopes
