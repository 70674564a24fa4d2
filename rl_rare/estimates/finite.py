"""The probability or CGF of a finite-time system, from a mixture's fresh paths."""

from __future__ import annotations

import math

import numpy as np

from rl_rare.envs.arrays import Array
from rl_rare.envs.task import Task
from rl_rare.estimates.mixture import Chunk, Mixture
from rl_rare.estimates.weights import Weights
from rl_rare.result import Result

_KEPT_PATHS = 2000  # whose weights are kept for a histogram
_KEPT_CHUNKS = 4  # whose states are kept for the check of the time step


def tilted(task: Task, log_weights: Array, observables: Array) -> Array:
    """The log of each path's term in the estimate."""
    if task.has_target:
        return np.where(observables > 0, log_weights, -math.inf)
    return log_weights - (task.s or 0.0) * observables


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


class Tally:
    """Everything that an estimate and its diagnostics need, in constant memory."""

    def __init__(self, mixture: Mixture, key: int, paths: int) -> None:
        self.task = task = mixture.rollout.task
        self.weights = Weights()
        self.by_force = [Weights() for _ in mixture.forces]
        self.steps = np.unique(np.linspace(0, task.steps or 0, 65).round().astype(int))
        self.states: list[Array] = []
        self._histogram: list[float] = []
        self._log_weight = self._observable = self._counted_terms = 0.0
        self._tilted_observable = 0.0  # the weighted mean so far
        for chunk in mixture.draw(key, paths, self.steps):
            self._add(chunk)

    def _add(self, chunk: Chunk) -> None:
        terms = tilted(self.task, chunk.log_weights, chunk.observables)
        self.weights.add(terms)
        if self.weights.nonzero:
            shares = np.exp(terms - self.weights.log_mean) / self.weights.paths
            deviations = chunk.observables - self._tilted_observable
            self._tilted_observable += float((shares * deviations).sum())
        self.by_force[chunk.force].add(tilted(self.task, chunk.own_log_weights, chunk.observables))
        self._log_weight += float(chunk.log_weights.sum())
        self._observable += float(chunk.observables.sum())
        counted = terms[np.isfinite(terms)]
        self._counted_terms += float(counted.sum())
        self._histogram += counted[: _KEPT_PATHS - len(self._histogram)].tolist()
        if len(self.states) < _KEPT_CHUNKS:
            self.states.append(chunk.states[..., :32])

    @property
    def bound(self) -> float | None:
        """Jensen's lower bound on ln p, or on the CGF where there is no target."""
        counted = self.weights.nonzero
        if not counted:
            return None
        return math.log(counted / self.weights.paths) + self._counted_terms / counted

    def result(self) -> Result:
        """The numbers, without warnings."""
        weights, s = self.weights, self.task.s
        result = Result(paths=weights.paths, ess=weights.ess, pareto_k=weights.pareto_k())
        result.kl = -self._log_weight / weights.paths
        mean_observable = self._observable / weights.paths
        if not self.task.has_target:
            result.cgf, result.cgf_stderr = weights.log_mean, weights.stderr
            result.details["tilted_observable"] = self._tilted_observable
        else:
            result.hit_fraction = mean_observable
        if self.task.has_target and self.bound is not None:
            result.log_prob, result.log_prob_stderr = min(0.0, weights.log_mean), weights.stderr
            result.log_prob_bound = min(0.0, self.bound)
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
