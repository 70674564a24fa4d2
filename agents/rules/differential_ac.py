"""The long-time agents that take gradient steps: rewards count relative to their mean r̄.

The default actor-critic is in `least_squares`, and the paper's one-transition form in `online`.
"""

import numpy as np
import torch

from rl_rare.agents.rules.ac import ActorCritic
from rl_rare.agents.rules.policy_gradient import Agent, Step, sum_to_go
from rl_rare.agents.workers import Workers
from rl_rare.envs.arrays import Array


class DifferentialActorCritic(ActorCritic):
    """δₜ = R[t, t + τ] − r̄ τ + V(xₜ₊τ) − V(xₜ), with r̄ the batch's mean one-step error."""

    def errors(self, rewards: Array, values: Array, step: Step) -> Array:
        mean = _mean(rewards + np.diff(values, axis=0), self.workers)
        return super().errors(rewards - mean, values, step)


class DifferentialReturns(Agent):
    """δₜ = R[t, t + τ] − r̄ τ, for a τ beyond the correlation time: the long-time `mcr`."""

    learns_value = False

    def errors(self, rewards: Array, values: Array, step: Step) -> Array:
        returns = sum_to_go(rewards - _mean(rewards, self.workers), 1.0)
        window = max(1, min(round(step.window), len(rewards) - 1))
        errors = np.zeros_like(returns)  # a window that the batch cuts short would be biased
        errors[:-window] = (
            returns[:-window] - returns[window:] - self.baseline(values[: -window - 1])
        )
        return errors

    def baseline(self, values: Array) -> Array | float:
        return 0.0


class DifferentialValueBaseline(DifferentialReturns):
    """δₜ = R[t, t + τ] − r̄ τ − V(xₜ): the long-time `mcvb`."""

    learns_value = True

    def baseline(self, values: Array) -> Array | float:
        return values


def _mean(terms: Array, workers: Workers) -> float:
    total, count = workers.sum(
        torch.tensor([terms.sum(), terms.size], dtype=torch.float64)
    ).tolist()
    return float(total / count)
