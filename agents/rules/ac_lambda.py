"""The actor-critic with a window whose edge is soft, which is TD(λ) with λ = exp(−1/τ)."""

import math

from rl_rare.agents.rules.policy_gradient import Agent, one_step_errors, sum_to_go
from rl_rare.envs.arrays import Array


class LambdaActorCritic(Agent):
    """δₜ = Σₖ exp(−k/τ) (rₜ₊ₖ + Vₜ₊ₖ₊₁ − Vₜ₊ₖ)."""

    name = "ac_lambda"

    def errors(self, rewards: Array, values: Array, window: float) -> Array:
        return sum_to_go(one_step_errors(rewards, values), math.exp(-1 / window))
