"""A probability or a CGF, from a mixture's fresh paths."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from rl_rare.envs.arrays import Array
from rl_rare.envs.storage import stored
from rl_rare.estimates.ends import Ends
from rl_rare.estimates.mixture import Chunk, Mixture
from rl_rare.estimates.partial import PartialSums
from rl_rare.estimates.weights import Weights
from rl_rare.result import Result

_KEPT_TERMS = 2000  # for a histogram
_SOLE = 0.95  # of the mixture's density, from which a path is its own force's alone


def indicator_cgf(log_prob: float, s: float) -> tuple[float, float]:
    """ln(1 − p + p e^(−s)), and its derivative in ln p."""
    if s == 0:
        return 0.0, 0.0
    log_miss = math.log(-math.expm1(log_prob)) if log_prob < 0 else -math.inf
    cgf = float(np.logaddexp(log_miss, log_prob - s))
    log_change = max(0.0, -s) + math.log(-math.expm1(-abs(s)))  # ln |e^(−s) − 1|
    return cgf, math.exp(min(700.0, log_prob + log_change - cgf))


def default_s(log_prob: float) -> float:
    """A round number well below the threshold ln[p / (1 − p)]."""
    return -100.0 * math.ceil(max(1.0, -log_prob / 10))


@stored("Tally", without=("task", "forces"))
class Tally:
    """Everything that an estimate and its diagnostics need, in constant memory.

    The terms in `weights` are whole populations', since the walkers of one are related.
    """

    def __init__(
        self, mixture: Mixture, key: int, paths: int, partial_sums: PartialSums | None = None
    ) -> None:
        self.task, self.population = mixture.rollout.task, mixture.population
        self.forces, self.weights = mixture.forces, Weights()
        self.by_force = [Weights() for _ in mixture.forces]
        self.steps = self.hits = 0
        # The logs of the terms' sums: by their start, for the even and the odd populations apart;
        # and by their force, for the paths that no other force would draw.
        self._by_start = np.full((2, 1 if mixture.starts is None else len(mixture.starts)), -np.inf)
        self._sole = np.full(len(mixture.forces), -np.inf)
        # Weighted means over the paths that count: O, their steps, and those since the basin.
        self.observable = self.duration = self.transition = 0.0
        self._histogram: list[float] = []
        self._log_weight = self._observable = self._counted_terms = 0.0
        self._cut_off = -math.inf
        self.ends = Ends() if mixture.keeps_ends else None
        name = f"{key} {paths} {self.population} {self._by_start.size}"
        chunks = partial(mixture.draw, key, math.ceil(paths / self.population))
        (partial_sums or PartialSums()).add_up(name, self, chunks)

    def add(self, chunk: Chunk) -> None:
        bias, walkers = self.task.problem.bias(self.task.s), chunk.walkers
        log_size = math.log(self.population)
        if self.ends:
            self.ends.add(chunk, self.weights.paths)
        own, halves = walkers.terms(bias), (self.weights.paths + chunk.populations) % 2
        np.logaddexp.at(self._by_start, (halves, chunk.rows), own)
        alone = walkers.log_weights - chunk.own_log_weights > math.log(_SOLE * len(self._sole))
        self._sole[chunk.force] = np.logaddexp.reduce(own[alone], initial=self._sole[chunk.force])
        self.weights.add(terms := chunk.terms(bias) - log_size)
        self.by_force[chunk.force].add(chunk.terms(bias, own=True) - log_size)
        self.steps, self.hits = self.steps + chunk.steps, self.hits + int(walkers.hit.sum())
        self._cut_off = np.logaddexp(self._cut_off, chunk.cut_off)
        if self.weights.nonzero:
            shares: Array = np.exp(own - self.weights.log_mean) / self.paths
            self.observable += float((shares * (walkers.observables - self.observable)).sum())
            self.duration += float((shares * (walkers.clocks - self.duration)).sum())
            since = walkers.clocks - chunk.departures
            self.transition += float((shares * (since - self.transition)).sum())
        self._log_weight += float(walkers.log_weights.sum())
        self._observable += float(walkers.observables.sum())
        counted = terms[np.isfinite(terms)]
        self._counted_terms += float(counted.sum())
        self._histogram += counted[: _KEPT_TERMS - len(self._histogram)].tolist()

    @property
    def paths(self) -> int:
        return self.weights.paths * self.population

    @property
    def start_shares(self) -> Array:
        """Of the estimate, from each start: (2, rows), for two independent halves of the paths."""
        return 2 * np.exp(self._by_start - self.weights.log_mean) / self.paths

    @property
    def sole_shares(self) -> Array:
        """Of the estimate, on paths that one force alone takes: (forces,)."""
        return np.exp(self._sole - self.weights.log_mean) / self.paths

    @property
    def ess(self) -> float:
        """The share of the starting walkers that would give the same error with equal weights."""
        ess = self.weights.ess
        return ess / (ess + self.population * (1 - ess))

    @property
    def cost(self) -> float:
        """The steps for a variance of 1 in the log of the estimate."""
        return self.steps * self.weights.stderr**2

    @property
    def cut_off(self) -> float:
        """The share of the whole that was expected from walkers that were cut off."""
        if self._cut_off == -math.inf:
            return 0.0
        counted = self.weights.log_mean + math.log(self.paths)
        return math.exp(self._cut_off - np.logaddexp(self._cut_off, counted))

    @property
    def bound(self) -> float | None:
        """Jensen's lower bound on ln p, or on the CGF where there is no target."""
        counted = self.weights.nonzero
        if not counted:
            return None
        return math.log(counted / self.weights.paths) + self._counted_terms / counted

    @property
    def gap(self) -> float:
        """By how much the estimate exceeds that bound. It is zero for the best force."""
        return math.inf if (bound := self.bound) is None else self.weights.log_mean - bound

    def result(self, plain: Tally | None = None) -> Result:
        """The numbers, without warnings. Those that describe the forces come from `plain` paths."""
        weights, s, plain = self.weights, self.task.s, plain or self
        result = Result(paths=self.paths, ess=self.ess, pareto_k=weights.pareto_k())
        result.kl, result.population = -plain._log_weight / plain.paths, self.population
        mean_observable = plain._observable / plain.paths
        if not self.task.has_target:
            result.cgf, result.cgf_stderr = weights.log_mean, weights.stderr
            result.details["tilted_observable"] = self.observable
        else:
            result.hit_fraction = plain.hits / plain.paths
        if self.task.has_target and weights.nonzero:
            result.log_prob, result.log_prob_stderr = min(0.0, weights.log_mean), weights.stderr
            result.log_prob_bound = None if plain.bound is None else min(0.0, plain.bound)
            s = default_s(result.log_prob) if s is None else s
            result.cgf, slope = indicator_cgf(result.log_prob, s)
            result.cgf_stderr = slope * weights.stderr
        if s is not None:
            result.s, result.mean_return = s, -s * mean_observable - result.kl
        result.details["log_weights"] = self._histogram
        result.details["forces"] = [
            {"estimate": own.log_mean, "stderr": own.stderr, "ess": own.ess}
            if own.nonzero
            else None
            for own in self.by_force
        ]
        return result
