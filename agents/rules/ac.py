"""The finite-horizon actor-critic."""

import math

from rl_rare.agents.rules.policy_gradient import Agent, Step, sum_to_go
from rl_rare.envs.arrays import Array


class ActorCritic(Agent):
    """δₜ = R[t, t + τ] + V(xₜ₊τ, t + τ) − V(xₜ, t): the sum of the window's one-step errors."""

    def errors(self, rewards: Array, values: Array, step: Step) -> Array:
        one_step = values[1:] - values[:-1]
        one_step += rewards
        if not step.literal:
            return sum_to_go(one_step, math.exp(-1 / step.window))
        errors, window = sum_to_go(one_step, 1.0), max(1, round(step.window))
        errors[:-window] -= errors[window:]
        return errors
