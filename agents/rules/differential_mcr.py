"""Monte Carlo returns in the long-time limit."""

from rl_rare.agents.rules.policy_gradient import Agent, sum_over_window
from rl_rare.envs.arrays import Array


class DifferentialReturns(Agent):
    """δₜ = R[t, t + τ] − r̄ τ, for a τ beyond the correlation time."""

    name, learns_value = "differential_mcr", False

    def errors(self, rewards: Array, values: Array, window: float) -> Array:
        steps = max(1, min(round(window), len(rewards) - 1))
        errors = sum_over_window(rewards - self.workers.mean(rewards), steps)
        errors -= self.baseline(values)
        errors[-steps:] = 0.0  # a window that the batch cuts short would be biased
        return errors

    def baseline(self, values: Array) -> Array | float:
        return 0.0
